//! Shares the columns of a stripe out among machines, of which none may have more than `m`.
//!
//! A machine counts as `m` disks, each with a part of the room that its real ones have. Taking the roomiest
//! of those empties all machines as evenly as can be, which leaves the least room unused.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::format::{ArrayConfig, ServerId};
use crate::protocol::MachineId;

#[derive(Clone)]
pub struct Columns {
    /// The most that one machine may have.
    most: usize,
    /// By the server's number. One whose machine is not known has a machine to itself.
    machines: Vec<Result<MachineId, ServerId>>,
}

/// One that a machine can give: the disk that it would be on, and the room behind it.
#[derive(Clone, Copy)]
pub struct Column {
    pub server: ServerId,
    pub room: i64,
}

impl Columns {
    /// `None` if stripes take no notice of machines.
    pub fn of(config: &ArrayConfig) -> Option<Columns> {
        let machine = |id| config.machines.of(id).ok_or(id);
        let machines = || (0..config.members.len() as u16).map(ServerId).map(machine).collect();
        config.spreads().then(|| Columns { most: config.level.parity(), machines: machines() })
    }

    pub fn are_together(&self, one: ServerId, other: ServerId) -> bool {
        self.machines[one.index()] == self.machines[other.index()]
    }

    /// How many of `servers` are on the machine of this one.
    pub fn count_beside(&self, server: ServerId, servers: &[ServerId]) -> usize {
        servers.iter().filter(|other| self.are_together(server, **other)).count()
    }

    pub fn allow(&self, servers: &[ServerId]) -> bool {
        servers.iter().all(|server| self.count_beside(*server, servers) <= self.most)
    }

    /// The servers of each machine, in the order in which they come.
    pub fn by_machine(&self, servers: &[ServerId]) -> impl Iterator<Item = Vec<ServerId>> + use<> {
        let mut machines = BTreeMap::<_, Vec<_>>::new();
        servers
            .iter()
            .for_each(|id| machines.entry(self.machines[id.index()]).or_default().push(*id));
        machines.into_values()
    }

    /// The roomiest first, as `servers` must be too. A disk with less than `useful` room stands only for itself.
    pub fn offered(
        &self,
        servers: &[ServerId],
        room: impl Fn(ServerId) -> i64,
        useful: i64,
    ) -> Vec<Column> {
        let mut columns = Vec::new();
        for disks in self.by_machine(servers) {
            let mut left: i64 =
                disks.iter().map(|id| room(*id)).filter(|room| *room >= useful).sum();
            for (&server, shares) in disks.iter().zip((1..=self.most as i64).rev()) {
                let own = room(server);
                let room = if own >= useful { own.max(left / shares) } else { own };
                columns.push(Column { server, room });
                left -= room;
            }
        }
        columns.sort_by_key(|column| (Reverse(column.room), column.server));
        columns
    }
}
