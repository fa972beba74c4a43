//! The leader's side of joining and leaving, and the leases of the mounts.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::RwLock;
use tokio::time::{Instant, sleep};

use super::state::{Leader, MountSession};
use super::upgrade::MAY_RETURN;
use super::{Administrator, CACHE_TIME, MountInfo, Notice};
use crate::array::ArrayError;
use crate::fs::{FsError, InodeId};
use crate::protocol::{LEASE, PeerInfo};
use crate::share::wire::{
    Answer, CallRequest, Handle, Introduction, Joining, LEASE_TIME, Lead, LeaderRefusal,
    LeaderReply, LeaderRequest, Lock, MountId, MountRecord, RequestBody, Terms,
};

const MAX_MOUNTS: usize = 32;
/// So many absent mounts keep their receipts, beside the latest.
const MAX_ABSENT: usize = 16;
/// Silence is counted in ticks and not by the clock, so a pause of this process blames no mount.
const TICK: Duration = Duration::from_millis(250);
const LEASE_TICKS: u32 = (LEASE.as_millis() / TICK.as_millis()) as u32 - 1;
/// The last leader has been silent for a lease already, or its connections have closed.
const LAST_LEADER_TICKS: u32 = 4;

impl MountSession {
    /// For a mount of which only the mount table tells.
    fn awaited(mount: MountId, leader: &Leader) -> MountSession {
        MountSession {
            mount,
            name: String::new(),
            peer: PeerInfo::of_first_release(),
            lead: Lead::Auto,
            session: 0,
            was_present: true,
            is_new: false,
            is_ready: AtomicBool::new(false),
            ticks_left: AtomicU32::new(LEASE_TICKS),
            ended: leader.ended.child_token(),
            calls: RwLock::new(()),
        }
    }
}

impl Leader {
    /// Starts to wait for the mounts that the last leader had.
    pub(in crate::share) fn begin_recovery(&self) {
        let mut state = self.state.lock();
        for (mount, record) in
            self.mount_table().records().into_iter().filter(|(_, it)| it.is_present)
        {
            let member = Arc::new(MountSession::awaited(mount, self));
            if record.leads {
                member.ticks_left.store(LAST_LEADER_TICKS, Relaxed);
            }
            state.sessions.insert(mount, member);
            state.awaited.insert(mount);
        }
        let is_alone = state.awaited.is_empty();
        drop(state);
        if is_alone {
            self.fs.start_reclaiming();
        } else {
            self.leases.lock().lease_all(None, LEASE_TIME, Instant::now());
        }
    }

    /// The leader first.
    pub fn mounts(&self) -> Vec<MountInfo> {
        let state = self.state.lock();
        let joined = state.sessions.values().filter(|member| member.session > 0);
        let mut mounts: Vec<_> = joined
            .map(|member| MountInfo {
                name: member.name.clone(),
                leads: member.mount == self.own,
                peer: member.peer.clone(),
            })
            .collect();
        mounts.sort_by(|a, b| (!a.leads, &a.name).cmp(&(!b.leads, &b.name)));
        mounts
    }

    pub(crate) async fn answer(
        self: &Arc<Self>,
        request: LeaderRequest,
        administrator: Option<&Administrator>,
    ) -> Result<LeaderReply, LeaderRefusal> {
        if request.is_describe() {
            return Ok(LeaderReply::Description(PeerInfo::of_this_program()));
        }
        let LeaderRequest { mount, session, body } = request;
        let found = self.state.lock().sessions.get(&mount).cloned();
        found.iter().for_each(|member| member.ticks_left.store(LEASE_TICKS, Relaxed));
        let member =
            found.filter(|member| member.session == session).ok_or(LeaderRefusal::NotJoined);
        let leader = self.clone();
        match body {
            _ if self.ended.is_cancelled() => Err(LeaderRefusal::NotLeading),
            RequestBody::Join(joining) => {
                let silent = Introduction {
                    peer: PeerInfo::of_first_release(),
                    requests: None,
                    lead: Lead::Auto,
                };
                self.finish(async move { leader.join(mount, session, *joining, silent).await })
                    .await
            }
            RequestBody::JoinAs(joining, introduction) => {
                self.finish(
                    async move { leader.join(mount, session, *joining, introduction).await },
                )
                .await
            }
            RequestBody::Leave => {
                let member = member?;
                self.finish(async move {
                    leader.dismiss(&member, false).await.map(|()| LeaderReply::Done)
                })
                .await
            }
            RequestBody::Ready => self.mark_ready(&*member?).await,
            RequestBody::Ping => self.pong(&*member?),
            RequestBody::Admin(request) => {
                let answer = administrator.ok_or(LeaderRefusal::NotLeading)?(request);
                member?;
                let answer: Option<Bytes> = self.ended.run_until_cancelled(answer).await.flatten();
                answer.map(LeaderReply::Admin).ok_or(LeaderRefusal::NotLeading)
            }
            RequestBody::Call(request) => self.serve_in(&*member?, request, None).await,
            RequestBody::CallOn(request, terms) => {
                self.serve_in(&*member?, request, Some(terms)).await
            }
        }
    }

