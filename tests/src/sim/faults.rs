//! What goes wrong, and how much of it at once.

use std::iter::repeat_n;
use std::time::Duration;

use fastrand::Rng;

use super::disk::{Backup, Lie};
use super::world::World;

/// A run is a series of spells. The volume is whole when one begins, and is mended when it ends.
pub enum Weather {
    /// Up to `m` servers, or all of a machine that the volume survives, suffer anything at all. Applications must see no error.
    Victims(Vec<usize>),
    /// Any server may stop, lose power or be cut off, but none loses what it has flushed.
    /// Calls may time out.
    Storm,
    /// The servers are well, and other mounts try to take the volume.
    Rivals,
    /// Any server may be slow, stall, or have a slow link. No call may fail, and no server be dropped.
    Sluggish,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    CutPower,
    Reboot,
    CutOff,
    Slow,
    Stall,
    SlowLink,
    FailDisk,
    Relieve,
    Wipe,
    Rot,
    SpoilSectors,
    LoseFiles,
    Lie,
    ApplyLateWrites,
    /// The first takes a backup, and the next restores it.
    Backup,
}

impl Fault {
    /// Those that lose nothing that was flushed, and their weights.
    const PASSING: [(Fault, usize); 9] = [
        (Fault::Stall, 1),
        (Fault::SlowLink, 1),
        (Fault::Kill, 1),
        (Fault::CutPower, 1),
        (Fault::Reboot, 2),
        (Fault::CutOff, 1),
        (Fault::Slow, 1),
        (Fault::FailDisk, 1),
        (Fault::Relieve, 5),
    ];
    const SLOWING: [(Fault, usize); 4] =
        [(Fault::Slow, 1), (Fault::Stall, 3), (Fault::SlowLink, 2), (Fault::Relieve, 2)];
    const LASTING: [(Fault, usize); 7] = [
        (Fault::SpoilSectors, 2),
        (Fault::LoseFiles, 1),
        (Fault::Wipe, 2),
        (Fault::Rot, 1),
        (Fault::Lie, 2),
        (Fault::ApplyLateWrites, 1),
        (Fault::Backup, 2),
    ];

    fn pick(weighted: &[(Fault, usize)], random: &mut Rng) -> Fault {
        let urn = Vec::from_iter(weighted.iter().flat_map(|&(it, weight)| repeat_n(it, weight)));
        urn[usize::from(random.u8(..urn.len() as u8))]
    }

    fn is_silent(self) -> bool {
        matches!(
            self,
            Fault::SpoilSectors
                | Fault::LoseFiles
                | Fault::Rot
                | Fault::Lie
                | Fault::ApplyLateWrites
                | Fault::Backup
        )
    }
}

pub struct Faults {
    pub weather: Weather,
    /// A disk has done damage that only a scrub finds.
    pub has_lied: bool,
    /// The victims are a machine, and each fault may strike them all.
    pub are_together: bool,
    has_struck: bool,
    backup: Option<(usize, Backup)>,
}

impl Faults {
    pub fn new(weather: Weather) -> Faults {
        Faults { weather, has_lied: false, are_together: false, has_struck: false, backup: None }
    }

    pub fn random(random: &mut Rng, machines: &[usize], parity: usize) -> Faults {
        Faults::new(match random.u8(..9) {
            0..=2 => Weather::Storm,
            3 => Weather::Rivals,
            8 => Weather::Sluggish,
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

    pub fn note_strike(&mut self) {
        self.has_struck = true;
    }

    /// Starts or ends one fault.
    pub fn strike(&mut self, world: &World, random: &mut Rng) {
        let (server, lasting) = match &self.weather {
            Weather::Victims(victims) => {
                (victims[random.usize(..victims.len())], &Fault::LASTING[..])
            }
            Weather::Storm | Weather::Sluggish => (random.usize(world.servers()), &[][..]),
            Weather::Rivals => return,
        };
        let is_sluggish = matches!(self.weather, Weather::Sluggish);
        let passing = if is_sluggish { &Fault::SLOWING[..] } else { &Fault::PASSING };
        let fault = Fault::pick(&[passing, lasting].concat(), random);
        let all = (self.are_together && random.bool()).then(|| self.victims().to_vec());
        for server in all.unwrap_or(vec![server]) {
            self.inflict(fault, server, world, random);
        }
    }

    fn inflict(&mut self, fault: Fault, server: usize, world: &World, random: &mut Rng) {
        let (disk, is_sluggish) = (&world.disks[server], matches!(self.weather, Weather::Sluggish));
        log::debug!("{fault:?} on server {server}");
        self.note_strike();
        self.has_lied |= fault.is_silent();
        match fault {
            Fault::Kill => world.kill(server),
            Fault::CutPower => world.cut_power(server),
            Fault::Reboot => {
                world.cut_power(server);
                world.start(server);
            }
            Fault::CutOff => world.cut(None, server),
            Fault::Slow => world.delay(
                server,
                Duration::from_millis(random.u64(..if is_sluggish { 1500 } else { 4000 })),
            ),
            Fault::Stall => world.stall(server, Duration::from_millis(random.u64(..5000))),
            Fault::SlowLink => world.limit_bandwidth(server, Some(random.u64(25_000..1_000_000))),
            Fault::SpoilSectors => disk.spoil_sectors(random.u32(1..20), random.bool()),
            Fault::LoseFiles => {
                world.kill(server);
                disk.lose_files();
                world.start(server);
            }
            Fault::FailDisk => disk.set_failing(true),
            Fault::Relieve => relieve(world, server),
            Fault::Wipe => world.wipe(server),
            Fault::Rot => disk.rot(random.u32(1..20)),
            Fault::Lie => disk.lie(Some((
                [Lie::Lose, Lie::Misdirect, Lie::Repeat][random.usize(..3)],
                random.u32(1..40),
            ))),
            Fault::ApplyLateWrites => disk.apply_late_writes(),
            Fault::Backup => match self.backup.take() {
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
    world.stall(server, Duration::ZERO);
    world.limit_bandwidth(server, None);
    world.join(None, server);
    world.start(server);
}
