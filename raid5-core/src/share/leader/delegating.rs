//! Gives a mount inodes to itself, and takes in what it has done with them.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rustc_hash::FxHashSet;
use tokio::time::Instant;

use super::grace::Told;
use super::lending::Placing;
use super::sessions::refusal_for;
use super::state::{Leader, MountSession};
use crate::format::Extension;
use crate::fs::{CallContext, FsError, InodeId, Kind, Losses, Result};
use crate::safety::Rule;
use crate::share::wire::{
    Action, Deferred, Delegated, DelegatedInode, DelegationRequest, LeaderRefusal, LeaderReply,
    MountId, Purpose, Serial, WriteBehind,
};

/// A delegation gets an eighth of the free space, and at most what two batches hold. With less than this,
/// there is none.
const MIN_ROOM: u64 = 64 << 10;
/// So many names come with a directory, and so many inodes with one that is to be emptied or read.
const MAX_NAMES: usize = 1024;
const MAX_FOLLOWING: usize = 128;
/// The most content of one file, and of all those in a reply.
const SMALL_FILE: u64 = 256 << 10;
const MAX_CONTENT: u64 = 1 << 20;

impl Leader {
    pub(super) async fn delegate(
        &self,
        member: &MountSession,
        request: DelegationRequest,
    ) -> std::result::Result<LeaderReply, LeaderRefusal> {
        // Whatever is wrong, the call that the mount makes instead will meet it and report it.
        let delegated = self.try_to_delegate(member, request).await.ok().flatten();
        Ok(LeaderReply::Delegated(delegated.map(Box::new)))
    }

    async fn try_to_delegate(
        &self,
        member: &MountSession,
        DelegationRequest { serial, inode, purpose }: DelegationRequest,
    ) -> Result<Option<Delegated>> {
        let most = 2 * self.fs.array().memory().batch();
        let (mount, room) = (member.mount, most.min(self.fs.dependable_room() / 8));
        let is_possible = room >= MIN_ROOM
            && member.is_ready()
            && self.can_replay(member)
            && self.state.lock().awaited.is_empty()
            && !inode.is_in_snapshots()
            // A change that meets a lost block must fail before it returns.
            && self.maintenance().recorded::<Losses>(Extension::Losses).stripes.is_empty();
        // An inode is taken before it is read, so that no other mount changes it afterwards.
        let is_exclusive = self.is_exclusive.read().await;
        if *is_exclusive
            || !is_possible
            || self.take_inodes(member, (serial, room), vec![inode]).is_empty()
        {
            return Ok(None);
        }
        drop(is_exclusive);
        let (mut names, mut numbers, mut following) = (Vec::new(), 0..0, Vec::new());
        match &purpose {
            Purpose::Change => {}
            Purpose::Create { name, numbers: count } => {
                names = self.fs.names_from(inode, name, MAX_NAMES).await?;
                if *count > 0 {
                    numbers = self.fs.lend_numbers(mount.caller(), *count).await?;
                }
            }
            Purpose::Remove { name } => {
                names = self.fs.names_from(inode, name, MAX_FOLLOWING).await?;
                following.extend(names.iter().filter_map(|(_, id)| *id));
            }
            Purpose::Read { ahead } => following = self.small_files_after(inode, *ahead).await?,
        }
        let mut ids = vec![inode];
        ids.extend(self.take_inodes(member, (serial, room), following));
        let inodes = self.read_inodes(mount, &ids, matches!(purpose, Purpose::Read { .. })).await?;
        if Rule::SyncBeforeAnswer.holds() {
            let change = self.fs.last_change_to(ids.into_iter(), Some(mount.caller()));
            self.fs.sync_through(change.max(self.fs.numbering_rests_on())).await?;
        }
        self.fs.array().await_lease().await?;
        let room = self.leases.lock().delegations.room_of(mount, serial);
        Ok(room.map(|room| Delegated {
            inodes,
            names,
            numbers,
            room,
            sequence: self.fs.sequence(mount.caller()),
            time: self.fs.now(),
            keeps_access_times: self.fs.keeps_access_times(),
        }))
    }

    /// Delegates those of `inodes` that no other mount uses, and gives them.
    fn take_inodes(
        &self,
        member: &MountSession,
        (serial, room): (Serial, u64),
        mut inodes: Vec<InodeId>,
    ) -> Vec<InodeId> {
        let (mount, now) = (member.mount, Instant::now());
        let open: FxHashSet<_> = {
            let opens = &self.state.lock().opens;
            opens.iter().filter(|((by, _), _)| *by != mount).map(|(_, id)| *id).collect()
        };
        let mut table = self.leases.lock();
        // A request may be overtaken by the return of its delegation.
        let is_current = serial > member.returned.load(Relaxed);
        inodes.retain(|id| {
            is_current
                && !open.contains(id)
                && table.is_unused_by_others(mount, *id, now)
                && table.delegations.add((mount, serial), *id, room)
        });
        self.fs.set_aside(table.delegations.room());
        inodes
    }

