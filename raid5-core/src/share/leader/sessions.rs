//! The sessions of the mounts: their requests, their leases, and their ends.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use tokio::sync::RwLock;
use tokio::time::{Instant, sleep};

use super::absences::MAX_ABSENT;
use super::state::{Leader, LeaderState, MountSession};
use super::upgrade::MAY_RETURN;
use super::{Administrator, MountInfo};
use crate::array::ArrayError;
use crate::fs::FsError;
use crate::protocol::{Features, LEASE, PeerInfo};
use crate::share::wire::{
    Introduction, LEASE_TIME, Lead, LeaderRefusal, LeaderReply, LeaderRequest, MountId,
    MountRecord, Place, RequestBody,
};

pub const MAX_MOUNTS: usize = 32;
/// Silence is counted in ticks and not by the clock, so a pause of this process blames no mount.
const TICK: Duration = Duration::from_millis(250);
const LEASE_TICKS: u32 = (LEASE.as_millis() / TICK.as_millis()) as u32 - 1;
/// The last leader has been silent for a lease already, or its connections have closed.
const LAST_LEADER_TICKS: u32 = 4;

impl MountSession {
    /// For a mount of which only the mount table tells.
    pub(super) fn awaited(mount: MountId, leader: &Leader) -> MountSession {
        MountSession {
            mount,
            name: String::new(),
            peer: PeerInfo::of_first_release(),
            lead: Lead::Auto,
            session: 0,
            was_present: true,
            is_new: false,
            is_recorded: AtomicBool::new(false),
            is_ready: AtomicBool::new(false),
            is_superseded: AtomicBool::new(false),
            unborn: Default::default(),
            former_locks: Default::default(),
            returned: Default::default(),
            loans: Default::default(),
            ticks_left: AtomicU32::new(LEASE_TICKS),
            ended: leader.ended.child_token(),
            calls: RwLock::new(()),
        }
    }

    /// Whether it has been heard within the last second.
    pub(super) fn is_lively(&self) -> bool {
        self.ticks_left.load(Relaxed) + 4 >= LEASE_TICKS
    }

    /// Does `work`, unless the session ends first.
    async fn run(
        &self,
        work: impl Future<Output = Result<LeaderReply, LeaderRefusal>>,
    ) -> Result<LeaderReply, LeaderRefusal> {
        let _running = self.calls.read().await;
        tokio::select! {
            biased;
            () = self.ended.cancelled() => Err(LeaderRefusal::NotJoined),
            reply = work => reply,
        }
    }
}

