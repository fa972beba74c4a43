//! The one rule for what a volume can lose, and the quorums that follow from it.
//!
//! A set of servers is **tolerated** if it has at most `m` of them, or if all are on one machine. A set that
//! is not tolerated meets every set whose absentees are. Where the servers split into two tolerated halves,
//! the half with the witness wins. With no witness either half may commit, and neither may take over.

use crate::protocol::MachineId;

/// What one server that holds data says.
#[derive(Clone, Copy)]
pub struct Vote {
    /// `None` if it is lost only by itself.
    pub machine: Option<MachineId>,
    pub agrees: bool,
    /// The operator has said that it will never vote again.
    pub is_given_up: bool,
}

/// As much of a set of servers as the rule needs.
#[derive(Clone, Copy, Default)]
pub struct Group {
    count: usize,
    /// The one that has them all.
    machine: Option<MachineId>,
}

#[derive(Clone, Copy)]
pub struct Poll {
    parity: usize,
    agreeing: Group,
    others: Group,
    /// Those whose votes no rival can have.
    denied_to_rivals: Group,
    /// Whether it agrees, if there is one.
    witness: Option<bool>,
}

impl Group {
    fn with(self, machine: Option<MachineId>) -> Group {
        let machine = machine.filter(|_| self.count == 0 || self.machine == machine);
        Group { count: self.count + 1, machine }
    }

    pub fn is_tolerated(self, parity: usize) -> bool {
        self.count <= parity || self.machine.is_some()
    }
}

impl FromIterator<Option<MachineId>> for Group {
    fn from_iter<I: IntoIterator<Item = Option<MachineId>>>(machines: I) -> Group {
        machines.into_iter().fold(Group::default(), Group::with)
    }
}

impl Poll {
    pub fn new(parity: usize, votes: impl Iterator<Item = Vote>, witness: Option<bool>) -> Poll {
        let [mut agreeing, mut others, mut denied_to_rivals] = [Group::default(); 3];
        for Vote { machine, agrees, is_given_up } in votes {
            let side = if agrees && !is_given_up { &mut agreeing } else { &mut others };
            *side = side.with(machine);
            if agrees || is_given_up {
                denied_to_rivals = denied_to_rivals.with(machine);
            }
        }
        Poll { parity, agreeing, others, denied_to_rivals, witness }
    }

    /// Whether those that agree include a holder of each record of the journal.
    pub fn covers(self) -> bool {
        self.others.is_tolerated(self.parity)
    }

    /// Whether their promises let a mount take the volume.
    pub fn takes_over(self) -> bool {
        self.covers()
            && (!self.denied_to_rivals.is_tolerated(self.parity) || self.witness == Some(true))
    }

    /// Whether a root that they hold counts.
    pub fn commits(self) -> bool {
        !self.agreeing.is_tolerated(self.parity)
            || (self.covers() && self.witness.is_none())
            || self.takes_over()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sets are bits. The one after the last server's is the witness's.
    #[derive(Debug)]
    struct Voters {
        machines: Vec<u64>,
        parity: usize,
        has_witness: bool,
        given_up: usize,
    }

    impl Voters {
        fn poll(&self, set: usize) -> Poll {
            let vote = |(at, machine): (usize, &u64)| Vote {
                machine: Some(MachineId(*machine)),
                agrees: set >> at & 1 == 1,
                is_given_up: self.given_up >> at & 1 == 1,
            };
            let witness = self.has_witness.then_some(set >> self.machines.len() & 1 == 1);
            Poll::new(self.parity, self.machines.iter().enumerate().map(vote), witness)
        }

        fn all(&self) -> usize {
            (1 << (self.machines.len() + usize::from(self.has_witness))) - 1
        }
    }

    /// Each way to put so many servers on machines, of which none has more than `most`.
    fn layouts(servers: usize, most: usize) -> Vec<Vec<u64>> {
        let with = |first: usize| {
            let rest = layouts(servers - first, first).into_iter();
            rest.map(move |rest| [rest, vec![servers as u64; first]].concat())
        };
        if servers == 0 {
            vec![Vec::new()]
        } else {
            (1..=most.min(servers)).flat_map(with).collect()
        }
    }

    #[test]
    fn every_takeover_meets_every_commit_and_every_other_takeover() {
        for (parity, servers) in [1, 2].into_iter().flat_map(|m| (2 * m..=8).map(move |n| (m, n))) {
            for machines in layouts(servers, servers - 1) {
                let sides = [0, 1, 3, 1 << (servers - 1)].map(|lost| [(false, lost), (true, lost)]);
                for (has_witness, given_up) in sides.concat() {
                    let voters =
                        Voters { machines: machines.clone(), parity, has_witness, given_up };
                    let living = voters.all() & !given_up;
                    for set in (0..=living).filter(|set| set & given_up == 0) {
                        // More votes never do harm, so the rival may as well have all the others.
                        let (own, rival) = (voters.poll(set), voters.poll(living & !set));
                        assert!(!(own.takes_over() && rival.commits()), "{voters:?} {set:b}");
                        assert!(!own.takes_over() || own.commits(), "{voters:?} {set:b}");
                    }
                }
            }
        }
    }

    #[test]
    fn servers_on_machines_of_their_own_have_the_quorums_of_format_1() {
        for (parity, servers) in [1, 2].into_iter().flat_map(|m| (2 * m..=16).map(move |n| (m, n)))
        {
            for (count, lost) in
                (0..=servers).flat_map(|n| (0..=servers - n).map(move |lost| (n, lost)))
            {
                let (machines, given_up) =
                    ((0..servers as u64).collect(), ((1 << lost) - 1) << count);
                let poll = Voters { machines, parity, has_witness: false, given_up }
                    .poll((1 << count) - 1);
                assert_eq!(poll.commits(), count >= (parity + 1).min(servers - parity));
                assert_eq!(
                    poll.takes_over(),
                    count >= (servers - parity).max((servers - lost) / 2 + 1)
                );
                assert_eq!(poll.covers(), count + parity >= servers);
            }
        }
    }

    #[test]
    fn two_machines_fail_over_only_with_a_witness() {
        let with = |has_witness| Voters {
            machines: vec![0, 0, 1, 1],
            parity: 1,
            has_witness,
            given_up: 0,
        };
        assert!(with(false).poll(0b0011).commits() && !with(false).poll(0b0011).takes_over());
        let alone = Voters { given_up: 0b1100, ..with(true) };
        assert!(alone.poll(0b0_0011).commits() && !alone.poll(0b1_1100).takes_over());
        assert!(with(true).poll(0b1_0011).takes_over() && !with(true).poll(0b0_0011).commits());
        assert!(
            with(true).poll(0b0_0111).takes_over(),
            "one disk may fail while the witness is away"
        );
    }
}
