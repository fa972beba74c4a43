//! `Root::electorates`, and the quorums that follow from them.

use raid5_core::format::{root_quorum, takeover_quorum};

use crate::protocol::{Rule, Volume};
use crate::state::{Phase, Server, World};

/// A server that comes or goes is one of the volume's `servers`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Admit,
    Dismiss,
    Parity(usize),
}

impl Volume {
    /// Whether `enough(count, size, parity)` holds in each electorate.
    fn all(
        &self,
        (world, phase): (&World, Phase),
        counts: impl Fn(&Server) -> bool,
        enough: impl Fn(usize, usize, usize) -> bool,
    ) -> bool {
        let holds_in = |after: bool| {
            let (without_one, parity) = match self.change {
                Some(Change::Admit) => (!after, self.parity),
                Some(Change::Dismiss) => (after, self.parity),
                Some(Change::Parity(parity)) if after => (false, parity),
                _ => (false, self.parity),
            };
            let counted =
                |server: &&Server| !(without_one && server.comes_or_goes) && counts(server);
            let count = world.servers[..self.servers].iter().filter(counted).count();
            enough(count, self.servers - usize::from(without_one), parity)
        };
        match phase {
            Phase::Before => holds_in(false),
            Phase::Joint if self.holds(Rule::JointQuorum) => holds_in(false) && holds_in(true),
            _ => holds_in(true),
        }
    }

    pub fn is_committed_by(
        &self,
        world: &World,
        phase: Phase,
        holds: impl Fn(&Server) -> bool,
    ) -> bool {
        let short = usize::from(!self.holds(Rule::RootQuorum));
        self.all((world, phase), holds, |count, size, m| count + short >= root_quorum(size, m))
    }

    pub fn is_taken_by(
        &self,
        world: &World,
        phase: Phase,
        promises: impl Fn(&Server) -> bool,
    ) -> bool {
        let short = usize::from(!self.holds(Rule::TakeoverQuorum));
        self.all((world, phase), promises, |count, size, m| {
            count + short >= takeover_quorum(size, m, 0)
        })
    }
}
