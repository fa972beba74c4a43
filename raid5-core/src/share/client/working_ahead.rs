//! Answers calls under a delegation, and asks for one.

use tokio::time::Instant;

use super::ahead::Ahead;
use super::calls::VolumeClient;
use super::delegation::{Delegation, Local};
use super::leases::Leases;
use super::link::LeaderLink;
use super::prediction::is_predictable;
use super::queue::{ALIGNED_RUN, cost_of};
use super::unstable::{MAX_CHANGES, UNSENT};
use crate::fs::Result;
use crate::share::wire::{
    Action, Answer, Call, Deferred, DelegationRequest, Grant, LEASE_TIME, LeaderReply, RequestBody,
    Terms, described,
};
use crate::sync::Finally;

/// The leader numbers the changes that it is asked for. Those that this mount numbers lie so far apart
/// that all which are under way fit between two.
const STRIDE: u64 = 2 * MAX_CHANGES as u64;

enum Attempt {
    Answered(Result<Answer>, Leases),
    Ask(DelegationRequest),
    /// Too much is queued, or inodes are on their way here or back.
    Wait,
    Send,
}

impl Ahead {
    /// `None` if a delegation would not help, or is not worth it.
    fn request_for(&mut self, call: &Call, now: Instant) -> Option<Attempt> {
        let could_help = is_predictable(&call.action) || matches!(call.action, Action::Open);
        if !could_help || call.inode.is_in_snapshots() || !self.streak_of(&call.action).is_on(now) {
            return None;
        }
        // Were a change sent now, the inodes that are on their way would be of no use.
        if self.is_asking || self.under_way > 0 {
            return (self.is_asking && call.action.changes()).then_some(Attempt::Wait);
        }
        let delegation = self.delegation.get_or_insert_with(|| {
            self.serial += 1;
            Delegation::new(self.serial, now)
        });
        if delegation.is_ending {
            return Some(Attempt::Wait);
        }
        let purpose = delegation.lacks(call)?;
        (self.is_asking, self.is_overtaken, delegation.last_used) = (true, false, now);
        Some(Attempt::Ask(DelegationRequest {
            serial: delegation.serial,
            inode: call.inode,
            purpose,
        }))
    }
}

impl VolumeClient {
    /// `None` if the call is one for the leader.
    pub(super) async fn answer_ahead(
        &self,
        link: &LeaderLink,
        call: &Call,
        terms: Option<Terms>,
    ) -> Option<(Result<Answer>, Leases)> {
        if self.behaviour().durability.covers(&call.action) || matches!(call.action, Action::Sync) {
            return None;
        }
        // A leader has no round trips to spare. It only keeps the data of its streams out of its commits,
        // for which the `fsync` of any mount might have to wait.
        let mut may_ask = link.leader().is_none()
            || matches!(&call.action, Action::Write { data, .. } if data.len() >= ALIGNED_RUN);
        let mut has_asked = false;
        if may_ask
            && (is_predictable(&call.action)
                || matches!(call.action, Action::Read { offset: 0, .. }))
        {
            link.ahead.lock().streak_of(&call.action).extend(Instant::now());
        }
        if !may_ask && link.ahead.lock().delegation.is_none() {
            return None;
        }
        loop {
            if link.leader().is_some_and(|leader| leader.fs().array().servers().is_leased()) {
                link.ahead.lock().note_answered(Instant::now());
            }
            let changed = link.ahead.changed();
            match self.attempt(link, (call, terms), may_ask) {
                Attempt::Answered(answer, leases) => return Some((answer, leases)),
                Attempt::Ask(request) => {
                    (may_ask, has_asked) = (false, true);
                    ask_for_inodes(link, request).await;
                }
                Attempt::Wait => {
                    tokio::select! {
                        biased;
                        _ = link.failure() => return None,
                        () = changed => {}
                    }
                }
                Attempt::Send => {
                    if has_asked {
                        link.ahead.lock().streak_of(&call.action).hold_back();
                    }
                    return None;
                }
            }
        }
    }

