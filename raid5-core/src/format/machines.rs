//! Which machines a volume's servers are on, and how that limits its stripes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::address::ServerId;
use super::config::{ArrayConfig, Role};
use crate::protocol::{Machine, MachineId, split_disk};

/// What a volume is laid out to lose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Survive {
    #[default]
    Disk,
    Machine,
}

/// The machines as quorums count them. Like the members, they change only by a joint step.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Domains {
    /// A server that is not here is lost only by itself.
    pub machines: BTreeMap<ServerId, MachineId>,
    pub witness: Option<ServerId>,
}

/// Without the feature `machines`, only `reported` has anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Machines {
    pub survive: Survive,
    /// Where each server was when it was last whole. Zones are placed by this.
    pub reported: BTreeMap<ServerId, Machine>,
    /// The one that quorums are to count.
    pub witness: Option<ServerId>,
    pub counted: Domains,
    /// What a `QuorumChange::Domains` leads to.
    pub next: Domains,
}

impl Machines {
    pub fn of(&self, id: ServerId) -> Option<MachineId> {
        Some(self.reported.get(&id)?.id)
    }

    pub fn forget(&mut self, id: ServerId) {
        self.reported.remove(&id);
        self.counted.machines.remove(&id);
    }
}

impl ArrayConfig {
    /// The widest stripe in which no machine has more than `m` columns.
    pub fn spread_width(&self) -> usize {
        let mut counts = BTreeMap::<_, usize>::new();
        for id in self.in_roles(&[Role::Active]) {
            *counts.entry(self.machines.of(id).ok_or(id)).or_default() += 1;
        }
        counts.into_values().map(|count| count.min(self.level.parity())).sum()
    }

    /// Whether zones are to survive a machine, and can.
    pub fn spreads(&self) -> bool {
        self.machines.survive == Survive::Machine && self.spread_width() > self.level.parity()
    }

    /// What the quorums should count by.
    pub fn due_domains(&self) -> Domains {
        let (spreads, machines) = (self.spreads(), &self.machines);
        let known = self.ids().filter(|_| spreads).filter_map(|id| Some((id, machines.of(id)?)));
        Domains { machines: known.collect(), witness: machines.witness }
    }

    /// For each server that is listed, a name that it shares with the others of its machine. A server that
    /// has not said goes by the host in its address.
    pub fn machine_names(&self) -> BTreeMap<ServerId, String> {
        let reported = &self.machines.reported;
        let host = |id: ServerId| match &self.member(id).address {
            local if local.starts_with('/') => "localhost",
            address => {
                let address = split_disk(address).0;
                address.rsplit_once(':').map_or(address, |(host, _)| host)
            }
        };
        let machine = |id| {
            let neighbour = || {
                self.listed().filter(|it| host(*it) == host(id)).find_map(|it| reported.get(&it))
            };
            let known = reported.get(&id).or_else(neighbour).cloned();
            known.unwrap_or_else(|| Machine::new(host(id), host(id)))
        };
        let all = BTreeMap::from_iter(self.listed().map(|id| (id, machine(id))));
        let name = |own: &Machine| {
            // The first of a machine's servers has the say, should their names differ.
            let name = all.values().find(|it| it.id == own.id).unwrap_or(own).name();
            let is_shared = all.values().any(|it| it.name() == name && it.id != own.id);
            if is_shared { format!("{name}-{:04x}", own.id.0 as u16) } else { name.to_owned() }
        };
        all.iter().map(|(id, machine)| (*id, name(machine))).collect()
    }
}
