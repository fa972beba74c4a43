//! The leader's side of a join: it takes in a mount with its open files and its locks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::sessions::{MAX_MOUNTS, refuse_if_cut_off};
use super::state::{Leader, MountSession};
use super::{CACHE_TIME, Notice};
use crate::fs::{FsError, InodeId};
use crate::protocol::ProtocolRevision;
use crate::safety::Rule;
use crate::share::wire::{
    Answer, Handle, Introduction, Joining, LEASE_TIME, Lead, LeaderRefusal, LeaderReply, Lock,
    MountId, MountRecord, Place,
};

impl Leader {
    pub(super) async fn join(
        &self,
        mount: MountId,
        session: u64,
        joining: Joining,
        Introduction { peer, requests, lead, former_locks }: Introduction,
    ) -> Result<LeaderReply, LeaderRefusal> {
        let is_own = mount == self.own;
        if joining.leader != self.own {
            return Err(LeaderRefusal::NotLeading);
        }
        if !is_own && !self.fs.array().servers().is_leased() {
            return Err(LeaderRefusal::CutOff);
        }
        let _turn = self.table_turn.lock().await;
        if !peer.features.contains(self.active_features()) {
            return Err(LeaderRefusal::broken(
                "the volume uses features that this mount lacks; upgrade raid5",
            ));
        }
        let (earlier, count) = {
            let state = self.state.lock();
            (state.sessions.get(&mount).cloned(), state.sessions.len())
        };
        match earlier {
            Some(earlier) if earlier.session >= session => return Err(LeaderRefusal::NotJoined),
            Some(earlier) => earlier.end().await,
            None if count >= MAX_MOUNTS && !is_own => {
                return Err(LeaderRefusal::TooMany(count as u32));
            }
            None => {}
        }
        let found = self.mount_table().records().remove(&mount);
        let tenure =
            found.filter(|it| it.is_present && it.tenure <= joining.last).map(|it| it.tenure);
        let (since, was_present) = (found.map_or(session, |it| it.since), tenure.is_some());
        let (name, is_new, blank) =
            (joining.name.clone(), joining.last == 0, MountSession::awaited(mount, self));
        let member =
            Arc::new(MountSession { name, peer, lead, session, was_present, is_new, ..blank });
        {
            let mut state = self.state.lock();
            for namesake in state.sessions.values().filter(|it| is_new && it.name == joining.name) {
                namesake.is_superseded.store(true, Relaxed);
            }
            state.sessions.insert(mount, member.clone());
            state.was_shared |= !is_own || !is_new;
            state.has_late_mount |= !was_present && !is_new;
            state.silent.remove(&joining.name);
            if is_new {
                self.unpin(state.absences.take_pins_of(Place::of(&joining.name)));
            }
        }
        if !is_new {
            // Its kernel may cache what it has answered by itself, under a delegation.
            self.leases.lock().lease_all(Some(mount), LEASE_TIME, Instant::now());
        }
        if let Some(requests) = requests {
            let mut settings = self.settings();
            // Machines that were cloned may share a name.
            let has_twin = self.mounts().iter().filter(|it| it.name == joining.name).count() > 1;
            settings.request(&joining.name, &requests, !has_twin);
            refuse_if_cut_off(self.adopt(settings).await)?;
        }
        if !is_own {
            self.end_exclusive().await?;
        }
        if !is_own || found.is_some() {
            let tenure = tenure.unwrap_or(session);
            self.set_record(
                (mount, Place::of(&joining.name)),
                Some(MountRecord { is_present: true, leads: is_own, since, tenure, rank: 0 }),
            )
            .await?;
            member.is_recorded.store(true, Relaxed);
        }
        self.install_opens(&member, joining.opens).await?;
        let unlocked = self.install_locks(&member, joining.last, joining.locks);
        let is_overtaken = !was_present && !self.lend_locks(&member, joining.last, former_locks);
        Ok(if member.peer.revision == ProtocolRevision::FIRST {
            LeaderReply::Welcome { was_present, since, keeps_trash: true }
        } else {
            let (unlocked, sequence) = (Vec::from_iter(unlocked), self.fs.sequence(mount.caller()));
            let room = if was_present { u64::MAX } else { self.fs.available_space().free };
            LeaderReply::Joined { was_present, since, unlocked, is_overtaken, sequence, room }
        })
    }

