//! `ArrayConfig::electorates`, and the polls that follow from them.

use raid5_core::format::{Poll, Vote};
use raid5_core::protocol::MachineId;

use crate::protocol::{Rule, Volume};
use crate::state::{Phase, Server, World};

/// In place of a machine.
pub const WITNESS: u8 = u8::MAX;

/// A server that comes or goes is one of the volume's `servers`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Admit,
    Dismiss,
    Parity(usize),
    /// The quorums begin to count the machines and the witness, or cease to.
    CountMachines(bool),
}

impl Volume {
    /// Whether `enough` holds in each electorate. If the `rule` is off, one vote too many is counted.
    fn all(
        &self,
        (world, phase): (&World, Phase),
        counts: impl Fn(&Server) -> bool,
        (rule, enough): (Rule, fn(Poll) -> bool),
    ) -> bool {
        let holds_in = |after: bool, forged: Option<usize>| {
            let (without_one, parity, by_machine) = match self.change {
                Some(Change::Admit) => (!after, self.parity, true),
                Some(Change::Dismiss) => (after, self.parity, true),
                Some(Change::Parity(parity)) if after => (false, parity, true),
                Some(Change::CountMachines(in_the_end)) => {
                    (false, self.parity, after == in_the_end)
                }
                _ => (false, self.parity, true),
            };
            let servers = world.servers[..self.servers].iter().enumerate();
            let votes = servers.filter(|(_, it)| !(without_one && it.comes_or_goes));
            let votes = votes.map(|(at, it)| (it.machine, counts(it) || forged == Some(at)));
            let witness =
                votes.clone().find(|(machine, _)| by_machine && *machine == Some(WITNESS));
            let vote = |(machine, agrees): (Option<u8>, bool)| {
                let machine = machine.filter(|_| by_machine).map(|it| MachineId(it.into()));
                Vote { machine, agrees, is_given_up: false }
            };
            let votes = votes.filter(|(machine, _)| *machine != Some(WITNESS)).map(vote);
            enough(Poll::new(parity, votes, witness.map(|(_, agrees)| agrees)))
        };
        let holds_with = |forged| match phase {
            Phase::Before => holds_in(false, forged),
            Phase::Joint if self.holds(Rule::JointQuorum) => {
                holds_in(false, forged) && holds_in(true, forged)
            }
            _ => holds_in(true, forged),
        };
        holds_with(None) || (!self.holds(rule) && (0..self.servers).map(Some).any(holds_with))
    }

    pub fn is_committed_by(
        &self,
        world: &World,
        phase: Phase,
        holds: impl Fn(&Server) -> bool,
    ) -> bool {
        self.all((world, phase), holds, (Rule::RootQuorum, Poll::commits))
    }

    pub fn is_taken_by(
        &self,
        world: &World,
        phase: Phase,
        promises: impl Fn(&Server) -> bool,
    ) -> bool {
        self.all((world, phase), promises, (Rule::TakeoverQuorum, Poll::takes_over))
    }
}
