//! The operator's changes to the servers and the level: one a spell, which is often taken back.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::format::{Level, ServerId, Survive};
use raid5_core::fs::Fs;
use raid5_core::maintenance::{Health, Maintenance, ServerHealth, ServerState};

use super::world::{World, machine};

/// Machines beyond those that a volume is created on.
pub const BLANKS: usize = 2;
/// What a spell may write after a shrink was found to fit.
const MARGIN: u64 = 3 << 20;

#[derive(Clone, Copy, Debug)]
enum ReshapeRequest {
    Add { machine: usize, spare: bool },
    Remove(ServerId),
    Reshape(Level, u8),
    Replace { id: ServerId, machine: usize },
    Survive(Survive),
    AddWitness { machine: usize },
}

/// What holds throughout one spell, however far its order gets.
#[derive(Clone, Debug, Default)]
pub struct Outlook {
    order: Option<ReshapeRequest>,
    /// The order will be followed by its opposite.
    regrets: bool,
    /// The machines that are in the volume, or may come to be.
    pub machines: Vec<usize>,
    /// The machine and the number of each server as the spell began.
    places: Vec<(usize, ServerId)>,
    pub spare: Option<usize>,
    /// The machines of a server that is to be replaced, and of its successor.
    pub replacement: Option<[usize; 2]>,
    pub fewest_servers: usize,
    pub least_parity: usize,
    /// Any one host may be lost with all its disks.
    pub survives_a_host: bool,
}

impl Outlook {
    pub fn numbers_of(&self, machines: &[usize]) -> Vec<ServerId> {
        self.places.iter().filter(|it| machines.contains(&it.0)).map(|it| it.1).collect()
    }

    /// Of a volume at rest.
    pub fn new(health: &Health) -> Outlook {
        let spare = health.servers.iter().find(|server| server.state == ServerState::Spare);
        Outlook {
            order: None,
            regrets: false,
            replacement: None,
            machines: health.servers.iter().map(|server| machine(&server.address)).collect(),
            places: health.servers.iter().map(|it| (machine(&it.address), it.id)).collect(),
            spare: spare.map(|server| machine(&server.address)),
            fewest_servers: health.servers.iter().filter(|it| !it.is_witness).count()
                - usize::from(spare.is_some()),
            survives_a_host: health.survives.layout == Survive::Machine
                && health.survives.machines > 0,
            least_parity: health.geometry.level.parity(),
        }
    }

    /// Picks an order, and empties the disk that it needs.
    pub fn plan(&mut self, health: &Health, world: &World, random: &mut Rng) {
        let unused =
            random.choice(Vec::from_iter(world.servers().filter(|it| !self.machines.contains(it))));
        // With two servers, a crash while the spare steps in would take the operator's word.
        let least =
            health.geometry.level.least_servers().max(2 + usize::from(self.spare.is_some()));
        self.regrets = random.u8(..3) == 0;
        self.order = match (random.u8(..10), unused) {
            // With two servers, a crash during the hand-over would take the operator's word.
            (8.., Some(new)) if self.fewest_servers > 2 && self.spare.is_none() => {
                let old = &health.servers[random.usize(..health.servers.len())];
                world.wipe(new);
                self.machines.push(new);
                self.replacement = Some([machine(&old.address), new]);
                Some(ReshapeRequest::Replace { id: old.id, machine: new })
            }
            (kind @ 0..=3, Some(machine)) => {
                let spare = kind < 3 && self.spare.is_none() && self.fewest_servers > 2;
                world.wipe(machine);
                self.machines.push(machine);
                Some(ReshapeRequest::Add { machine, spare })
            }
            (0..=5, _) if self.fewest_servers > least => {
                self.fewest_servers -= 1;
                random.choice(&health.servers).map(|server| ReshapeRequest::Remove(server.id))
            }
            _ => {
                let levels = [Level::One, Level::Four, Level::Five, Level::Six, Level::Six];
                let level = levels[random.usize(..levels.len())];
                self.least_parity = self.least_parity.min(level.parity());
                Some(ReshapeRequest::Reshape(level, random.u8(level.least_servers() as u8..=8)))
            }
        };
    }

