//! The ways in which tasks wait for shared state.

use std::sync::OnceLock;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

/// State under a lock that is never held across I/O, with a signal for those who wait on it.
#[derive(Default)]
pub struct Watched<T> {
    state: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn new(state: T) -> Watched<T> {
        Watched { state: Mutex::new(state), changed: Notify::new() }
    }

    /// A change made through this wakes nobody until [`Watched::notify`].
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.state.lock()
    }

    pub fn notify(&self) {
        self.changed.notify_waiters();
    }

    /// Changes the state, and wakes those who wait on it.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.lock());
        self.notify();
        result
    }

    /// Ends at the next notification. Take it before looking at the state, or one may be missed.
    pub fn changed(&self) -> tokio::sync::futures::Notified<'_> {
        self.changed.notified()
    }

    /// Waits until `ready` gives a value. It runs under the lock, after each notification.
    pub async fn wait_until<R>(&self, mut ready: impl FnMut(&mut T) -> Option<R>) -> R {
        loop {
            let changed = self.changed();
            if let Some(value) = ready(&mut self.lock()) {
                return value;
            }
            changed.await;
        }
    }
}

/// The end of a session that several callers share. All of them learn the first reason given.
pub struct FirstFailure<E> {
    reason: OnceLock<E>,
    ended: CancellationToken,
}

impl<E> Default for FirstFailure<E> {
    fn default() -> Self {
        FirstFailure { reason: OnceLock::new(), ended: CancellationToken::new() }
    }
}

impl<E: Clone> FirstFailure<E> {
    /// Ends the session, and returns the first reason given.
    pub fn fail(&self, reason: E) -> E {
        let first = self.reason.get_or_init(|| reason).clone();
        self.ended.cancel();
        first
    }

    pub fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    /// Waits for the session to end.
    pub async fn wait(&self) -> E {
        self.ended.cancelled().await;
        self.reason.get().expect("it is set before the end").clone()
    }
}

/// Runs at the end of a scope, also if its task is cancelled.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}
