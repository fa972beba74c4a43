//! Makes again the changes that a mount has kept, and that an earlier leader lost.

use super::sessions::{refusal_for, refuse_if_cut_off};
use super::state::{Leader, LeaderState, MountSession};
use crate::fs::{Applied, CallContext, FsError, InodeId};
use crate::safety::Rule;
use crate::share::wire::{Action, Call, LeaderRefusal, LeaderReply, MountId, Terms};

impl Leader {
    /// Stops at the first that fails, so the mount's sequence number passes no change that the mount
    /// does not know to be lost.
    pub(super) async fn replay(
        &self,
        member: &MountSession,
        changes: Vec<(Call, Applied)>,
    ) -> Result<LeaderReply, LeaderRefusal> {
        let (caller, mut made, mut is_gone) = (member.mount.caller(), 0, false);
        // The changes of the mounts that were never absent come first. Nobody can join before the leader has.
        if !member.was_present && member.mount != self.own {
            let is_late = |state: &LeaderState, mount: &MountId| {
                state.sessions.get(mount).is_none_or(|it| !it.was_present)
            };
            self.state
                .wait_until(|state| state.awaited.iter().all(|it| is_late(state, it)).then_some(()))
                .await;
        }
        let mut told = self.grace.begin(&self.fs);
        for (call, applied) in changes {
            if !call.action.has_receipt() {
                break;
            }
            if applied.sequence > self.fs.sequence(caller) {
                // Otherwise each finds just what it found the first time, less any call that was not answered.
                let has_rivals = self.state.lock().has_late_mount;
                let is_checked = has_rivals && Rule::CheckReplays.holds();
                let context = CallContext::Replay { caller, applied, is_checked };
                match self.change((member.mount, context), &call, Terms::default(), &mut told).await
                {
                    Ok((answer, _)) if answer.is_short_for(&call.action) => break,
                    Ok(_) => {}
                    Err(FsError::Stale) if call.action.alters() => {
                        is_gone = true;
                        break;
                    }
                    Err(error) => match refusal_for(&error) {
                        Some(refusal) => return Err(refusal),
                        None => break,
                    },
                }
                if let Action::Create { .. } = call.action {
                    self.open_again(member, InodeId(applied.outcome)).await?;
                }
            }
            made += 1;
        }
        Ok(LeaderReply::Replayed { made, is_gone })
    }

    /// The mount had it open when it joined, before it existed.
    async fn open_again(&self, member: &MountSession, id: InodeId) -> Result<(), LeaderRefusal> {
        let handles = member.unborn.lock().remove(&id);
        for handle in handles.into_iter().flatten() {
            refuse_if_cut_off(self.open(member.mount, handle, id).await.map(drop))?;
        }
        Ok(())
    }
}