    async fn small_files_after(&self, file: InodeId, ahead: u16) -> Result<Vec<InodeId>> {
        let files = self.fs.files_after(file, MAX_FOLLOWING.min(ahead.into())).await?;
        let small = files.into_iter().filter(|(_, size)| *size <= SMALL_FILE);
        let within = |bytes: &mut u64, (id, size)| {
            *bytes += size;
            (*bytes <= MAX_CONTENT).then_some(id)
        };
        Ok(small.scan(0, within).collect())
    }

    async fn read_inodes(
        &self,
        mount: MountId,
        ids: &[InodeId],
        with_content: bool,
    ) -> Result<Vec<DelegatedInode>> {
        let (mut inodes, mut bytes_left) = (Vec::new(), MAX_CONTENT + SMALL_FILE);
        for &id in ids {
            let Some((inode, has_acl)) = self.fs.plain_inode(id).await? else { continue };
            let mut content = None;
            if with_content && inode.kind == Kind::File && inode.size <= SMALL_FILE.min(bytes_left)
            {
                bytes_left -= inode.size;
                content = Some(Bytes::from(self.fs.peek(id, 0, inode.size as usize).await?));
            }
            let version = self.version(&self.state.lock(), id, mount);
            inodes.push(DelegatedInode {
                id,
                extras: inode.extras,
                inode,
                has_acl,
                version,
                content,
            });
        }
        Ok(inodes)
    }

    /// If a change fails, the session ends. The mount's next join then makes the rest, or reports it lost.
    pub(super) async fn write_behind(
        &self,
        member: &MountSession,
        WriteBehind { serial, deferred, loan, returns }: WriteBehind,
    ) -> std::result::Result<LeaderReply, LeaderRefusal> {
        let mount = member.mount;
        if !deferred.is_empty() && self.leases.lock().delegations.room_of(mount, serial).is_none() {
            return Err(LeaderRefusal::NotJoined);
        }
        let mut placing = loan.and_then(|stamp| self.redeem(member, stamp, &deferred));
        if loan.is_some() && placing.is_none() {
            return Ok(LeaderReply::Lent(None));
        }
        let mut told = self.grace.begin(&self.fs);
        for deferred in deferred {
            self.take_in(mount, deferred, placing.as_mut(), &mut told).await.map_err(|error| {
                let cause =
                    format!("it cannot make a change that this mount has answered for: {error}");
                refusal_for(&error).unwrap_or(LeaderRefusal::Broken(cause))
            })?;
            tokio::task::coop::consume_budget().await;
        }
        if placing.is_some() {
            // Until then, the journal takes no record, and each `fsync` waits for a commit.
            self.fs.commit_soon();
        }
        let change = self.fs.last_change(None);
        match returns {
            Some(cached) => {
                told.pin(&cached).await;
                member.returned.fetch_max(serial, Relaxed);
                member.loans.lock().clear();
                self.end_delegation(mount, &cached);
            }
            None => self.recall_if_short_of_room(),
        }
        let is_recalled = self.leases.lock().delegations.is_recalled(mount);
        Ok(LeaderReply::Taken { change, durable: self.fs.durable(), is_recalled })
    }

    async fn take_in(
        &self,
        mount: MountId,
        deferred: Deferred,
        placing: Option<&mut Placing>,
        told: &mut Told<'_>,
    ) -> Result<()> {
        match deferred {
            Deferred::Change { call, applied, unlinked } => {
                if let Action::Create { .. } = call.action {
                    self.leases.lock().delegations.add_new(mount, InodeId(applied.outcome));
                }
                let context =
                    CallContext::Replay { caller: mount.caller(), applied, is_checked: true };
                let answer = self.carry_out(mount, context, &call, None, Some(told)).await?;
                if answer.is_short_for(&call.action) {
                    return Err(FsError::NoSpace);
                }
                unlinked.into_iter().for_each(|id| self.forget_unlinked(id));
            }
            Deferred::Placed(write) => {
                self.write_placed(mount, write, placing.ok_or(FsError::Invalid)?).await?
            }
            Deferred::Open(handle, id) => _ = self.open(mount, handle, id).await?,
            Deferred::Close(handle) => self.close(mount, handle),
            Deferred::Access(id, time) => self.fs.note_access(id, Some(time)),
        }
        Ok(())
    }
}
