//! Locks that hold across mounts, and the wait for one.

use std::collections::HashMap;
use std::time::Duration;

use fuser::{Errno, ReplyEmpty, RequestId};
use parking_lot::Mutex;
use raid5_core::fs::FsError;
use raid5_core::share::{Action, Answer, Lock, LockKind, LockOwner};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep, timeout};

use super::{Adapter, Target, Volume, errno};

/// So many wait at the leader. The others wait for their places, and leave room for other calls.
const MAX_WAITING_AT_LEADER: usize = 16;
/// How long one keeps its place while others want one.
const TURN: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// `close` does not wait for the release of an open file's locks, so a refusal that may come from
/// one is checked after these pauses.
const RELEASE_TIMES: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(20)];
pub const WHOLE_FILE: (u64, u64) = (0, i64::MAX as u64);

/// The requests that wait for a lock.
pub struct Waiters {
    places: Semaphore,
    is_interrupted: Mutex<HashMap<RequestId, bool>>,
}

impl Default for Waiters {
    fn default() -> Waiters {
        Waiters { places: Semaphore::new(MAX_WAITING_AT_LEADER), is_interrupted: Mutex::default() }
    }
}

impl Waiters {
    pub fn interrupt(&self, request: RequestId) {
        self.is_interrupted.lock().entry(request).and_modify(|it| *it = true);
    }

    /// `None` if the request is interrupted first.
    async fn await_place(&self, request: RequestId) -> Option<SemaphorePermit<'_>> {
        let mut place = std::pin::pin!(self.places.acquire());
        while !self.is_interrupted.lock()[&request] {
            if let Ok(place) = timeout(LOOK_EVERY, &mut place).await {
                return place.ok();
            }
        }
        None
    }
}

pub fn lock_of(owner: LockOwner, (first, last): (u64, u64), kind: i32, pid: u32) -> Lock {
    let kind = match kind {
        libc::F_RDLCK => LockKind::Shared,
        libc::F_WRLCK => LockKind::Exclusive,
        _ => LockKind::Unlocked,
    };
    Lock { owner, kind, first, last, pid }
}

impl Adapter {
    /// With a `waiter`, it replies once the lock is taken or that request is interrupted.
    pub(super) fn lock(
        &self,
        target: Target,
        lock: Lock,
        waiter: Option<RequestId>,
        reply: ReplyEmpty,
    ) {
        let volume = self.volume.clone();
        waiter.map(|request| volume.waiters.is_interrupted.lock().insert(request, false));
        self.drive(async move {
            let outcome = volume.lock(target, lock, waiter).await;
            waiter.map(|request| volume.waiters.is_interrupted.lock().remove(&request));
            match outcome {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }
}

impl Volume {
    async fn lock(
        &self,
        target: Target,
        lock: Lock,
        waiter: Option<RequestId>,
    ) -> Result<(), Errno> {
        let (Target { inode: id, handle, .. }, mut pauses) = (target, RELEASE_TIMES.iter());
        if lock.kind != LockKind::Exclusive && self.client.keeps_others_out(id, lock.owner) {
            // Only this makes the kernel write what was changed through a mapping.
            self.kernel.drop_pages(id, 0).await;
        }
        let mut place = waiter.and_then(|_| self.waiters.places.try_acquire().ok());
        let (mut placed, mut is_interrupted) = (Instant::now(), false);
        let version = loop {
            // The last try of a wait that is given up takes it out of the leader's queue.
            let waits = place.is_some() && !is_interrupted;
            let answer = self.call(target, Action::SetLock { lock, waits }).await;
            if lock.owner.is_flock() && matches!(answer, Err(FsError::Deadlock)) {
                // Two holders both want more. `flock` gives up the old lock to get the new one.
                let release = Action::SetLock { lock: Lock::release(lock.owner), waits: false };
                self.call(target, release).await.map_err(|error| errno(error, id))?;
                continue;
            }
            match (answer.map_err(|error| errno(error, id))?, waiter) {
                (Answer::Locked(version), _) => break version,
                (Answer::Conflict(held), None) => {
                    let is_whole = (held.first, held.last) == WHOLE_FILE;
                    sleep(*pauses.next().filter(|_| is_whole).ok_or(Errno::EAGAIN)?).await;
                }
                (Answer::Conflict(_), Some(_)) if is_interrupted => return Err(Errno::EINTR),
                (Answer::Conflict(_), Some(request)) => {
                    if place.is_none() || placed.elapsed() >= TURN {
                        drop(place);
                        (place, placed) = (self.waiters.await_place(request).await, Instant::now());
                    }
                    is_interrupted = self.waiters.is_interrupted.lock()[&request];
                }
                _ => return Err(errno(FsError::WrongReply, id)),
            }
        };
        let pages = &self.kernel.pages;
        if lock.kind != LockKind::Unlocked
            && !handle.is_some_and(|it| pages.is_current(id, it, version))
        {
            self.kernel.drop_pages(id, 0).await;
            pages.dropped(id, version);
        }
        Ok(())
    }
}