    /// Waits out this mount's calls that leave no receipt. What its kernel has cached becomes a lease.
    async fn end_exclusive(&self) -> Result<(), LeaderRefusal> {
        if std::mem::take(&mut *self.is_exclusive.write().await) {
            self.leases.lock().lease_all(Some(self.own), CACHE_TIME, Instant::now());
            let _ = self.notices.try_send(Notice::Joined);
        }
        let own = self.state.lock().sessions.get(&self.own).cloned();
        let own = own.ok_or(LeaderRefusal::NotLeading)?;
        if !own.is_recorded.load(Relaxed) {
            let session = own.session;
            let record = MountRecord {
                is_present: true,
                leads: true,
                since: session,
                tenure: session,
                rank: 0,
            };
            self.set_record((self.own, Place::of(&own.name)), Some(record)).await?;
            own.is_recorded.store(true, Relaxed);
        }
        Ok(())
    }

    /// Makes these all that a mount has open.
    async fn install_opens(
        &self,
        member: &MountSession,
        opens: Vec<(Handle, InodeId)>,
    ) -> Result<(), LeaderRefusal> {
        let mut closed = BTreeMap::from_iter(self.state.lock().opens_of(member.mount));
        for (handle, id) in opens.into_iter().filter(|(handle, _)| closed.remove(handle).is_none())
        {
            match self.open(member.mount, handle, id).await {
                Err(FsError::Stale) => member.unborn.lock().entry(id).or_default().push(handle),
                opened => refuse_if_cut_off(opened.map(drop))?,
            }
        }
        closed.into_keys().for_each(|handle| self.close(member.mount, handle));
        Ok(())
    }

    /// Makes these all that a mount has locked, but for the files that it returns.
    fn install_locks(
        &self,
        member: &MountSession,
        last: u64,
        locks: Vec<(InodeId, Lock)>,
    ) -> BTreeSet<InodeId> {
        self.state.update(|state| {
            let lost = match member.was_present {
                true => BTreeSet::new(),
                // It takes all its locks for lost.
                false if member.peer.revision == ProtocolRevision::FIRST => {
                    locks.iter().map(|(file, _)| *file).collect()
                }
                false => {
                    let is_held = |(file, lock): &&(InodeId, Lock)| {
                        state
                            .locks
                            .conflicts(*file, member.mount, *lock)
                            .any(|(by, _)| by != member.mount)
                            && Rule::ContestLocks.holds()
                    };
                    let mut lost = state.absences.contested((member.mount, last), &locks);
                    lost.extend(locks.iter().filter(is_held).map(|(file, _)| *file));
                    lost
                }
            };
            state
                .locks
                .replace(member.mount, locks.into_iter().filter(|(id, _)| !lost.contains(id)));
            lost
        })
    }

    /// Gives a late mount its former locks until it is ready, unless another may have had any of them.
    fn lend_locks(&self, member: &MountSession, last: u64, locks: Vec<(InodeId, Lock)>) -> bool {
        let mut state = self.state.lock();
        let are_free = state.absences.contested((member.mount, last), &locks).is_empty();
        if are_free {
            locks.iter().for_each(|(file, lock)| state.locks.set(*file, member.mount, *lock));
            *member.former_locks.lock() = locks;
        }
        are_free
    }

    pub(super) async fn mark_ready(
        self: &Arc<Self>,
        member: &MountSession,
    ) -> Result<LeaderReply, LeaderRefusal> {
        let change = self.fs.last_change(None);
        let synced = self.fs.sync_through(change).await;
        refuse_if_cut_off(synced.clone())?;
        if member.ended.is_cancelled() {
            return Err(LeaderRefusal::NotJoined);
        }
        // It has kept the delegation of its last session until all that it did under that was here.
        if !member.is_ready() {
            self.end_delegation(member.mount, &[]);
        }
        member.is_ready.store(true, Relaxed);
        self.state.update(|state| {
            state.awaited.remove(&member.mount);
            self.unpin(state.absences.end(member.mount));
            for (file, lock) in std::mem::take(&mut *member.former_locks.lock()) {
                state.locks.set(file, member.mount, Lock::release(lock.owner));
            }
        });
        self.review_sessions();
        self.give_way_to(member);
        let durable = self.fs.durable();
        let answer = self.fit_for(member, synced.map(|()| Answer::Done));
        Ok(LeaderReply::Served { answer, change, durable })
    }

    /// Only once, when it is mounted: one that cannot lead, or that the operator has relieved, would
    /// otherwise take the lead again and again.
    fn give_way_to(self: &Arc<Self>, member: &MountSession) {
        let own = self.state.lock().sessions.get(&self.own).map(|own| own.lead);
        if member.is_new && member.lead == Lead::Prefer && own != Some(Lead::Prefer) {
            let (leader, mount) = (self.clone(), member.mount);
            self.fs.array().spawn(async move {
                if let Err(error) = leader.hand_to(mount).await {
                    log::warn!("a mount with --lead prefer has joined, but {error}");
                }
            });
        }
    }
}
