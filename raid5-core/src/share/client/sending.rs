//! Sends a call to the leader until it is answered.

use tokio::time::Instant;

use super::calls::VolumeClient;
use super::leases::Leases;
use super::unstable::UnstableWrite;
use crate::fs::{CallId, FsError, Result};
use crate::protocol::ProtocolRevision;
use crate::share::wire::{
    Action, Answer, Call, CallRequest, LEASE_TIME, LeaderRefusal, LeaderReply, RequestBody, Terms,
    described,
};

/// Ends a change that is under way, and gives its slot back unless a write keeps it.
struct CallIdGuard<'a> {
    client: &'a VolumeClient,
    call_id: Option<CallId>,
    is_kept: bool,
}

impl Drop for CallIdGuard<'_> {
    fn drop(&mut self) {
        if let Some(call_id) = self.call_id {
            self.client.state.update(|state| {
                state.replay.note_ended(call_id);
                if !self.is_kept {
                    state.replay.give_back(call_id);
                }
            });
        }
    }
}

impl VolumeClient {
    pub(super) async fn send_until_answered(
        &self,
        call: &Call,
        terms: Option<Terms>,
    ) -> Result<(Answer, Leases)> {
        let _turn =
            if call.action.has_receipt() { self.changes.acquire().await.ok() } else { None };
        let (mut guard, mut may_hold_slot) =
            (CallIdGuard { client: self, call_id: None, is_kept: false }, false);
        if call.action.has_receipt() {
            let (call_id, is_spare) = self.state.lock().replay.take_call_id();
            guard.call_id = Some(call_id);
            may_hold_slot = is_spare && matches!(call.action, Action::Write { appends: false, .. });
        }
        let (call_id, mut first_sent) = (guard.call_id, None);
        let mut needs_all = false;
        loop {
            let link = self.link_for(call).await?;
            if link.peer.revision < call.action.revision() {
                // An earlier leader may have made the change.
                let is_in_doubt = first_sent.is_some() && call.action.changes();
                return Err(if is_in_doubt { FsError::InDoubt } else { FsError::Unsupported });
            }
            let Some(departure) = link.make_way(call, needs_all).await else { continue };
            let may_keep = {
                let mut state = self.state.lock();
                let is_in_doubt =
                    call_id.is_some() && first_sent.is_some_and(|first| first < state.since);
                let admitted = state.replay.admit(call);
                if let Err(error) =
                    admitted.and(if is_in_doubt { Err(FsError::InDoubt) } else { Ok(()) })
                {
                    link.arrive(call, departure, None);
                    return Err(error);
                }
                call_id.inspect(|id| state.replay.note_sent(*id, link.session)).is_some()
                    && state.replay.unstable.has_room(self.settings.array.memory)
                    && !self.behaviour().durability.covers(&call.action)
            };
            let (is_replayable, is_repeated) = (may_keep && may_hold_slot, first_sent.is_some());
            first_sent.get_or_insert(link.session);
            let request = CallRequest { call: call.clone(), call_id, is_repeated, is_replayable };
            let request = if (terms.is_some() || may_keep)
                && link.peer.revision >= ProtocolRevision::SECOND
            {
                RequestBody::CallOn(request, Terms { may_keep, ..terms.unwrap_or_default() })
            } else {
                RequestBody::Call(request)
            };
            let (until, generation) =
                (Instant::now() + LEASE_TIME, self.xattr_cache.lock().generation());
            let (answer, change, durable, grants, applied) = match link.ask(request).await {
                Ok(LeaderReply::Leased { answer, change, durable, grants, applied }) => {
                    (answer, change, durable, grants, applied)
                }
                Ok(LeaderReply::Served { answer, change, durable }) => {
                    (answer, change, durable, Vec::new(), None)
                }
                _ => {
                    link.fail(LeaderRefusal::wrong_reply());
                    continue;
                }
            };
            // The next join may have told of this mount's locks and open files already, without this one.
            let mut state = self.state.lock();
            if link.has_ended() {
                continue;
            }
            state.replay.settle(durable);
            if !link.arrive(call, departure, answer.as_ref().ok()) {
                drop(state);
                if let (Ok(answer), Action::Lookup(_) | Action::List { .. }) =
                    (&answer, &call.action)
                {
                    described(call, answer)
                        .into_iter()
                        .for_each(|(attr, _)| self.forget(attr.inode, 1));
                }
                // The leader gives no lease for a call that is repeated.
                (needs_all, first_sent) = (true, None);
                continue;
            }
            let answer = answer?;
            state.replay.note(call, &answer);
            // One that was cut short is durable already, and has no receipt to stop a replay.
            if change > durable && !answer.is_short_for(&call.action) {
                let unstable = &mut state.replay.unstable;
                if let Some(applied) = applied {
                    unstable.keep(call.clone(), applied, (link.session, change));
                } else if let Some(call_id) = call_id.filter(|_| is_replayable) {
                    guard.is_kept = true;
                    unstable.keep_write(UnstableWrite { call: call.clone(), call_id, change });
                }
            }
            drop(state);
            for ((attr, _), grant) in described(call, &answer).into_iter().zip(&grants) {
                if grant.attributes && grant.no_xattrs {
                    self.xattr_cache.lock().note_bare(attr.inode, until, generation);
                }
            }
            return Ok((answer, Leases::Granted { until, grants }));
        }
    }
}
