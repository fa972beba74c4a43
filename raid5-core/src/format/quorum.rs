//! Which sets of servers are enough to commit, to take the volume over, and to read the journal.
//!
//! The servers, their `m` or their machines change one step at a time, through a root that names the change. Under
//! that root each quorum must hold both before the step and after it. So a mount that knows only
//! one of the two still meets every commit and every takeover of a mount that knows both.

use super::address::ServerId;
use super::config::{ArrayConfig, QuorumChange, Role};
use super::machines::Domains;
use super::poll::{Group, Poll, Vote};
use crate::safety::Rule;

/// The servers, perhaps without one, under one `m` and one view of their machines.
#[derive(Clone, Copy)]
struct Electorate<'a> {
    config: &'a ArrayConfig,
    without: Option<ServerId>,
    parity: usize,
    domains: &'a Domains,
}

impl Domains {
    fn group(&self, servers: impl Iterator<Item = ServerId>) -> Group {
        servers.map(|id| self.machines.get(&id).copied()).collect()
    }
}

impl Electorate<'_> {
    fn ids(self) -> impl Iterator<Item = ServerId> {
        self.config.ids().filter(move |id| Some(*id) != self.without)
    }

    fn poll(self, agrees: impl Fn(ServerId) -> bool) -> Poll {
        let vote = |id| Vote {
            machine: self.domains.machines.get(&id).copied(),
            agrees: agrees(id),
            is_given_up: self.config.member(id).uid.is_none(),
        };
        Poll::new(self.parity, self.ids().map(vote), self.domains.witness.map(&agrees))
    }
}

impl ArrayConfig {
    fn electorates(&self) -> impl Iterator<Item = Electorate<'_>> {
        let (parity, domains) = (self.quorum_parity.into(), &self.machines.counted);
        let all = Electorate { config: self, without: None, parity, domains };
        let (before, after) = match self.change {
            None => (None, all),
            Some(QuorumChange::Admit(id)) => (Some(Electorate { without: Some(id), ..all }), all),
            Some(QuorumChange::Dismiss(id)) => (Some(all), Electorate { without: Some(id), ..all }),
            Some(QuorumChange::Parity(parity)) => {
                (Some(all), Electorate { parity: parity.into(), ..all })
            }
            Some(QuorumChange::Domains) => {
                (Some(all), Electorate { domains: &self.machines.next, ..all })
            }
        };
        before.filter(|_| Rule::JointQuorum.holds()).into_iter().chain([after])
    }

    pub(crate) fn has_sound_quorums(&self) -> bool {
        let role = |id: ServerId| self.members.get(id.index()).map(|member| member.role);
        let names_a_member = match self.change {
            Some(QuorumChange::Admit(id)) => matches!(role(id), Some(Role::Active | Role::Leaving)),
            Some(QuorumChange::Dismiss(id)) => role(id) == Some(Role::Leaving),
            _ => true,
        };
        let is_witness = |id| role(id) == Some(Role::Witness);
        let is_sound = |it: Electorate| {
            (1..=2).contains(&it.parity)
                && it.ids().count() >= 2 * it.parity
                && !it.domains.group(it.ids()).is_tolerated(it.parity)
                && it.domains.witness.is_none_or(is_witness)
        };
        names_a_member
            && self.machines.witness.is_none_or(is_witness)
            && self.electorates().all(is_sound)
    }

    /// The witness, if any quorum counts it.
    pub fn voting_witness(&self) -> Option<ServerId> {
        self.electorates().find_map(|it| it.domains.witness)
    }

    /// Those whose promises and roots count.
    pub fn voters(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        self.ids().chain(self.voting_witness())
    }

    pub fn is_committed_by(&self, holds: impl Fn(ServerId) -> bool) -> bool {
        self.electorates().all(|it| it.poll(&holds).commits())
    }

    pub fn is_taken_by(&self, promises: impl Fn(ServerId) -> bool) -> bool {
        self.electorates().all(|it| it.poll(&promises).takes_over())
    }

    /// Whether one of these has each journal record.
    pub fn is_covered_by(&self, answers: impl Fn(ServerId) -> bool) -> bool {
        self.electorates().all(|it| it.poll(&answers).covers())
    }

    /// Whether the quorums and new zones can do without these servers, with room for so many single failures.
    pub fn tolerates(&self, lost: impl Iterator<Item = ServerId> + Clone, parity: usize) -> bool {
        lost.clone().count() <= parity
            || (self.electorates().all(|it| it.domains.group(lost.clone()).is_tolerated(parity))
                && self.spreads())
    }

    /// Whether the loss of one machine, as any quorum counts it, takes over `parity` of these servers.
    pub fn crowds(&self, servers: &[ServerId], parity: usize) -> bool {
        self.electorates().any(|it| {
            let machines = || servers.iter().filter_map(|id| it.domains.machines.get(id));
            machines().any(|own| machines().filter(|other| *other == own).count() > parity)
        })
    }

    /// In how many views these holders of a record are lost together: those of the quorums, and the one
    /// that they will have. A record needs this to be 0.
    pub fn lost_together(&self, holders: &[ServerId]) -> usize {
        let counted = self.electorates().map(|it| it.domains.group(holders.iter().copied()));
        let due = self.spreads().then(|| holders.iter().map(|id| self.machines.of(*id)).collect());
        counted.chain(due).filter(|group| group.is_tolerated(0)).count()
    }

    /// Enough for the `m` of now, and for the one that the level will bring.
    pub fn journal_copies(&self) -> usize {
        self.electorates().map(|it| it.parity).fold(self.level.parity(), usize::max) + 1
    }

    /// A takeover looks for no record on a newcomer until a committed root has admitted it.
    pub fn takes_records(&self, id: ServerId) -> bool {
        self.member(id).role == Role::Active
            && (self.change != Some(QuorumChange::Admit(id)) || !Rule::AdmitBeforeRecords.holds())
    }

    pub fn begin_change(&mut self, change: QuorumChange) {
        if let QuorumChange::Admit(id) = change {
            self.members[id.index()].role = Role::Active;
            let machine =
                self.machines.of(id).filter(|_| !self.machines.counted.machines.is_empty());
            self.machines.counted.machines.extend(machine.map(|machine| (id, machine)));
        } else if change == QuorumChange::Domains {
            self.machines.next = self.due_domains();
        }
        self.change = Some(change);
    }

    /// Only once a root that names the change has been committed.
    pub fn end_change(&mut self) {
        match self.change.take() {
            Some(QuorumChange::Dismiss(id)) => self.remove(id),
            Some(QuorumChange::Domains) => {
                self.machines.counted = std::mem::take(&mut self.machines.next)
            }
            Some(QuorumChange::Parity(parity)) => self.quorum_parity = parity,
            Some(QuorumChange::Admit(_)) | None => {}
        }
    }
}
