//! Locks that hold across mounts, and the wait for one.
//!
//! fuser passes on neither interrupts nor whether a lock is `flock`'s. So a waiter's signals are
//! looked up, and `flock` is a lock on every byte that belongs to the open file.

use std::time::Duration;

use fuser::Errno;
use raid5_core::fs::FsError;
use raid5_core::share::{Action, Answer, Lock, LockKind, LockOwner};
use tokio::time::sleep;

use super::caller::Caller;
use super::{Target, Volume, errno};

/// So many wait at the leader. The others ask now and then, and leave room for other calls.
pub const MAX_WAITERS: usize = 16;
const ASK_EVERY: Duration = Duration::from_millis(50);
/// `close` does not wait for the release of an `flock`, so a refusal is checked after these pauses.
const RELEASE_TIMES: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(20)];

pub fn lock_of(owner: fuser::LockOwner, (first, last): (u64, u64), kind: i32, pid: u32) -> Lock {
    let kind = match kind {
        libc::F_RDLCK => LockKind::Shared,
        libc::F_WRLCK => LockKind::Exclusive,
        _ => LockKind::Unlocked,
    };
    Lock { owner: LockOwner(owner.0), kind, first, last, pid }
}

impl Volume {
    /// With a `waiter`, it returns once the lock is taken or the waiter has a signal.
    pub async fn lock(
        &self,
        target: Target,
        lock: Lock,
        waiter: Option<Caller>,
    ) -> Result<(), Errno> {
        let (Target(id, handle), mut pauses, mut was_signalled) =
            (target, RELEASE_TIMES.iter(), false);
        let version = loop {
            let place = waiter.and_then(|_| self.lock_waiters.try_acquire().ok());
            let answer = self.call(target, Action::SetLock { lock, waits: place.is_some() }).await;
            match (answer.map_err(|error| errno(error, id))?, waiter) {
                (Answer::Locked(version), _) => break version,
                (Answer::Conflict(held), None) => {
                    let is_whole = held.first == 0 && held.last == i64::MAX as u64;
                    sleep(*pauses.next().filter(|_| is_whole).ok_or(Errno::EAGAIN)?).await;
                }
                (Answer::Conflict(_), Some(waiter)) => {
                    // Twice, as a signal for the process may be on its way to another thread.
                    if std::mem::replace(&mut was_signalled, waiter.has_signal()) && was_signalled {
                        return Err(Errno::EINTR);
                    }
                    if place.is_none() {
                        sleep(ASK_EVERY).await;
                    }
                }
                _ => return Err(errno(FsError::Malformed, id)),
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