    fn attempt(
        &self,
        link: &LeaderLink,
        (call, terms): (&Call, Option<Terms>),
        may_ask: bool,
    ) -> Attempt {
        // A join reads this state once the link has ended, and must find all that was done under it.
        let (mut state, now) = (self.state.lock(), Instant::now());
        let (replay, ahead) = (&mut state.replay, &mut *link.ahead.lock());
        let changes = call.action.changes();
        if link.has_ended()
            || (changes && !is_predictable(&call.action))
            || replay.admit(call).is_err()
        {
            return Attempt::Send;
        }
        let is_valid = ahead.is_valid(now);
        let Some(delegation) = ahead.delegation.as_mut().filter(|it| is_valid && !it.is_ending)
        else {
            return may_ask
                .then(|| ahead.request_for(call, now))
                .flatten()
                .unwrap_or(Attempt::Send);
        };
        let time = delegation.time((self.settings.fs.clock)(), now);
        let cost = if changes { cost_of(&call.action) } else { 0 };
        let local = if cost > delegation.room || !delegation.inodes.contains_key(&call.inode) {
            None
        } else if changes
            && (ahead.queue.is_backed_up() || !replay.unstable.has_room(self.settings.array.memory))
        {
            return Attempt::Wait;
        } else if ahead.queue.cost + cost > delegation.room {
            if std::mem::replace(&mut ahead.queue.wanted, ahead.queue.last) < ahead.queue.last {
                link.ahead.notify();
            }
            return Attempt::Wait;
        } else if changes {
            delegation.change(call, terms.unwrap_or_default(), (ahead.sequence + STRIDE, time))
        } else {
            delegation.look(call, terms.is_some(), time).map(|local| (local, None))
        };
        let Some((Local { answer, deferred }, named)) = local else {
            if matches!(call.action, Action::Read { .. } | Action::List { .. })
                && let Some(access) = delegation.note_access(call.inode, time)
            {
                ahead.queue.push(access);
                link.ahead.notify();
            }
            return may_ask
                .then(|| ahead.request_for(call, now))
                .flatten()
                .unwrap_or(Attempt::Send);
        };
        if let Some(deferred) = deferred {
            if let Deferred::Change { call, applied, .. } = &deferred {
                ahead.sequence = applied.sequence;
                replay.unstable.keep(call.clone(), *applied, (link.session, UNSENT));
            }
            let place = ahead.queue.push(deferred);
            for id in [call.inode].into_iter().chain(named) {
                delegation.inodes.entry(id).and_modify(|held| held.last_queued = place);
            }
            (delegation.last_used, delegation.is_ending) =
                (now, delegation.is_full(self.settings.array.memory));
            if ahead.queue.taken() + 1 == place || delegation.is_ending {
                link.ahead.notify();
            }
        }
        let mut grants = Vec::new();
        if let Ok(answer) = &answer {
            replay.note(call, answer);
            for (attr, _) in described(call, answer).into_iter().filter(|_| terms.is_some()) {
                delegation.note_cached(attr.inode, now);
                delegation.note_cached(call.inode, now);
                grants.push(Grant { name: true, attributes: true, no_xattrs: false });
            }
        }
        Attempt::Answered(answer, Leases::Granted { until: now + LEASE_TIME, grants })
    }
}

async fn ask_for_inodes(link: &LeaderLink, request: DelegationRequest) {
    let _asking = Finally(|| link.ahead.update(|ahead| ahead.is_asking = false));
    let (serial, id, sent) = (request.serial, request.inode, Instant::now());
    link.ahead.notify();
    let reply = link.ask(RequestBody::Delegate(request)).await;
    let ahead = &mut *link.ahead.lock();
    let Some(delegation) =
        ahead.delegation.as_mut().filter(|it| it.serial == serial && !it.is_ending)
    else {
        return;
    };
    // A change that has gone to the leader meanwhile may be missing from the reply.
    if let (Ok(LeaderReply::Delegated(Some(delegated))), false) = (reply, ahead.is_overtaken) {
        ahead.sequence = ahead.sequence.max(delegated.sequence);
        delegation.add(id, *delegated, (sent, Instant::now()));
        ahead.note_answered(sent);
    }
}
