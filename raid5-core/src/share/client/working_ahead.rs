//! Answers calls under a delegation, asks for one, and keeps the leader's calls in step with it.

use std::time::Duration;

use tokio::time::Instant;

use super::calls::VolumeClient;
use super::delegation::{Delegation, Local};
use super::leases::Leases;
use super::link::LeaderLink;
use super::prediction::is_predictable;
use super::queue::{ALIGNED_RUN, Queue, cost_of};
use super::streak::Streak;
use super::unstable::{MAX_CHANGES, UNSENT};
use crate::fs::Result;
use crate::safety::Rule;
use crate::servers::SuspendWatch;
use crate::share::wire::{
    Action, Answer, Call, Deferred, DelegationRequest, Grant, LEASE_TIME, LeaderReply, RequestBody,
    Serial, Terms, described,
};
use crate::sync::Finally;

/// A delegation is used for so long after a request that the leader has answered was sent. The leader
/// takes it away only after a silence that is several times as long.
const VALID_TIME: Duration = Duration::from_millis(750);
/// The leader numbers the changes that it is asked for. Those that this mount numbers lie so far apart
/// that all which are under way fit between two.
const STRIDE: u64 = 2 * MAX_CHANGES as u64;

/// How far this mount is ahead of the leader, in one session.
#[derive(Default)]
pub struct Ahead {
    pub delegation: Option<Delegation>,
    pub queue: Queue,
    pub no_streams_until: Option<Instant>,
    serial: Serial,
    /// No change of this mount has a higher sequence number, but for those under way.
    sequence: u64,
    /// When the last request that the leader has answered was sent.
    answered: Option<Instant>,
    suspends: SuspendWatch,
    changes: Streak,
    reads: Streak,
    is_asking: bool,
    /// A change has gone to the leader since the last request for inodes did.
    is_overtaken: bool,
    /// How many changes are on their way as calls.
    under_way: usize,
}

/// How things stood when a call was sent.
pub struct Departure {
    /// Of the delegation, with whether that had the call's inode.
    serial: Option<(Serial, bool)>,
    /// The last place in the queue that the leader had, unless it had all that came before the call.
    sent: Option<u64>,
}

enum Attempt {
    Answered(Result<Answer>, Leases),
    Ask(DelegationRequest),
    /// Too much is queued, or inodes are on their way here or back.
    Wait,
    Send,
}

impl Ahead {
    pub fn note_answered(&mut self, sent: Instant) {
        self.answered = self.answered.max(Some(sent));
    }

    fn is_valid(&mut self, now: Instant) -> bool {
        let woke = self.suspends.last_wake();
        self.answered.is_some_and(|sent| now < sent + VALID_TIME && Some(sent) >= woke)
    }

    pub fn note_recalled(&mut self, serial: Serial) {
        if let Some(delegation) =
            self.delegation.as_mut().filter(|it| it.serial == serial && !it.is_ending)
        {
            delegation.is_ending = true;
            self.changes.hold_back();
            self.reads.hold_back();
        }
    }

    fn streak_of(&mut self, action: &Action) -> &mut Streak {
        if action.changes() { &mut self.changes } else { &mut self.reads }
    }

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

    /// Gives the last place in the queue, the last that `call` waits for, and the delegation that it ends.
    fn prepare(&mut self, call: &Call, needs_all: bool) -> (u64, u64, Option<Serial>) {
        let place = if needs_all { self.queue.last } else { self.place_before(call) };
        self.queue.wanted = self.queue.wanted.max(place);
        if matches!(call.action, Action::Sync) {
            self.queue.end_streams();
        }
        if !call.action.changes() {
            return (self.queue.last, place, None);
        }
        (self.under_way, self.sequence) = (self.under_way + 1, self.sequence + 1);
        self.is_overtaken = true;
        let touches_others = matches!(
            call.action,
            Action::Link { .. }
                | Action::Remove { .. }
                | Action::Rename { .. }
                | Action::Copy { .. }
        );
        let delegation = self.delegation.as_mut();
        let ending = delegation.filter(|it| touches_others || it.inodes.contains_key(&call.inode));
        let ending = ending.map(|delegation| {
            delegation.is_ending = true;
            delegation.serial
        });
        if ending.is_some() || (touches_others && !is_predictable(&call.action)) {
            self.changes.interrupt();
        }
        (self.queue.last, place, ending)
    }

    /// The last place in the queue that a call for the leader must not overtake.
    fn place_before(&self, call: &Call) -> u64 {
        let held = self.delegation.as_ref().and_then(|it| it.inodes.get(&call.inode));
        match (&call.action, held) {
            (Action::Sync | Action::SetLock { .. } | Action::Usage, _) => self.queue.last,
            (action, _) if action.changes() => self.queue.last,
            // This mount knows each name that it has changed, and all those of a directory that it has made.
            (Action::Lookup(name), Some(held)) if held.is_unknown(name) => 0,
            (_, held) => held.map_or(0, |held| held.last_queued),
        }
    }
}

impl LeaderLink {
    /// Waits until the leader has what `call` depends on, or with `needs_all` all that came before it. A
    /// change that may touch the delegation ends that first. `None` if the session ends.
    pub async fn make_way(&self, call: &Call, needs_all: bool) -> Option<Departure> {
        if !self.can_delegate() {
            return Some(Departure { serial: None, sent: None });
        }
        let (last, place, ending) = self.ahead.lock().prepare(call, needs_all);
        let is_clear = |ahead: &Ahead| {
            let has_ended = ending.is_none_or(|serial| {
                ahead.delegation.as_ref().is_none_or(|it| it.serial != serial)
            });
            has_ended && (ahead.queue.sent >= place || !Rule::DrainBeforeCall.holds())
        };
        if !is_clear(&self.ahead.lock()) {
            self.ahead.notify();
        }
        self.wait_until(|ahead| {
            let delegation = ahead.delegation.as_ref();
            is_clear(ahead).then(|| Departure {
                serial: delegation.map(|it| (it.serial, it.inodes.contains_key(&call.inode))),
                sent: (ahead.queue.sent < last).then_some(ahead.queue.sent),
            })
        })
        .await
    }

    /// Follows each `make_way`, unless the fate of the call is unknown. Says whether the answer stands: it
    /// may describe an inode of which the leader lacked a change.
    pub fn arrive(&self, call: &Call, departure: Departure, answer: Option<&Answer>) -> bool {
        if !self.can_delegate() {
            return true;
        }
        let mut ahead = self.ahead.lock();
        ahead.under_way -= usize::from(call.action.changes());
        let serial = departure.serial.map(|(serial, _)| serial);
        let mut delegation = ahead.delegation.as_mut().filter(|it| Some(it.serial) == serial);
        if let (
            Action::Lookup(name),
            Some(Answer::Missing { .. }),
            Some((_, true)),
            Some(delegation),
        ) = (&call.action, answer, departure.serial, &mut delegation)
        {
            delegation.note_missing(call.inode, name);
        }
        let (Some(sent), Some(answer), true) =
            (departure.sent, answer, Rule::DrainBeforeCall.holds())
        else {
            return true;
        };
        described(call, answer).into_iter().all(|(attr, _)| {
            delegation.as_ref().is_some_and(|it| {
                it.inodes.get(&attr.inode).is_none_or(|held| held.last_queued <= sent)
            })
        })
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
        if self.settings.durability.covers(&call.action) || matches!(call.action, Action::Sync) {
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
        } else if changes && (ahead.queue.is_backed_up() || !replay.unstable.has_room()) {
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
            (delegation.last_used, delegation.is_ending) = (now, delegation.is_full());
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