    async fn serve_in(
        &self,
        member: &MountSession,
        request: CallRequest,
        terms: Option<Terms>,
    ) -> Result<LeaderReply, LeaderRefusal> {
        let _running = member.calls.read().await;
        tokio::select! {
            biased;
            () = member.ended.cancelled() => Err(LeaderRefusal::NotJoined),
            reply = self.serve(member, request, terms) => reply,
        }
    }

    /// Runs `work` to its end, even if the caller goes away.
    async fn finish(
        &self,
        work: impl Future<Output = Result<LeaderReply, LeaderRefusal>> + Send + 'static,
    ) -> Result<LeaderReply, LeaderRefusal> {
        self.fs.array().spawn(work).await.ok().flatten().unwrap_or(Err(LeaderRefusal::NotLeading))
    }

    fn pong(&self, member: &MountSession) -> Result<LeaderReply, LeaderRefusal> {
        if !self.fs.array().servers().is_leased() {
            return Err(LeaderRefusal::CutOff);
        }
        if member.ended.is_cancelled() {
            return Err(LeaderRefusal::NotJoined);
        }
        Ok(LeaderReply::Pong {
            durable: self.fs.durable(),
            place: self.place_of(member.mount),
            inode_base: self.fs.inode_base(),
        })
    }

    async fn join(
        &self,
        mount: MountId,
        session: u64,
        joining: Joining,
        Introduction { peer, requests, lead }: Introduction,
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
        {
            let mut state = self.state.lock();
            let (name, is_new, blank) =
                (joining.name.clone(), joining.last == 0, MountSession::awaited(mount, self));
            let member = MountSession { name, peer, lead, session, was_present, is_new, ..blank };
            state.sessions.insert(mount, Arc::new(member));
            state.was_shared |= !is_own || joining.last > 0;
            state.silent.remove(&joining.name);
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
                mount,
                Some(MountRecord { is_present: true, leads: is_own, since, tenure, rank: 0 }),
            )
            .await?;
        }
        self.install(mount, joining.opens, if was_present { joining.locks } else { Vec::new() })
            .await?;
        Ok(LeaderReply::Welcome { was_present, since, keeps_trash: true })
    }

    /// Waits out this mount's calls that leave no receipt. What its kernel has cached becomes a lease.
    async fn end_exclusive(&self) -> Result<(), LeaderRefusal> {
        if std::mem::take(&mut *self.is_exclusive.write().await) {
            self.leases.lock().lease_all(Some(self.own), CACHE_TIME, Instant::now());
            let _ = self.notices.try_send(Notice::Joined);
        }
        let own = self.state.lock().sessions.get(&self.own).cloned();
        let session = own.ok_or(LeaderRefusal::NotLeading)?.session;
        if !self.mount_table().records().contains_key(&self.own) {
            let own = MountRecord {
                is_present: true,
                leads: true,
                since: session,
                tenure: session,
                rank: 0,
            };
            self.set_record(self.own, Some(own)).await?;
        }
        Ok(())
    }

    /// Changes the mount table durably, and with that all that came before.
    async fn set_record(
        &self,
        mount: MountId,
        record: Option<MountRecord>,
    ) -> Result<(), LeaderRefusal> {
        let mut others =
            Vec::from_iter(self.mount_table().records().into_iter().filter(|(id, _)| *id != mount));
        others.sort_by_key(|(_, it)| std::cmp::Reverse(it.rank));
        let rank = others.first().map_or(0, |(_, it)| it.rank + 1);
        let change = async {
            self.mount_table().set(mount, record.map(|it| MountRecord { rank, ..it })).await?;
            for (oldest, _) in others.iter().filter(|(_, it)| !it.is_present).skip(MAX_ABSENT) {
                self.mount_table().set(*oldest, None).await?;
            }
            self.fs.sync().await
        };
        refuse_if_cut_off(change.await)
    }

    /// Makes these all that a mount has open and locked.
    async fn install(
        &self,
        mount: MountId,
        opens: Vec<(Handle, InodeId)>,
        locks: Vec<(InodeId, Lock)>,
    ) -> Result<(), LeaderRefusal> {
        let mut stale: std::collections::BTreeMap<_, _> =
            self.state.lock().opens_of(mount).collect();
        for (handle, id) in opens {
            if stale.remove(&handle).is_none() {
                let pinned = self.fs.pin(id).await;
                refuse_if_cut_off(
                    pinned.map(|_| _ = self.state.lock().opens.insert((mount, handle), id)),
                )?;
            }
        }
        let mut state = self.state.lock();
        for (handle, id) in stale {
            state.opens.remove(&(mount, handle));
            self.fs.unpin(id);
        }
        state.locks.replace(mount, locks);
        self.state.notify();
        Ok(())
    }

    async fn mark_ready(
        self: &Arc<Self>,
        member: &MountSession,
    ) -> Result<LeaderReply, LeaderRefusal> {
        let change = self.fs.last_change(None);
        let synced = self.fs.sync_through(change).await;
        refuse_if_cut_off(synced.clone())?;
        if member.ended.is_cancelled() {
            return Err(LeaderRefusal::NotJoined);
        }
        member.is_ready.store(true, Relaxed);
        self.state.lock().awaited.remove(&member.mount);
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

    /// A mount that did not ask to leave may return, so its receipts are kept.
    async fn dismiss(&self, member: &MountSession, may_return: bool) -> Result<(), LeaderRefusal> {
        let (_turn, mount) = (self.table_turn.lock().await, member.mount);
        if self.state.lock().sessions.get(&mount).is_none_or(|now| now.session != member.session) {
            return Ok(());
        }
        member.end().await;
        let record = self.mount_table().records().remove(&mount).filter(|_| may_return);
        self.set_record(mount, record.map(|it| MountRecord { is_present: false, ..it })).await?;
        self.install(mount, Vec::new(), Vec::new()).await?;
        let mut state = self.state.lock();
        state.sessions.remove(&mount);
        state.awaited.remove(&mount);
        state.silent.retain(|_, (since, _)| since.elapsed() < MAY_RETURN);
        if may_return && member.session > 0 && state.silent.len() < MAX_MOUNTS {
            state.silent.insert(member.name.clone(), (Instant::now(), member.peer.clone()));
        }
        Ok(())
    }

    fn review_sessions(&self) {
        let state = self.state.lock();
        if !state.awaited.is_empty() {
            return;
        }
        self.state.notify();
        self.fs.start_reclaiming();
        if state.sessions.values().all(|member| member.mount == self.own && member.is_ready())
            && state.successor.is_none()
            && let Ok(mut is_exclusive) = self.is_exclusive.try_write()
        {
            *is_exclusive = true;
        }
    }

    pub(in crate::share) async fn watch_leases(self: Arc<Self>) {
        loop {
            sleep(TICK).await;
            self.leases.lock().expire(Instant::now());
            self.grace.expire(&self.fs);
            self.state.lock().lock_queue.expire(Instant::now());
            // A leader that has lost the servers has sent its followers away itself.
            if !self.fs.array().servers().is_leased() {
                continue;
            }
            let sessions = Vec::from_iter(self.state.lock().sessions.values().cloned());
            for member in sessions.iter().filter(|member| member.mount != self.own) {
                let counted =
                    member.ticks_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
                if counted.is_err()
                    && self.dismiss(member, true).await.is_ok()
                    && member.session > 0
                {
                    log::warn!("the mount {:?} has lost its lease", member.name);
                }
            }
            self.review_sessions();
        }
    }
}

/// Damage beyond parity must not keep people from the files that are left.
fn refuse_if_cut_off(result: Result<(), FsError>) -> Result<(), LeaderRefusal> {
    match result {
        Err(error) if error.is_timeout() => Err(LeaderRefusal::CutOff),
        Err(FsError::Array(ArrayError::Deposed) | FsError::ReadOnly) => {
            Err(LeaderRefusal::NotLeading)
        }
        // A mount may bring an open file that has been deleted since.
        Ok(()) | Err(FsError::Stale) => Ok(()),
        Err(error) => {
            log::warn!("a mount joins or leaves, though not all of that is recorded: {error}");
            Ok(())
        }
    }
}
