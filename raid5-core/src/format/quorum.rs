//! Which sets of servers are enough to commit, to take the volume over, and to read the journal.
//!
//! The servers or their `m` change one step at a time, through a root that names the change. Under
//! that root each quorum must hold both before the step and after it. So a mount that knows only
//! one of the two still meets every commit and every takeover of a mount that knows both.

use super::address::ServerId;
use super::config::{ArrayConfig, QuorumChange, Role};
use super::geometry::{root_quorum, takeover_quorum};
use crate::safety::Rule;

/// The servers, perhaps without one, under one `m`.
#[derive(Clone, Copy)]
struct Electorate<'a> {
    config: &'a ArrayConfig,
    without: Option<ServerId>,
    parity: usize,
}

impl Electorate<'_> {
    fn count(self, test: impl Fn(ServerId) -> bool) -> usize {
        self.config.ids().filter(|id| Some(*id) != self.without && test(*id)).count()
    }

    fn size(self) -> usize {
        self.count(|_| true)
    }

    fn takeover_quorum(self) -> usize {
        let lost = self.count(|id| self.config.member(id).uid.is_none());
        takeover_quorum(self.size(), self.parity, lost)
    }
}

impl ArrayConfig {
    fn electorates(&self) -> impl Iterator<Item = Electorate<'_>> {
        let all = Electorate { config: self, without: None, parity: self.quorum_parity.into() };
        let (before, after) = match self.change {
            None => (None, all),
            Some(QuorumChange::Admit(id)) => (Some(Electorate { without: Some(id), ..all }), all),
            Some(QuorumChange::Dismiss(id)) => (Some(all), Electorate { without: Some(id), ..all }),
            Some(QuorumChange::Parity(parity)) => {
                (Some(all), Electorate { parity: parity.into(), ..all })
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
        names_a_member
            && self
                .electorates()
                .all(|it| (1..=2).contains(&it.parity) && it.size() >= 2 * it.parity)
    }

    pub fn is_committed_by(&self, holds: impl Fn(ServerId) -> bool) -> bool {
        self.electorates().all(|it| it.count(&holds) >= root_quorum(it.size(), it.parity))
    }

    pub fn is_taken_by(&self, promises: impl Fn(ServerId) -> bool) -> bool {
        self.electorates().all(|it| it.count(&promises) >= it.takeover_quorum())
    }

    /// How many promises a takeover needs, to tell a user.
    pub fn promises_needed(&self) -> usize {
        self.electorates().map(Electorate::takeover_quorum).max().unwrap_or(0)
    }

    /// Whether these are all but `m` of the servers, so that one of them has each journal record.
    pub fn is_covered_by(&self, answers: impl Fn(ServerId) -> bool) -> bool {
        self.electorates().all(|it| it.count(&answers) + it.parity >= it.size())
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
        }
        self.change = Some(change);
    }

    /// Only once a root that names the change has been committed.
    pub fn end_change(&mut self) {
        match self.change.take() {
            Some(QuorumChange::Dismiss(id)) => self.members[id.index()].remove(),
            Some(QuorumChange::Parity(parity)) => self.quorum_parity = parity,
            Some(QuorumChange::Admit(_)) | None => {}
        }
    }
}
