//! Serves the calls of every mount, this one's too.

use bytes::Bytes;
use tokio::time::Instant;

use super::OPEN_ELSEWHERE;
use super::grace::Told;
use super::perform::{handed_out, perform, recall};
use super::state::{Leader, MountSession};
use crate::array::ArrayError;
use crate::fs::{CallContext, FsError, InodeId, Keeping, Result};
use crate::protocol::ProtocolRevision;
use crate::safety::Rule;
use crate::share::wire::{
    Action, Answer, Call, CallRequest, Handle, LeaderRefusal, LeaderReply, MountId, Terms,
};
use crate::sync::Finally;

impl Leader {
    /// Serves a call of this mount, unless it shares the volume.
    pub(in crate::share) async fn serve_exclusive(&self, call: &Call) -> Option<Result<Answer>> {
        let is_exclusive = self.is_exclusive.read().await;
        if !*is_exclusive {
            return None;
        }
        // Another mount may have taken the volume, unknown to this one.
        let needs_lease = match call.action {
            Action::SetLock { .. } => !call.action.only_releases(),
            Action::Open | Action::Lookup(_) | Action::Attributes | Action::Birth => {
                self.state.lock().was_shared
            }
            _ => false,
        };
        if needs_lease && let Err(error) = self.fs.array().await_lease().await {
            return Some(Err(error.into()));
        }
        let carry_out = || self.carry_out(self.own, CallContext::Local, call, None, None);
        let answer = match carry_out().await {
            Err(FsError::NoSpace) if self.free_what_is_spared() => Box::pin(carry_out()).await,
            answer => answer,
        };
        Some(match answer {
            Ok(Answer::Missing { .. }) => Ok(Answer::Missing { is_exclusive: true }),
            Ok(_) if call.action.changes() => {
                let (mut state, change) = (self.state.lock(), self.fs.last_change(None));
                state.last_exclusive_change = change;
                answer
            }
            answer => answer,
        })
    }

    /// A call with `terms` gets leases with its answer.
    pub(super) async fn serve(
        &self,
        member: &MountSession,
        request: CallRequest,
        terms: Option<Terms>,
    ) -> std::result::Result<LeaderReply, LeaderRefusal> {
        let arrived = Instant::now();
        let keeping = self.keeping(member, &request, terms.unwrap_or_default());
        let answer =
            self.serve_safely(member, (&request, keeping), terms.unwrap_or_default()).await;
        if self.ended.is_cancelled() || matches!(answer, Err(FsError::Array(ArrayError::Deposed))) {
            return Err(LeaderRefusal::NotLeading);
        }
        let grants = terms.map(|_| match &answer {
            // A receipt tells of a name that may be gone by now.
            Ok(answer) if !request.is_repeated => {
                self.grant(member.mount, (&request.call, arrived), answer)
            }
            _ => Vec::new(),
        });
        let kept = request.call_id.filter(|_| keeping == Keeping::BySequence && answer.is_ok());
        let applied = kept.and_then(|call_id| self.fs.applied(member.mount.caller(), call_id));
        let (answer, change, durable) =
            (self.fit_for(member, answer), self.fs.last_change(None), self.fs.durable());
        Ok(match grants {
            Some(grants) => LeaderReply::Leased { answer, change, durable, grants, applied },
            None => LeaderReply::Served { answer, change, durable },
        })
    }

    pub(super) fn is_open_elsewhere(&self, mount: MountId, file: InodeId) -> bool {
        self.state.lock().opens.iter().any(|((by, _), id)| *by != mount && *id == file)
    }

    /// An error that a mount cannot decode would break its connection.
    pub(super) fn fit_for(&self, member: &MountSession, answer: Result<Answer>) -> Result<Answer> {
        answer.map_err(|error| if member.mount == self.own { error } else { error.in_version_1() })
    }

    async fn serve_safely(
        &self,
        member: &MountSession,
        (request, keeping): (&CallRequest, Keeping),
        terms: Terms,
    ) -> Result<Answer> {
        let (&CallRequest { ref call, call_id, is_repeated, .. }, mount) = (request, member.mount);
        let context = CallContext::Shared { caller: mount.caller(), call_id, keeping };
        if call.action.only_releases() {
            return self.carry_out(mount, context, call, None, None).await;
        }
        if member.is_ready() {
            self.fs.array().with_io_timeout(self.await_mounts()).await?;
        }
        // Nothing may fail once a lock is granted, or its mount would not know to release it.
        if let Action::SetLock { .. } = call.action {
            self.recall(mount, &[call.inode]).await?;
            self.await_safety(call, self.fs.last_change(Some(mount.caller()))).await?;
            return self.carry_out(mount, context, call, None, None).await;
        }
        let receipt = call_id.filter(|_| is_repeated && Rule::HonourReceipts.holds());
        let receipt = receipt.and_then(|call_id| self.fs.receipt(mount.caller(), call_id));
        if receipt.is_none() && !member.is_ready() && !member.was_present {
            // Others may have written since, relying on its absence.
            return Err(FsError::StateLost);
        }
        let (mut told, mut touched) = (self.grace.begin(&self.fs), None);
        let answer = if call.action.changes() && receipt.is_none() {
            if member.is_ready() {
                self.make_room_for(&call.action).await?;
            }
            let changed = self.change((mount, context), call, terms, &mut told).await;
            changed.map(|(answer, inodes)| {
                touched = inodes.filter(|_| keeping == Keeping::BySequence);
                answer
            })
        } else {
            self.look((mount, context), call, receipt, &mut told).await
        };
        // It rests on nothing, and has waited long enough.
        if answer.as_ref().is_err_and(FsError::is_timeout) {
            return answer;
        }
        let answer = self.unless_named_long_ago(member, call, answer);
        let is_short = answer.as_ref().is_ok_and(|answer| answer.is_short_for(&call.action));
        let keeper = (!is_short && receipt.is_none()).then_some(mount);
        let change = self.rests_on((call, answer.as_ref().ok()), touched, keeper);
        let safe = self.await_safety(call, change).await;
        if let (Err(_), Ok(Answer::Opened { .. }), Some(handle)) = (&safe, &answer, call.handle) {
            self.close(mount, handle);
        }
        safe.and(answer)
    }

