//! Checks that a mount that works ahead under a delegation never disagrees with another mount, whatever
//! the delays, reconnections and failovers.
//!
//! One inode counts the changes of its holder. Another mount makes calls that read it and change it. Time
//! passes in ticks, and every deadline is a count of the ticks that are left. Any message may take any time.

use stateright::{Checker, Model, Property};

/// How long the holder trusts an answer of the leader, and how long the leader bears its silence.
const VALID: u8 = 2;
const SILENCE: u8 = 3;
const CHANGES: u8 = 3;
const NEVER_STALE: &str = "a call sees all that has returned, unless its mount is absent";
const NEVER_LOST: &str = "what another mount has seen stays";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    Recall,
    SendBeforeReturn,
    KeepUntilReady,
    AwaitMounts,
    Replay,
    SyncBeforeAnswer,
    StopWhenUnanswered,
    CountFromThePing,
}

struct Delegations(Option<Rule>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Session {
    #[default]
    Ready,
    /// The leader has ended it, or is gone. The holder may not know.
    Ended,
    Replaying,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    /// The holder's: the changes that have returned, whether it has the inode, and for how long it may use it.
    made: u8,
    holds: bool,
    valid: u8,
    /// Whether the leader has answered it, and what is left of `VALID` since it was sent.
    ping: Option<(bool, u8)>,
    session: Session,
    /// The leader's.
    value: u8,
    durable: u8,
    is_delegated: bool,
    is_awaited: bool,
    is_absent: bool,
    silence: u8,
    /// The other mount's: the most that it has seen, and whether it has made a change that the holder lacks.
    seen: u8,
    has_changed: bool,
    was_stale: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Tick,
    Ping,
    Delegate,
    Work,
    Send,
    Return,
    Rejoin,
    Dismiss,
    Failover,
    OtherCall,
}

impl Delegations {
    fn holds(&self, rule: Rule) -> bool {
        self.0 != Some(rule)
    }

    fn ping(&self, state: &mut State) {
        state.ping = match state.ping {
            None => Some((false, VALID)),
            Some((false, left)) if state.session == Session::Ready => {
                state.silence = SILENCE;
                Some((true, left))
            }
            Some((false, _)) => None,
            Some((true, left)) => {
                state.valid = if self.holds(Rule::CountFromThePing) { left } else { VALID };
                None
            }
        };
    }

    /// A holder may drop its link at any time. It stops working ahead before it joins again.
    fn rejoin(&self, state: &mut State) {
        state.silence = SILENCE;
        if state.session != Session::Replaying {
            (state.session, state.holds, state.valid, state.ping) =
                (Session::Replaying, false, 0, None);
            state.is_delegated &= self.holds(Rule::KeepUntilReady);
            return;
        }
        if state.is_absent && state.has_changed {
            // Its changes are refused, and it reports that.
            state.made = state.value;
        } else if self.holds(Rule::Replay) {
            state.value = state.made;
        }
        (state.session, state.durable) = (Session::Ready, state.value);
        (state.is_delegated, state.is_awaited, state.is_absent) = (false, false, false);
    }

    fn other_call(&self, state: &mut State) {
        if self.holds(Rule::SyncBeforeAnswer) {
            state.durable = state.value;
        }
        state.was_stale |= state.value < state.made && !state.is_absent;
        (state.seen, state.has_changed) = (state.seen.max(state.value), true);
    }
}

impl Model for Delegations {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State { silence: SILENCE, ..State::default() }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        let is_ready = state.session == Session::Ready;
        let is_valid = state.valid > 0 || !self.holds(Rule::StopWhenUnanswered);
        let is_sent = state.value == state.made || !self.holds(Rule::SendBeforeReturn);
        let is_held_up = (state.is_delegated && self.holds(Rule::Recall))
            || (state.is_awaited && self.holds(Rule::AwaitMounts));
        let possible = [
            (Step::Tick, true),
            (Step::Ping, state.session != Session::Replaying),
            (Step::Delegate, is_ready && !state.holds),
            (Step::Work, state.holds && is_valid && state.made < CHANGES),
            (Step::Send, is_ready && state.holds),
            (Step::Return, is_ready && state.holds && is_sent),
            (Step::Rejoin, true),
            (Step::Dismiss, state.silence == 0),
            (Step::Failover, true),
            (Step::OtherCall, !is_held_up),
        ];
        steps.extend(
            possible.into_iter().filter_map(|(step, is_possible)| is_possible.then_some(step)),
        );
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = *state;
        match step {
            Step::Tick => {
                let counts = [&mut next.valid, &mut next.silence].into_iter();
                counts
                    .chain(next.ping.as_mut().map(|it| &mut it.1))
                    .for_each(|left| *left = left.saturating_sub(1));
            }
            Step::Ping => self.ping(&mut next),
            Step::Delegate => {
                (next.holds, next.is_delegated, next.has_changed) = (true, true, false)
            }
            Step::Work => {
                (next.made, next.was_stale) = (state.made + 1, state.was_stale || state.has_changed)
            }
            Step::Send => next.value = state.made,
            Step::Return => (next.holds, next.is_delegated) = (false, false),
            Step::Rejoin => self.rejoin(&mut next),
            Step::Dismiss => {
                (next.session, next.durable, next.is_absent) = (Session::Ended, state.value, true);
                (next.is_delegated, next.is_awaited) = (false, false);
            }
            Step::Failover => {
                (next.session, next.value, next.silence) = (Session::Ended, state.durable, SILENCE);
                (next.is_delegated, next.is_awaited) = (false, !state.is_absent);
            }
            Step::OtherCall => self.other_call(&mut next),
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Delegations>> {
        vec![
            Property::always(NEVER_STALE, |_, state: &State| !state.was_stale),
            Property::always(NEVER_LOST, |_, state: &State| state.seen <= state.value),
            Property::sometimes("the last change is seen", |_, state: &State| {
                state.seen == CHANGES
            }),
        ]
    }
}

#[test]
fn holder_and_other_mount_never_disagree() {
    Delegations(None).checker().spawn_bfs().join().assert_properties();
}

#[test]
fn each_rule_is_needed() {
    use Rule::*;
    for rule in [
        Recall,
        SendBeforeReturn,
        KeepUntilReady,
        AwaitMounts,
        Replay,
        SyncBeforeAnswer,
        StopWhenUnanswered,
        CountFromThePing,
    ] {
        let checker = Delegations(Some(rule)).checker().spawn_bfs().join();
        let property = if rule == SyncBeforeAnswer { NEVER_LOST } else { NEVER_STALE };
        assert!(checker.discovery(property).is_some(), "nothing misses {rule:?}");
    }
}
