//! Serves the calls of every mount, this one's too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{RwLock, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::locks::{Holder, Locks};
use super::perform::{handed_out, perform, recall};
use super::sessions::MountSession;
use super::{Notice, OPEN_ELSEWHERE};
use crate::array::ArrayError;
use crate::block::Epoch;
use crate::fs::{Authorship, CallContext, Fs, FsError, InodeId, Result};
use crate::maintenance::Maintenance;
use crate::protocol::PeerInfo;
use crate::safety::Rule;
use crate::share::wire::{
    Action, Answer, Call, CallRequest, Handle, LeaderRefusal, LeaderReply, Lock, LockKind, MountId,
    Version,
};
use crate::sync::{Finally, Watched};

/// Files share this many versions. A prime, as their numbers come in regular groups.
const VERSIONS: usize = 16_381;
/// A caller who waits longer asks again, and can be interrupted in between.
const LOCK_WAIT: Duration = Duration::from_millis(100);

pub struct Leader {
    pub(super) fs: Arc<Fs>,
    maintenance: Arc<Maintenance>,
    pub(super) own: MountId,
    epoch: Epoch,
    /// While true, calls need no receipts and wait for no journal. Each holds this for reading.
    pub(super) is_exclusive: RwLock<bool>,
    /// Held while a mount joins or leaves, and while the settings or the features change.
    pub(super) table_turn: tokio::sync::Mutex<()>,
    /// Wakes those who wait for a lock to be released, or for the mounts to return.
    pub(super) state: Watched<LeaderState>,
    pub(super) ended: CancellationToken,
    notices: mpsc::Sender<Notice>,
}

#[derive(Default)]
pub(super) struct LeaderState {
    pub sessions: BTreeMap<MountId, Arc<MountSession>>,
    /// In the mount table of the last leader, and not yet back.
    pub awaited: BTreeSet<MountId>,
    pub opens: BTreeMap<(MountId, Handle), InodeId>,
    pub locks: Locks,
    waiting: BTreeMap<Holder, (InodeId, Lock)>,
    versions: Vec<Authorship>,
    alterations: u64,
    pub was_shared: bool,
    /// Changes that the operator should hear of.
    pub news: Vec<String>,
    /// The mounts that have lately lost their leases, by name. They may only be cut off.
    pub silent: BTreeMap<String, (Instant, PeerInfo)>,
    /// When this mount was last told that it may cache the absence of a name.
    pub last_miss: Option<Instant>,
    /// The last change that was answered without a receipt.
    last_exclusive_change: u64,
}