    /// Waits until each mount that the last leader had is back, or has lost its lease.
    pub async fn await_mounts(&self) {
        let are_back = |awaited: usize| awaited == 0 || !Rule::AwaitMounts.holds();
        self.state.wait_until(|state| are_back(state.awaited.len()).then_some(())).await;
    }

    /// Makes a change once no other mount caches what it touches. Also returns the inodes that its
    /// outcome depends on, unless that may be any.
    pub(super) async fn change(
        &self,
        (mount, context): (MountId, CallContext),
        call: &Call,
        terms: Terms,
        told: &mut Told<'_>,
    ) -> Result<(Answer, Option<Vec<InodeId>>)> {
        let claim = self.claim(mount, call, terms.owner).await?;
        let answer = match self.carry_out(mount, context, call, None, Some(told)).await {
            Err(FsError::NoSpace) if self.free_what_is_spared() => {
                self.carry_out(mount, context, call, None, Some(told)).await?
            }
            answer => answer?,
        };
        let inodes = claim.depends_on();
        claim.into_unlinked().into_iter().for_each(|id| self.forget_unlinked(id));
        Ok((answer, inodes))
    }

    /// This machine's kernel may never forget a file that it knows by a name that another mount removed.
    pub(super) fn forget_unlinked(&self, id: InodeId) {
        // The kernel of a mount that is alone may be about to open it.
        if self.was_shared() {
            self.fs.forget(id, u64::MAX);
        }
    }

    /// Lets go of the deleted files that no mount is known to use. Says whether there may be any.
    fn free_what_is_spared(&self) -> bool {
        let pins = self.state.lock().absences.take_pins();
        self.unpin(pins) | self.grace.end(&self.fs) | self.fs.stop_sparing_orphans()
    }

    /// A mount of raid5 0.1 caches names without a lease, and may open a file by one that another mount
    /// has removed. Told so, its kernel looks again.
    fn unless_named_long_ago(
        &self,
        member: &MountSession,
        call: &Call,
        answer: Result<Answer>,
    ) -> Result<Answer> {
        if let (Action::Open, Some(handle), Ok(Answer::Opened { attr, .. })) =
            (&call.action, call.handle, &answer)
            && attr.links == 0
            && member.peer.revision == ProtocolRevision::FIRST
            && self.state.lock().opens_of(member.mount).filter(|(_, id)| *id == attr.inode).count()
                == 1
        {
            self.close(member.mount, handle);
            return Err(FsError::Stale);
        }
        answer
    }

    pub(super) async fn carry_out(
        &self,
        mount: MountId,
        context: CallContext,
        call: &Call,
        receipt: Option<u64>,
        told: Option<&mut Told<'_>>,
    ) -> Result<Answer> {
        let Call { inode, handle, action } = call;
        match (action, handle) {
            (Action::Open, Some(handle)) => return self.open(mount, *handle, *inode).await,
            (Action::Close, Some(handle)) => {
                self.close(mount, *handle);
                return Ok(Answer::Done);
            }
            (Action::Xattr(name), _) if name == OPEN_ELSEWHERE.to_bytes() => {
                let is_open = self.is_open_elsewhere(mount, *inode);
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
                return Box::pin(self.lock(mount, *inode, *lock, *waits)).await;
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
        let mut inodes = Vec::new();
        if let Some(told) = told.filter(|_| receipt.is_none()) {
            inodes = handed_out(action, &answer);
            told.add(&inodes);
        }
        // Only this machine's kernel says when it forgets. Other mounts hold what they have open.
        let _forgotten = (mount != self.own || context.replayed().is_some())
            .then(|| Finally(|| inodes.iter().for_each(|id| self.fs.forget(*id, 1))));
        match (action, handle, &answer) {
            (Action::Create { .. }, Some(handle), Answer::Attr(attr)) => {
                self.open(mount, *handle, attr.inode).await
            }
            _ => Ok(answer),
        }
    }

    pub(super) async fn open(&self, mount: MountId, handle: Handle, id: InodeId) -> Result<Answer> {
        let attr = self.fs.pin(id).await?;
        let mut state = self.state.lock();
        state.opens.insert((mount, handle), id).into_iter().for_each(|id| self.fs.unpin(id));
        Ok(Answer::Opened {
            attr,
            version: self.version(&state, id, mount),
            was_shared: state.was_shared,
        })
    }

    pub(super) fn close(&self, mount: MountId, handle: Handle) {
        let closed = self.state.lock().opens.remove(&(mount, handle));
        closed.into_iter().for_each(|id| self.fs.unpin(id));
    }
}
