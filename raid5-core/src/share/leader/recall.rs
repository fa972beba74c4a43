//! Gets delegations back before anybody else reads or changes their inodes.

use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::grace::Told;
use super::lease_table::LeaseTable;
use super::perform::handed_out;
use super::state::{Leader, MountSession};
use crate::fs::{CallContext, InodeId, Result};
use crate::safety::Rule;
use crate::share::wire::{Action, Answer, Call, MountId, Serial, described};
use crate::sync::Finally;

impl Leader {
    /// Returns once other mounts have sent all that they had done to `inodes`, with how many delegations
    /// have ended so far.
    pub(super) async fn recall(&self, mount: MountId, inodes: &[InodeId]) -> Result<u64> {
        {
            let delegations = &mut self.leases.lock().delegations;
            if !Rule::RecallDelegations.holds()
                || !delegations.recall(mount, inodes, Instant::now())
            {
                return Ok(delegations.returns());
            }
        }
        self.leases.notify();
        let are_back = |LeaseTable { delegations, .. }: &mut LeaseTable| {
            (!inodes.iter().any(|id| delegations.is_awaited(mount, *id)))
                .then(|| delegations.returns())
        };
        Ok(self.fs.array().with_io_timeout(self.leases.wait_until(are_back)).await?)
    }

    /// Brings in every change that any mount has answered for. Until the guard is dropped, each further
    /// one is made here before it is answered.
    pub async fn recall_all(&self) -> Result<impl Sized + Send + '_> {
        self.leases.update(|table| table.delegations.bar());
        let bar = Finally(|| self.leases.lock().delegations.unbar());
        let are_back = |table: &mut LeaseTable| table.delegations.is_empty().then_some(());
        self.fs.array().with_io_timeout(self.leases.wait_until(are_back)).await?;
        Ok(bar)
    }

    /// The room that delegations count on must be there until they are back.
    pub(super) fn recall_if_short_of_room(&self) {
        if self.is_short_of_room(0) {
            self.leases.update(|table| table.delegations.recall_all());
        }
    }

    fn is_short_of_room(&self, wanted: u64) -> bool {
        let room = self.leases.lock().delegations.room();
        room > 0 && self.fs.dependable_room().saturating_sub(wanted) < 4 * room
    }

    /// A change must not be refused, or cost the trash, for room that is only set aside.
    pub(super) async fn make_room_for(&self, action: &Action) -> Result<()> {
        let wanted = match action {
            Action::Allocate { bytes: (_, length), .. } | Action::Copy { length, .. } => *length,
            action => action.size() as u64,
        };
        if self.is_short_of_room(wanted) {
            self.recall_all().await?;
        }
        Ok(())
    }

    /// A mount asks this as soon as it has a delegation, and so learns at once when it is wanted.
    pub(super) async fn until_recalled(&self, member: &MountSession, serial: Serial) {
        let is_over = |table: &mut LeaseTable| {
            member.returned.load(Relaxed) >= serial || table.delegations.is_recalled(member.mount)
        };
        self.leases.wait_until(|table| is_over(table).then_some(())).await;
    }

    /// What the mount's kernel has `cached` becomes a lease.
    pub(super) fn end_delegation(&self, mount: MountId, cached: &[InodeId]) {
        self.leases.update(|table| {
            table.end_delegation(mount, cached, Instant::now());
            self.fs.set_aside(table.delegations.room());
        });
    }

    /// Carries out a call that changes nothing, so that it sees all that other mounts have answered for.
    pub(super) async fn look(
        &self,
        (mount, context): (MountId, CallContext),
        call: &Call,
        receipt: Option<u64>,
        told: &mut Told<'_>,
    ) -> Result<Answer> {
        let mut inodes =
            Vec::from_iter((!matches!(call.action, Action::Usage)).then_some(call.inode));
        loop {
            let returns = self.recall(mount, &inodes).await?;
            let answer = self.carry_out(mount, context, call, receipt, Some(told)).await?;
            // Only the answer tells which further inodes the call has read.
            inodes = described(call, &answer).into_iter().map(|(attr, _)| attr.inode).collect();
            inodes.retain(|id| *id != call.inode);
            let is_current = {
                let delegations = &self.leases.lock().delegations;
                delegations.returns() == returns
                    && !inodes.iter().any(|id| delegations.is_of_another(mount, *id))
            };
            if inodes.is_empty() || is_current || !Rule::RecallDelegations.holds() {
                return Ok(answer);
            }
            if mount == self.own && receipt.is_none() {
                handed_out(&call.action, &answer).into_iter().for_each(|id| self.fs.forget(id, 1));
            }
        }
    }
}
