//! Keeps the calls that go to the leader in step with what this mount has done under a delegation.

use std::time::Duration;

use tokio::time::Instant;

use super::delegation::Delegation;
use super::link::LeaderLink;
use super::prediction::is_predictable;
use super::queue::Queue;
use super::streak::Streak;
use crate::safety::Rule;
use crate::servers::SuspendWatch;
use crate::share::wire::{Action, Answer, Call, Serial, described};

/// A delegation is used for so long after a request that the leader has answered was sent. The leader
/// takes it away only after a silence that is several times as long.
const VALID_TIME: Duration = Duration::from_millis(750);

/// How far this mount is ahead of the leader, in one session.
#[derive(Default)]
pub struct Ahead {
    pub delegation: Option<Delegation>,
    pub queue: Queue,
    pub no_streams_until: Option<Instant>,
    pub serial: Serial,
    /// No change of this mount has a higher sequence number, but for those under way.
    pub sequence: u64,
    /// When the last request that the leader has answered was sent.
    answered: Option<Instant>,
    suspends: SuspendWatch,
    changes: Streak,
    reads: Streak,
    pub is_asking: bool,
    /// A change has gone to the leader since the last request for inodes did.
    pub is_overtaken: bool,
    /// How many changes are on their way as calls.
    pub under_way: usize,
}

/// How things stood when a call was sent.
pub struct Departure {
    /// Of the delegation, with whether that had the call's inode.
    serial: Option<(Serial, bool)>,
    /// The last place in the queue that the leader had, unless it had all that came before the call.
    sent: Option<u64>,
}

impl Ahead {
    pub fn note_answered(&mut self, sent: Instant) {
        self.answered = self.answered.max(Some(sent));
    }

    pub fn is_valid(&mut self, now: Instant) -> bool {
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

    pub fn streak_of(&mut self, action: &Action) -> &mut Streak {
        if action.changes() { &mut self.changes } else { &mut self.reads }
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
