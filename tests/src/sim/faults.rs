//! What goes wrong, and how much of it at once.

use std::time::Duration;

use fastrand::Rng;

use super::disk::{Backup, Lie};
use super::world::World;

/// A run is a series of spells. The volume is whole when one begins, and is mended when it ends.
pub enum Weather {
    /// Up to `m` servers suffer anything at all. Applications must see no error.
    Victims(Vec<usize>),
    /// Any server may stop, lose power or be cut off, but none loses what it has flushed.
    /// Calls may time out.
    Storm,
    /// The servers are well, and other mounts try to take the volume.
    Rivals,
}

pub struct Faults {
    pub weather: Weather,
    /// A disk has done damage that only a scrub finds.
    pub has_lied: bool,
    has_struck: bool,
    backup: Option<(usize, Backup)>,
}

impl Faults {
    pub fn new(weather: Weather) -> Faults {
        Faults { weather, has_lied: false, has_struck: false, backup: None }
    }

    pub fn random(random: &mut Rng, machines: &[usize], parity: usize) -> Faults {
        Faults::new(match random.u8(..8) {
            0..=2 => Weather::Storm,
            3 => Weather::Rivals,
            _ => Weather::Victims(
                (0..parity).map(|_| machines[random.usize(..machines.len())]).collect(),
            ),
        })
    }

    pub fn victims(&self) -> &[usize] {
        if let Weather::Victims(victims) = &self.weather { victims } else { &[] }
    }

    /// Whether nothing can have held a commit up so far in this spell.
    pub fn is_calm(&self) -> bool {
        !self.has_struck && !matches!(self.weather, Weather::Rivals)
    }

    /// Starts or ends one fault.
    pub fn strike(&mut self, world: &World, random: &mut Rng) {
        let (server, kinds) = match &self.weather {
            Weather::Victims(victims) => (victims[random.usize(..victims.len())], 20),
            Weather::Storm => (random.usize(world.servers()), 12),
            Weather::Rivals => return,
        };
        let (disk, kind) = (&world.disks[server], random.u8(..kinds));
        log::debug!("fault {kind} on server {server}");
        self.has_struck = true;
        self.has_lied |= kind >= 14;
        match kind {
            0 => world.kill(server),
            1 => world.cut_power(server),
            2 | 3 => {
                world.cut_power(server);
                world.start(server);
            }
            4 => world.cut(None, server),
            5 => world.delay(server, Duration::from_millis(random.u64(..4000))),
            6 => disk.set_failing(true),
            7..=11 => relieve(world, server),
            12 | 13 => world.wipe(server),
            14 => disk.rot(random.u32(1..20)),
            15 | 16 => disk.lie(Some((
                [Lie::Lose, Lie::Misdirect, Lie::Repeat][random.usize(..3)],
                random.u32(1..40),
            ))),
            17 => disk.apply_late_writes(),
            _ => match self.backup.take() {
                None => self.backup = Some((server, disk.backup())),
                Some((server, backup)) => {
                    world.kill(server);
                    world.disks[server].restore(Some(backup));
                    world.start(server);
                }
            },
        }
    }
}

/// Ends a server's faults. What they have damaged stays damaged.
pub fn relieve(world: &World, server: usize) {
    world.disks[server].set_failing(false);
    world.disks[server].lie(None);
    world.delay(server, Duration::ZERO);
    world.join(None, server);
    world.start(server);
}
