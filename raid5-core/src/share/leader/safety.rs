//! What must be durable before a call is answered, so that the next leader agrees with the answer.
//!
//! Invariant: of the changes that have been answered and are not durable, those of two mounts never
//! touch one inode. Each mount can therefore make its own again, in any order among the mounts.

use std::sync::atomic::Ordering::Relaxed;

use super::state::{Leader, MountSession};
use crate::fs::{InodeId, Keeping, RenameMode, Result};
use crate::protocol::Features;
use crate::safety::Rule;
use crate::share::wire::{Action, Answer, Call, CallRequest, MountId, Terms, described};

impl Leader {
    /// Whether the next leader will wait for the mount, and will know how to make its changes again.
    pub(super) fn can_replay(&self, member: &MountSession) -> bool {
        let features = self.fs.array().servers().lock().committed().config.features;
        member.is_recorded.load(Relaxed) && features.contains(Features::WRITE_BACK)
    }

    /// Whether a change is left to its mount to keep, so that its answer need not wait for the disks.
    pub(super) fn keeping(
        &self,
        member: &MountSession,
        request: &CallRequest,
        terms: Terms,
    ) -> Keeping {
        match request.call.action {
            // Two mounts that append to one file would each take the same place, were one cut off.
            Action::Write { appends: true, .. }
                if self.is_open_elsewhere(member.mount, request.call.inode) =>
            {
                Keeping::No
            }
            _ if terms.may_keep && self.can_replay(member) => Keeping::BySequence,
            _ if request.is_replayable => Keeping::ByReceipt,
            _ => Keeping::No,
        }
    }

    /// The last change that an answer may rest on, leaving out those that `keeper` brings to the next
    /// leader. `touched` are the inodes of a change that it keeps, if that depends on no others.
    pub(super) fn rests_on(
        &self,
        (call, answer): (&Call, Option<&Answer>),
        touched: Option<Vec<InodeId>>,
        keeper: Option<MountId>,
    ) -> u64 {
        let keeper = keeper.map(MountId::caller);
        let change = match touched.or(call.action.only_reads().then(Vec::new)) {
            Some(touched) => {
                let described = answer.into_iter().flat_map(|answer| described(call, answer));
                let inodes = described.map(|(attr, _)| attr.inode).chain([call.inode]);
                self.fs.last_change_to(inodes.chain(touched), keeper)
            }
            None => self.fs.last_change(keeper),
        };
        match call.action {
            Action::Create { .. } | Action::Rename { mode: RenameMode::Whiteout { .. }, .. } => {
                change.max(self.fs.numbering_rests_on())
            }
            _ => change,
        }
    }

    /// Waits until `change` is durable, and no other mount can be leading.
    pub(super) async fn await_safety(&self, call: &Call, change: u64) -> Result<()> {
        if Rule::SyncBeforeAnswer.holds() {
            match self.fs.sync_through(change).await {
                // Those changes cannot be made durable, which must not keep people from their files.
                Err(error) if error.stops_commits() && !call.action.changes() => {}
                synced => synced?,
            }
        }
        if Rule::LeadUnderLease.holds() {
            self.fs.array().await_lease().await?;
        }
        Ok(())
    }
}
