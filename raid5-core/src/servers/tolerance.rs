//! Whether the volume can go on without some servers, by the rule of its root and by the zones that it has.

use std::collections::BTreeSet;

use super::state::ServerSetState;
use crate::format::{Layout, Role, ServerId, Survive};
use crate::protocol::MachineId;

/// The sets of servers that zones lie on, each with how many of them a write can do without.
#[derive(Default)]
pub struct ZoneSets {
    all: BTreeSet<(Vec<ServerId>, usize)>,
    least_parity: Option<usize>,
    /// Those that have too many servers on one machine. They are yet to move.
    crowded: Vec<(Vec<ServerId>, usize)>,
}

impl ServerSetState {
    /// Takes in the whole zone table.
    pub fn set_zones<'a>(&mut self, layouts: impl Iterator<Item = &'a Layout>) {
        self.zone_sets = ZoneSets::default();
        layouts.for_each(|layout| self.add_zone(layout));
    }

    pub fn add_zone(&mut self, layout: &Layout) {
        let (sets, parity) = (&mut self.zone_sets, layout.tolerance());
        sets.least_parity = Some(sets.least_parity.map_or(parity, |least| least.min(parity)));
        if sets.all.insert((layout.servers.clone(), parity))
            && self.proposed.crowds(&layout.servers, parity)
        {
            sets.crowded.push((layout.servers.clone(), parity));
        }
    }

    pub(super) fn find_crowded_zones(&mut self) {
        let crowded = self
            .zone_sets
            .all
            .iter()
            .filter(|(servers, parity)| self.proposed.crowds(servers, *parity));
        self.zone_sets.crowded = crowded.cloned().collect();
    }

    /// Whether the server has a zone in which those that may miss a write, with it and others that are new in
    /// their places, make a whole stripe.
    pub(super) fn has_narrow_zones(&self, id: ServerId) -> bool {
        let is_new = |it: &&ServerId| **it == id || self.predecessor(**it).is_some();
        self.zone_sets.all.iter().any(|(servers, parity)| {
            servers.contains(&id)
                && servers.len() <= 2 * parity + servers.iter().filter(is_new).count()
        })
    }

    /// How many servers can fail, wherever they are: `m`.
    pub fn parity(&self) -> usize {
        let (config, of_zones) =
            (&self.proposed, self.zone_sets.least_parity.unwrap_or(usize::MAX));
        of_zones.min(config.level.parity()).min(config.quorum_parity.into())
    }

    /// Whether every stripe can be read and written without these servers.
    pub fn can_lose(&self, is_lost: impl Fn(ServerId) -> bool) -> bool {
        let is_whole = |(servers, parity): &(Vec<ServerId>, usize)| {
            servers.iter().filter(|id| is_lost(**id)).count() <= *parity
        };
        self.proposed.tolerates(self.proposed.ids().filter(|id| is_lost(*id)), self.parity())
            && self.zone_sets.crowded.iter().all(is_whole)
    }

    /// Whether the server counts among those that are lost.
    pub fn has_failed(&self, id: ServerId) -> bool {
        !self.is_connected(id) || (self.member(id).is_marked() && !self.is_covered(id))
    }

    /// Whether parity would still cover every failure if `also` failed too.
    pub fn parity_covers(&self, also: &[ServerId]) -> bool {
        self.can_lose(|id| self.has_failed(id) || also.contains(&id))
    }

    /// Whether a root could count without the witness, should that be away or among `also`.
    pub fn has_root_quorum(&self, also: &[ServerId]) -> bool {
        self.proposed.voting_witness().is_none()
            || self.proposed.is_committed_by(|id| self.is_connected(id) && !also.contains(&id))
    }

    /// The machine that the server is really on, while the volume still counts it with another.
    pub fn new_machine(&self, id: ServerId) -> Option<MachineId> {
        let named = self.link(id).machine.as_ref().filter(|_| self.is_connected(id))?.id;
        self.proposed.machines.of(id).is_some_and(|known| known != named).then_some(named)
    }

    /// Records the machine that the server has named. If that is another than before, it waits until the
    /// server is whole: what it lacks so far was lost together with its old machine.
    pub(super) fn follow_machine(&mut self, id: ServerId) {
        let (named, known) =
            (self.links[id.index()].machine.as_ref(), self.proposed.machines.reported.get(&id));
        let Some(named) =
            named.filter(|named| known != Some(named) && self.is_connected(id)).cloned()
        else {
            return;
        };
        let (has_moved, member) =
            (known.is_some_and(|known| known.id != named.id), self.member(id));
        if has_moved && member.is_marked() {
            return;
        }
        let is_placed = member.role == Role::Active || member.role == Role::Leaving;
        let must_follow = is_placed
            && self.proposed.machines.survive == Survive::Machine
            && self.proposed.machines.of(id) != Some(named.id);
        if has_moved {
            log::info!("{} is on the machine {} now", self.name(id), named.name());
        }
        self.proposed.machines.reported.insert(id, named);
        if must_follow {
            self.revision.machines += 1;
            self.begin_reshape(|_| {});
        }
    }
}
