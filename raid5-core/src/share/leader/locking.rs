//! Gives locks, in the order in which they were asked for.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::lock_queue::PLACE_KEPT;
use super::state::{Leader, LeaderState};
use crate::fs::{FsError, InodeId, Result};
use crate::share::wire::{Answer, GivenLock, Lock, LockKind, MountId};
use crate::sync::Finally;

/// A caller who waits longer asks again, and can be interrupted in between.
const LOCK_WAIT: Duration = Duration::from_millis(100);

impl Leader {
    /// A request that does not wait also gives up any place that it had in the queue.
    pub(super) async fn lock(
        &self,
        mount: MountId,
        file: InodeId,
        lock: Lock,
        waits: bool,
    ) -> Result<Answer> {
        let (holder, start) = ((mount, lock.owner), Instant::now());
        let _waiting = waits.then(|| Finally(|| _ = self.state.lock().waiting.remove(&holder)));
        loop {
            let changed = self.state.changed();
            let given = GivenLock::of(file, lock);
            let must_note = {
                let (mut state, now) = (self.state.lock(), Instant::now());
                let (state, waited) = (&mut *state, now - start);
                if waits {
                    state.lock_queue.join(file, holder, lock, now);
                }
                let ahead = state.lock_queue.ahead_of(file, (holder, lock), &state.locks, now);
                let ahead = ahead.map(|wanted| Answer::Conflict(Lock { pid: 0, ..wanted }));
                let conflict = state.conflict(file, mount, lock);
                let is_free = conflict.is_none() && ahead.is_none();
                let must_note =
                    is_free && lock.kind != LockKind::Unlocked && !state.absences.is_noted(given);
                let outcome = match (conflict, ahead) {
                    _ if must_note => None,
                    (None, None) => {
                        state.locks.set(file, mount, lock);
                        if lock.kind != LockKind::Unlocked {
                            state.absences.note_given(file, lock);
                        }
                        Some(Ok(Answer::Locked(self.version(state, file, mount))))
                    }
                    (conflict, ahead) if waits => {
                        state.waiting.insert(holder, (file, lock));
                        if state.locks.is_deadlocked(holder, &state.waiting) {
                            state.waiting.remove(&holder);
                            Some(Err(FsError::Deadlock))
                        } else if let Some(conflict) =
                            conflict.or(ahead).filter(|_| waited >= LOCK_WAIT)
                        {
                            return Ok(conflict);
                        } else {
                            None
                        }
                    }
                    (Some(conflict), _) => Some(Ok(conflict)),
                    // Nobody holds it yet, and the one in front may never come for it.
                    (None, ahead) => ahead.filter(|_| waited > 2 * PLACE_KEPT).map(Ok),
                };
                if let Some(outcome) = outcome {
                    state.lock_queue.leave(file, holder, lock);
                    self.state.notify();
                    return outcome;
                }
                must_note
            };
            if must_note {
                self.note_lock(Some(given)).await?;
            } else {
                let _ = timeout(LOCK_WAIT, changed).await;
            }
        }
    }
}

impl LeaderState {
    pub fn conflict(&self, file: InodeId, mount: MountId, wanted: Lock) -> Option<Answer> {
        let (by, held) = self.locks.conflicts(file, mount, wanted).next()?;
        Some(Answer::Conflict(Lock { pid: if by == mount { held.pid } else { 0 }, ..held }))
    }
}
