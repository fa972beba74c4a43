//! Checks that no kernel caches a value past a change of it, whatever the delays and failovers.
//!
//! One mount reads an inode's attributes through its kernel's cache, and another changes them. Time
//! passes in ticks, and every deadline is a count of the ticks that are left. A message may take any
//! time, but for the step from a daemon to its kernel, which takes at most `REPLY`.

use stateright::{Checker, Model, Property};

const LEASE: u8 = 3;
const REPLY: u8 = 1;
const AFTER_CHANGE: u8 = LEASE + 1;
const CHANGES: u8 = 2;
const NEVER_STALE: &str = "no cache outlasts a change";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    AwaitLeases,
    NoLeaseUnderAClaim,
    NoLeaseJustAfterAChange,
    AwaitOldLeases,
    CountFromTheCall,
    AllowForTheKernel,
}

struct Leases(Option<Rule>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Read {
    #[default]
    Idle,
    Sent,
    /// The leader has read the value, so many ticks after the call arrived.
    Served {
        value: u8,
        age: u8,
    },
    Granted {
        value: u8,
    },
    Replied {
        value: u8,
        lifetime: u8,
        delay: u8,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    value: u8,
    read: Read,
    /// Of the lease, as the reader counts it from its call.
    own_count: u8,
    /// A value, and its lifetime.
    cached: Option<(u8, u8)>,
    /// The rest is the leader's.
    lease: u8,
    old_leases: u8,
    busy: u8,
    /// How long a change that has claimed the inode still waits.
    claim: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Tick,
    Read,
    Change,
    Failover,
}

impl Leases {
    fn holds(&self, rule: Rule) -> bool {
        self.0 != Some(rule)
    }

    fn tick(mut state: State) -> Option<State> {
        match &mut state.read {
            Read::Replied { delay: REPLY, .. } => return None,
            Read::Replied { delay, .. } => *delay += 1,
            Read::Served { age, .. } => *age = (*age + 1).min(LEASE + REPLY),
            _ => {}
        }
        let counts =
            [&mut state.own_count, &mut state.lease, &mut state.old_leases, &mut state.busy];
        for left in counts
            .into_iter()
            .chain(&mut state.claim)
            .chain(state.cached.as_mut().map(|it| &mut it.1))
        {
            *left = left.saturating_sub(1);
        }
        state.cached.take_if(|(_, lifetime)| *lifetime == 0);
        Some(state)
    }

    fn read(&self, mut state: State) -> State {
        state.read = match state.read {
            Read::Idle => {
                state.own_count = LEASE;
                Read::Sent
            }
            Read::Sent => Read::Served { value: state.value, age: 0 },
            Read::Served { .. }
                if state.claim.is_some() && self.holds(Rule::NoLeaseUnderAClaim) =>
            {
                Read::Idle
            }
            Read::Served { .. } if state.busy > 0 && self.holds(Rule::NoLeaseJustAfterAChange) => {
                Read::Idle
            }
            Read::Served { value, age } => {
                let time = LEASE + if self.holds(Rule::AllowForTheKernel) { REPLY } else { 0 };
                state.lease = state.lease.max(time.saturating_sub(age));
                Read::Granted { value }
            }
            Read::Granted { value } => {
                let lifetime =
                    if self.holds(Rule::CountFromTheCall) { state.own_count } else { LEASE };
                Read::Replied { value, lifetime, delay: 0 }
            }
            Read::Replied { value, lifetime, .. } => {
                state.cached = (lifetime > 0).then_some((value, lifetime));
                Read::Idle
            }
        };
        state
    }

    fn change(&self, state: State) -> Option<State> {
        match state.claim {
            None if state.value < CHANGES => {
                let lease = if self.holds(Rule::AwaitLeases) { state.lease } else { 0 };
                Some(State { claim: Some(lease.max(state.old_leases)), ..state })
            }
            Some(0) => {
                Some(State { value: state.value + 1, claim: None, busy: AFTER_CHANGE, ..state })
            }
            _ => None,
        }
    }

    /// An answer that is on its way still arrives.
    fn fail_over(&self, state: State) -> State {
        let read = if let Read::Served { .. } = state.read { Read::Idle } else { state.read };
        let old_leases = if self.holds(Rule::AwaitOldLeases) { LEASE + REPLY } else { 0 };
        State { read, old_leases, lease: 0, busy: 0, claim: None, ..state }
    }
}

impl Model for Leases {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        steps.extend([Step::Tick, Step::Read, Step::Change, Step::Failover]);
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        match step {
            Step::Tick => Leases::tick(*state),
            Step::Read => Some(self.read(*state)),
            Step::Change => self.change(*state),
            Step::Failover => Some(self.fail_over(*state)),
        }
    }

    fn properties(&self) -> Vec<Property<Leases>> {
        vec![
            Property::always(NEVER_STALE, |_, state: &State| {
                state.cached.is_none_or(|(value, _)| value == state.value)
            }),
            Property::sometimes("the last value is cached", |_, state: &State| {
                state.cached.is_some_and(|(value, _)| value == CHANGES)
            }),
        ]
    }
}

#[test]
fn no_cache_outlasts_a_change() {
    Leases(None).checker().spawn_bfs().join().assert_properties();
}

#[test]
fn each_rule_is_needed() {
    use Rule::*;
    for rule in [
        AwaitLeases,
        NoLeaseUnderAClaim,
        NoLeaseJustAfterAChange,
        AwaitOldLeases,
        CountFromTheCall,
        AllowForTheKernel,
    ] {
        let checker = Leases(Some(rule)).checker().spawn_bfs().join();
        assert!(checker.discovery(NEVER_STALE).is_some(), "nothing misses {rule:?}");
    }
}