impl Leader {
    pub(crate) fn new(
        fs: Arc<Fs>,
        maintenance: Arc<Maintenance>,
        own: MountId,
        notices: mpsc::Sender<Notice>,
    ) -> Leader {
        Leader {
            epoch: maintenance.health().epoch,
            fs,
            maintenance,
            own,
            is_exclusive: RwLock::new(false),
            table_turn: Default::default(),
            state: Watched::new(LeaderState {
                versions: vec![Authorship::default(); VERSIONS],
                ..LeaderState::default()
            }),

            ended: CancellationToken::new(),
            notices,
        }
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn maintenance(&self) -> &Arc<Maintenance> {
        &self.maintenance
    }

    /// Refuses every call from now on, and lets the servers go without a commit.
    pub(in crate::share) fn abdicate(&self) {
        self.ended.cancel();
        self.fs.array().stop();
    }

    /// Whether changes that were answered exist only in this process, and cannot be made again.
    pub(in crate::share) fn holds_the_only_copy(&self) -> bool {
        self.state.lock().last_exclusive_change > self.fs.durable()
    }

    /// Returns once this mount has for long reached too few servers to work, and enough to keep the other
    /// mounts from them, while it has nothing that they could not make again.
    pub(in crate::share) async fn until_in_the_way(&self) {
        let array = self.fs.array();
        loop {
            array.outage().await;
            let is_followed = self.state.lock().sessions.len() > 1;
            if is_followed && array.servers().is_in_the_way() && !self.holds_the_only_copy() {
                return;
            }
        }
    }

    /// Serves a call of this mount, unless it shares the volume.
    pub(in crate::share) async fn serve_exclusive(&self, call: &Call) -> Option<Result<Answer>> {
        let is_exclusive = self.is_exclusive.read().await;
        if !*is_exclusive {
            return None;
        }
        // Another mount may have taken the volume, unknown to this one.
        let needs_lease = match call.action {
            Action::SetLock { .. } => !call.action.only_releases(),
            Action::Open => self.state.lock().was_shared,
            _ => false,
        };
        if needs_lease && let Err(error) = self.fs.array().await_lease().await {
            return Some(Err(error.into()));
        }
        let answer = self.carry_out(self.own, CallContext::Local, call, None).await;
        Some(match answer {
            Ok(Answer::Missing { .. }) => {
                self.state.lock().last_miss = Some(Instant::now());
                Ok(Answer::Missing { is_exclusive: true })
            }
            Ok(_) if call.action.changes() => {
                let (mut state, change) = (self.state.lock(), self.fs.last_change(None));
                state.last_exclusive_change = change;
                answer
            }
            answer => answer,
        })
    }

    pub(super) async fn serve(
        &self,
        member: &MountSession,
        request: CallRequest,
    ) -> std::result::Result<LeaderReply, LeaderRefusal> {
        let answer = self.serve_safely(member, &request).await;
        if self.ended.is_cancelled() || matches!(answer, Err(FsError::Array(ArrayError::Deposed))) {
            return Err(LeaderRefusal::NotLeading);
        }
        if member.mount != self.own && answer.is_ok() {
            self.tell_of_removal(request.call).await;
        }
        Ok(LeaderReply::Served {
            answer: self.fit_for(member, answer),
            change: self.fs.last_change(None),
            durable: self.fs.durable(),
        })
    }

    /// An error that a mount cannot decode would break its connection.
    pub(super) fn fit_for(&self, member: &MountSession, answer: Result<Answer>) -> Result<Answer> {
        answer.map_err(|error| if member.mount == self.own { error } else { error.in_version_1() })
    }

    async fn serve_safely(&self, member: &MountSession, request: &CallRequest) -> Result<Answer> {
        let (&CallRequest { ref call, call_id, is_repeated, is_replayable }, mount) =
            (request, member.mount);
        let context = CallContext::Shared { caller: mount.caller(), call_id, is_replayable };
        if call.action.only_releases() {
            return self.carry_out(mount, context, call, None).await;
        }
        if member.is_ready() {
            self.fs.array().with_io_timeout(self.await_mounts()).await?;
        }
        // Nothing may fail once a lock is granted, or its mount would not know to release it.
        if let Action::SetLock { .. } = call.action {
            self.await_safety(call, Some(mount)).await?;
            return self.carry_out(mount, context, call, None).await;
        }
        let receipt = call_id.filter(|_| is_repeated && Rule::HonourReceipts.holds());
        let receipt = receipt.and_then(|call_id| self.fs.receipt(mount.caller(), call_id));
        if receipt.is_none() && !member.is_ready() && !member.was_present {
            // Others may have written since, relying on its absence.
            return Err(FsError::StateLost);
        }
        let answer = self.carry_out(mount, context, call, receipt).await;
        let is_short = answer.as_ref().is_ok_and(|answer| answer.is_short_for(&call.action));
        let safe = self.await_safety(call, (!is_short && receipt.is_none()).then_some(mount)).await;
        if let (Err(_), Ok(Answer::Opened { .. }), Some(handle)) = (&safe, &answer, call.handle) {
            self.close(mount, handle);
        }
        safe.and(answer)
    }

    /// Waits until the next leader would agree with an answer, given the writes that `keeper` brings it.
    async fn await_safety(&self, call: &Call, keeper: Option<MountId>) -> Result<()> {
        if Rule::SyncBeforeAnswer.holds() {
            match self.fs.sync_through(self.fs.last_change(keeper.map(MountId::caller))).await {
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

    /// Waits until each mount that the last leader had is back, or has lost its lease.
    pub async fn await_mounts(&self) {
        let are_back =
            |state: &mut LeaderState| state.awaited.is_empty() || !Rule::AwaitMounts.holds();
        self.state.wait_until(|state| are_back(state).then_some(())).await;
    }

    /// This machine's kernel keeps a removed file's space in use for as long as it caches the name.
    async fn tell_of_removal(&self, call: Call) {
        let names = match call.action {
            Action::Remove { name, as_directory: false, .. } => vec![(call.inode, name)],
            Action::Rename { name, to, .. } => vec![(call.inode, name), to],
            _ => return,
        };
        for (directory, name) in names {
            let _ = self.notices.send(Notice::NameGone(directory, name)).await;
        }
    }

    async fn carry_out(
        &self,
        mount: MountId,
        context: CallContext,
        call: &Call,
        receipt: Option<u64>,
    ) -> Result<Answer> {
        let Call { inode, handle, action } = call;
        match (action, handle) {
            (Action::Open, Some(handle)) => return self.open(mount, *handle, *inode, true).await,
            (Action::Close, Some(handle)) => {
                self.close(mount, *handle);
                return Ok(Answer::Done);
            }
            (Action::Xattr(name), _) if name == OPEN_ELSEWHERE.to_bytes() => {
                let state = self.state.lock();
                let is_open = state.opens.iter().any(|((by, _), id)| *by != mount && id == inode);
                return is_open.then(|| Answer::Data(Bytes::new())).ok_or(FsError::NoAttribute);
            }
            (Action::TestLock(lock), _) => {
                return Ok(self
                    .state
                    .lock()
                    .conflict(*inode, mount, *lock)
                    .unwrap_or(Answer::Done));
            }
            (Action::SetLock { lock, waits }, _) => {
                return self.lock(mount, *inode, *lock, *waits).await;
            }
            _ => {}
        }
        let _altered = action.alters().then(|| Finally(|| self.state.lock().alter(*inode, mount)));
        let was_shared =
            matches!(action, Action::Write { appends: true, .. }) && self.state.lock().was_shared;
        let answer = match receipt {
            Some(outcome) => recall(&self.fs, call, outcome).await?,
            None => match perform(&self.fs, context, call, was_shared).await {
                Err(FsError::NotFound) if matches!(action, Action::Lookup(_)) => {
                    Answer::Missing { is_exclusive: false }
                }
                answer => answer?,
            },
        };
        // Only this machine's kernel says when it forgets. Other mounts hold what they have open.
        let _forgotten = (mount != self.own && receipt.is_none()).then(|| {
            let inodes = handed_out(action, &answer);
            Finally(move || inodes.iter().for_each(|id| self.fs.forget(*id, 1)))
        });
        match (action, handle, &answer) {
            (Action::Create { .. }, Some(handle), Answer::Attr(attr)) => {
                self.open(mount, *handle, attr.inode, false).await
            }
            _ => Ok(answer),
        }
    }

    async fn open(
        &self,
        mount: MountId,
        handle: Handle,
        id: InodeId,
        by_name: bool,
    ) -> Result<Answer> {
        let attr = self.fs.pin(id).await?;
        let mut state = self.state.lock();
        // The caller went by a name that another mount has removed. Told so, it looks again.
        if by_name
            && attr.links == 0
            && state.was_shared
            && !state.opens_of(mount).any(|(_, open)| open == id)
        {
            self.fs.unpin(id);
            return Err(FsError::Stale);
        }
        state.opens.insert((mount, handle), id).into_iter().for_each(|id| self.fs.unpin(id));
        Ok(Answer::Opened {
            attr,
            version: self.version(&state, id, mount),
            was_shared: state.was_shared,
        })
    }

    fn close(&self, mount: MountId, handle: Handle) {
        let closed = self.state.lock().opens.remove(&(mount, handle));
        closed.into_iter().for_each(|id| self.fs.unpin(id));
    }

    async fn lock(&self, mount: MountId, file: InodeId, lock: Lock, waits: bool) -> Result<Answer> {
        let (holder, deadline) = ((mount, lock.owner), Instant::now() + LOCK_WAIT);
        let _waiting = waits.then(|| Finally(|| _ = self.state.lock().waiting.remove(&holder)));
        loop {
            let changed = self.state.changed();
            let conflict = {
                let mut state = self.state.lock();
                let Some(conflict) = state.conflict(file, mount, lock) else {
                    state.locks.set(file, mount, lock);
                    if lock.kind != LockKind::Exclusive {
                        self.state.notify();
                    }
                    return Ok(Answer::Locked(self.version(&state, file, mount)));
                };
                if !waits {
                    return Ok(conflict);
                }
                state.waiting.insert(holder, (file, lock));
                if state.locks.is_deadlocked(holder, &state.waiting) {
                    state.waiting.remove(&holder);
                    return Err(FsError::Deadlock);
                }
                conflict
            };
            if timeout_at(deadline, changed).await.is_err() {
                return Ok(conflict);
            }
        }
    }

    fn version(&self, state: &LeaderState, id: InodeId, mount: MountId) -> Version {
        let number = state.versions[id.0 as usize % VERSIONS].last_except(Some(mount.caller()));
        Version { epoch: self.epoch, number }
    }
}

impl LeaderState {
    fn alter(&mut self, id: InodeId, by: MountId) {
        self.alterations += 1;
        self.versions[id.0 as usize % VERSIONS].note(Some(by.caller()), self.alterations);
    }

    fn conflict(&self, file: InodeId, mount: MountId, wanted: Lock) -> Option<Answer> {
        let (by, held) = self.locks.conflicts(file, mount, wanted).next()?;
        Some(Answer::Conflict(Lock { pid: if by == mount { held.pid } else { 0 }, ..held }))
    }

    pub fn opens_of(&self, mount: MountId) -> impl Iterator<Item = (Handle, InodeId)> {
        let opens = self.opens.range((mount, Handle(0))..=(mount, Handle(u64::MAX)));
        opens.map(|((_, handle), id)| (*handle, *id))
    }
}