    /// The same where disks share hosts. No order takes a host's last disk, or gives data to a witness's host.
    pub fn plan_on_hosts(&mut self, health: &Health, world: &World, random: &mut Rng) {
        let holders = Vec::from_iter(
            health.servers.iter().filter(|it| it.state != ServerState::Spare && !it.is_witness),
        );
        let host = |server: &ServerHealth| world.disks[machine(&server.address)].host();
        let hosts = BTreeSet::from_iter(holders.iter().map(|it| host(it)));
        let one = holders[random.usize(..holders.len())];
        let may_go =
            holders.iter().filter(|it| host(it) == host(one)).count() > 1 && self.spare.is_none();
        let unused = world.servers().find(|it| !self.machines.contains(it));
        let witness = health.servers.iter().find(|it| it.is_witness);
        let other_host = random
            .choice(hosts.iter().flatten().copied().collect::<Vec<_>>())
            .expect("there are some");
        let mut take = |new: usize, host: u8| {
            world.disks[new].carry_to(host);
            world.wipe(new);
            self.machines.push(new);
            new
        };
        self.regrets = random.u8(..3) == 0;
        self.order = match (random.u8(..8), unused) {
            (0, Some(new)) => {
                Some(ReshapeRequest::Add { machine: take(new, other_host), spare: false })
            }
            (1, Some(new)) if hosts.len() > 2 && self.spare.is_none() => {
                Some(ReshapeRequest::Add { machine: take(new, 10 + new as u8), spare: true })
            }
            (1 | 6 | 7, Some(new)) if hosts.len() == 2 && witness.is_none() => {
                Some(ReshapeRequest::AddWitness { machine: take(new, 99) })
            }
            (1, _) => witness.map(|it| ReshapeRequest::Remove(it.id)),
            (2, Some(new)) if may_go => {
                let new = take(new, other_host);
                (self.replacement, self.survives_a_host) =
                    (Some([machine(&one.address), new]), false);
                Some(ReshapeRequest::Replace { id: one.id, machine: new })
            }
            (3, _) if may_go && self.fewest_servers > 4 => {
                self.fewest_servers -= 1;
                Some(ReshapeRequest::Remove(one.id))
            }
            (4, _) if may_go => {
                world.disks[machine(&one.address)].carry_to(other_host);
                self.survives_a_host = false;
                None
            }
            (5, _) => {
                let is_by_machine = std::mem::take(&mut self.survives_a_host);
                Some(ReshapeRequest::Survive(if is_by_machine {
                    Survive::Disk
                } else {
                    Survive::Machine
                }))
            }
            _ if health.survives.layout == Survive::Disk => {
                Some(ReshapeRequest::Survive(Survive::Machine))
            }
            _ => {
                let level = [Level::One, Level::Five, Level::Six][random.usize(..3)];
                self.least_parity = self.least_parity.min(level.parity());
                Some(ReshapeRequest::Reshape(level, random.u8(level.least_servers() as u8..=8)))
            }
        };
    }

    /// Gives the order unless that has been done, and says whether it was taken.
    pub async fn give(&mut self, fs: &Fs, maintenance: &Arc<Maintenance>) -> bool {
        let used = (fs.usage().used + MARGIN) / BLOCK_SIZE as u64;
        let Some(order) = self.order else { return false };
        let Health { servers, geometry, survives, .. } = maintenance.health();
        let opposite = match order {
            ReshapeRequest::Add { machine, spare } => maintenance
                .add_servers(machine.to_string(), spare)
                .await
                .map(|ids| (!spare).then_some(ReshapeRequest::Remove(ids[0]))),
            ReshapeRequest::AddWitness { machine } => maintenance
                .add_witness(machine.to_string())
                .await
                .map(|id| Some(ReshapeRequest::Remove(id))),
            ReshapeRequest::Survive(survive) => {
                let done = maintenance.reshape(geometry.level, None, Some(survive), used).await;
                done.map(|()| Some(ReshapeRequest::Survive(survives.layout)))
            }
            ReshapeRequest::Remove(id) => maintenance.remove_servers(&[id], used).await.map(|()| {
                let server = servers.iter().find(|server| server.id == id && !server.is_witness)?;
                Some(ReshapeRequest::Add { machine: machine(&server.address), spare: false })
            }),
            ReshapeRequest::Replace { id, machine: new } => maintenance
                .start_repair(id, Some(new.to_string()))
                .await
                .map(|()| Some(ReshapeRequest::Replace { id, machine: self.replacement?[0] })),
            ReshapeRequest::Reshape(level, width) => {
                let opposite = ReshapeRequest::Reshape(geometry.level, geometry.width);
                maintenance.reshape(level, Some(width), None, used).await.map(|()| Some(opposite))
            }
        };
        log::debug!("{order:?} fails with {:?}", opposite.as_ref().err());
        let taken = opposite.is_ok();
        self.order = opposite.ok().flatten().filter(|_| std::mem::take(&mut self.regrets));
        taken
    }

    /// Whether the spare that the spell began with has become a member.
    pub fn has_used_spare(&self, health: &Health) -> bool {
        let mut members = health.servers.iter().filter(|server| server.state != ServerState::Spare);
        members.any(|server| Some(machine(&server.address)) == self.spare)
    }
}