impl Leader {
    /// Starts to wait for the mounts that the last leader had.
    pub(in crate::share) fn begin_recovery(&self) {
        let records = self.mount_table().records();
        if !records.is_empty() && self.active_features().contains(Features::WRITE_BACK) {
            self.fs.retire_inode_numbers(records.values().any(|it| it.is_present && it.leads));
        }
        self.load_notes();
        let mut state = self.state.lock();
        for (mount, record) in records.into_iter().filter(|(_, it)| it.is_present) {
            let member = Arc::new(MountSession::awaited(mount, self));
            if record.leads {
                member.ticks_left.store(LAST_LEADER_TICKS, Relaxed);
            }
            state.sessions.insert(mount, member);
            state.awaited.insert(mount);
        }
        let is_alone = state.awaited.is_empty();
        if is_alone {
            self.review_orphans(&state);
        }
        drop(state);
        if !is_alone {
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
        if let Some(member) = &found {
            member.ticks_left.store(LEASE_TICKS, Relaxed);
            member.is_superseded.store(false, Relaxed);
        }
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
                    former_locks: Vec::new(),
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
            RequestBody::Call(request) => {
                let member = &*member?;
                member.run(self.serve(member, request, None)).await
            }
            RequestBody::CallOn(request, terms) => {
                let member = &*member?;
                member.run(self.serve(member, request, Some(terms))).await
            }
            RequestBody::Replay(changes) => {
                let member = &*member?;
                member.run(Box::pin(self.replay(member, changes))).await
            }
            RequestBody::Delegate(request) => {
                let member = &*member?;
                member.run(Box::pin(self.delegate(member, request))).await
            }
            RequestBody::WriteBehind(batch) => {
                let member = &*member?;
                member.run(Box::pin(self.write_behind(member, batch))).await
            }
            RequestBody::Borrow(serial) => {
                let member = &*member?;
                member.run(Box::pin(self.lend(member, serial).map(Ok))).await
            }
            RequestBody::AwaitRecall(serial) => {
                let member = &*member?;
                member
                    .run(self.until_recalled(member, serial).map(|()| Ok(LeaderReply::Done)))
                    .await
            }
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

    /// Changes the mount table durably, and with that all that came before.
    pub(super) async fn set_record(
        &self,
        (mount, place): (MountId, Place),
        record: Option<MountRecord>,
    ) -> Result<(), LeaderRefusal> {
        let mut others =
            Vec::from_iter(self.mount_table().records().into_iter().filter(|(id, _)| *id != mount));
        others.sort_by_key(|(_, it)| std::cmp::Reverse(it.rank));
        let rank = others.first().map_or(0, |(_, it)| it.rank + 1);
        let change = async {
            let turn = self.notes_turn.lock().await;
            let was_absent =
                self.mount_table().records().get(&mount).is_some_and(|it| !it.is_present);
            self.mount_table().set(mount, record.map(|it| MountRecord { rank, ..it })).await?;
            // The note of a mount that has failed to join again still holds.
            if let Some(record) = record.filter(|it| it.is_present || !was_absent) {
                self.write_note(mount, place, record.is_present).await?;
            }
            for (oldest, _) in others.iter().filter(|(_, it)| !it.is_present).skip(MAX_ABSENT) {
                self.mount_table().set(*oldest, None).await?;
            }
            drop(turn);
            self.fs.sync().await
        };
        refuse_if_cut_off(change.await)
    }

    /// A mount that did not ask to leave may return, so its receipts are kept.
    async fn dismiss(&self, member: &MountSession, may_return: bool) -> Result<(), LeaderRefusal> {
        let (_turn, mount) = (self.table_turn.lock().await, member.mount);
        if self.state.lock().sessions.get(&mount).is_none_or(|now| now.session != member.session) {
            return Ok(());
        }
        member.end().await;
        let record = self.mount_table().records().remove(&mount).filter(|_| may_return);
        let has_joined = member.session > 0;
        let noted = self.note_of(mount).filter(|_| !has_joined).map(|note| note.place);
        let place = noted.unwrap_or(Place::of(&member.name));
        self.set_record((mount, place), record.map(|it| MountRecord { is_present: false, ..it }))
            .await?;
        self.end_delegation(mount, &[]);
        let mut state = self.state.lock();
        let opens = state.opens.extract_if(.., |(by, _), _| *by == mount);
        let mut pins = Vec::from_iter(opens.map(|(_, id)| id));
        // A new mount in the same place shows that this one has ended.
        let is_replaced = state
            .sessions
            .values()
            .any(|it| it.is_new && it.mount != mount && Place::of(&it.name) == place);
        let has_unknown_files = state.awaited.contains(&mount) && !is_replaced;
        pins = match record {
            Some(it) => state.absences.begin(
                (mount, place),
                it.tenure,
                (pins, has_unknown_files),
                Instant::now(),
            ),
            None => [pins, state.absences.end(mount)].concat(),
        };
        self.unpin(pins);
        state.locks.replace(mount, []);
        self.state.notify();
        state.sessions.remove(&mount);
        state.awaited.remove(&mount);
        state.silent.retain(|_, (since, _)| since.elapsed() < MAY_RETURN);
        let may_be_cut_off = may_return && has_joined && !member.is_superseded.load(Relaxed);
        if may_be_cut_off && state.silent.len() < MAX_MOUNTS {
            state.silent.insert(member.name.clone(), (Instant::now(), member.peer.clone()));
        }
        Ok(())
    }

    /// No mount is awaited, so each that is present has opened its files again.
    fn review_orphans(&self, state: &LeaderState) {
        if state.absences.may_use_orphans() {
            self.fs.spare_orphans();
        } else {
            self.fs.stop_sparing_orphans();
        }
        self.fs.start_reclaiming();
    }

    pub(super) fn review_sessions(&self) {
        let state = self.state.lock();
        if !state.awaited.is_empty() {
            return;
        }
        self.state.notify();
        self.review_orphans(&state);
        if state.sessions.values().all(|member| member.mount == self.own && member.is_ready())
            && state.successor.is_none()
            && let Ok(mut is_exclusive) = self.is_exclusive.try_write()
        {
            drop(state);
            // Calls of a mount that is alone would overtake what it has queued.
            *is_exclusive = self.leases.update(|table| {
                table.delegations.recall_all();
                table.delegations.is_empty()
            });
        }
    }

    pub(in crate::share) async fn watch_leases(self: Arc<Self>) {
        loop {
            sleep(TICK).await;
            self.leases.lock().expire(Instant::now());
            self.grace.expire(&self.fs);
            self.recall_if_short_of_room();
            self.state.lock().lock_queue.expire(Instant::now());
            self.unpin(self.state.lock().absences.take_old_pins(Instant::now()));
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

/// If the error says that this mount cannot lead now.
pub(super) fn refusal_for(error: &FsError) -> Option<LeaderRefusal> {
    match error {
        FsError::Array(ArrayError::Deposed) | FsError::ReadOnly => Some(LeaderRefusal::NotLeading),
        error => error.is_timeout().then_some(LeaderRefusal::CutOff),
    }
}

/// Damage beyond parity must not keep people from the files that are left.
pub(super) fn refuse_if_cut_off(result: Result<(), FsError>) -> Result<(), LeaderRefusal> {
    let Err(error) = result else { return Ok(()) };
    refusal_for(&error).map_or(Ok(()), Err)?;
    log::warn!("a mount joins or leaves, though not all of that is recorded: {error}");
    Ok(())
}
