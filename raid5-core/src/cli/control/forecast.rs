//! What a volume on these disks would hold and survive. It asks no server.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::block::{Checksummer, VolumeId};
use crate::format::{Member, ROW_BYTES, Root, Survive};
use crate::fs::shown_size;
use crate::maintenance::Survives;
use crate::placement::SpaceAccount;
use crate::protocol::{Features, Machine, ServerUid};
use crate::servers::{CreateError, Shape};

/// Bytes a second: of a gigabit link, and of a spinning disk.
const LINK: f64 = 117e6;
const DISK: f64 = 150e6;
/// The part of the slower one that a rebuild gets.
const REBUILD_SHARE: f64 = 0.8;

/// The field names are keys of the JSON. Sizes are in bytes.
#[derive(Serialize)]
pub struct Forecast {
    pub level: u8,
    pub data_blocks: usize,
    pub parity_blocks: usize,
    pub raw: u64,
    /// As `df` would show it.
    pub usable: u64,
    /// For each machine that has room which the others cannot match.
    pub unusable: BTreeMap<String, u64>,
    pub survives: Survives,
    /// For the largest disk, when the volume is full and idle.
    pub rebuild_seconds: u64,
}

impl Forecast {
    pub fn of(disks: &[(Machine, u64)], shape: Shape) -> Result<Forecast, CreateError> {
        let member = |(machine, size): &(Machine, u64)| {
            (Member::new(ServerUid(0), machine.name().to_owned(), *size), Some(machine.clone()))
        };
        let checksummer = Checksummer { volume: VolumeId(0), checksum: Default::default() };
        let root = Root::new(
            shape.apply((checksummer, Features::KNOWN), disks.iter().map(member).collect())?,
        );
        let (config, sizes) = (&root.config, Vec::from_iter(disks.iter().map(|(_, size)| *size)));
        let mut account = SpaceAccount::new(config, &[]);
        account.set_disks(config, &sizes);
        let (mut unusable, mut fullest) = (BTreeMap::new(), 0);
        for (id, machine) in config.machine_names() {
            let (size, unused) = (sizes[id.index()], account.unusable_rows(id) * ROW_BYTES);
            fullest = fullest.max(size.saturating_sub(unused));
            if unused > size / 32 {
                *unusable.entry(machine).or_default() += unused;
            }
        }
        let geometry = config.geometry();
        // The leader reads a block from each of `k` servers for every one that it rebuilds.
        let speed = REBUILD_SHARE * DISK.min(LINK / geometry.data() as f64);
        Ok(Forecast {
            level: geometry.level.number(),
            data_blocks: geometry.data(),
            parity_blocks: geometry.level.parity(),
            raw: sizes.iter().fold(0, |sum, size| sum.saturating_add(*size)),
            usable: shown_size(account.space()),
            unusable,
            survives: Survives::at_first(&root, &[]),
            rebuild_seconds: (fullest as f64 / speed).ceil() as u64,
        })
    }

    /// Whether at level 6 it would survive a machine or any two disks, and hold as much.
    pub fn is_better_at_level_6(&self, disks: &[(Machine, u64)], shape: Shape) -> bool {
        let six = Shape {
            level: Some(crate::format::Level::Six),
            survive: Some(Survive::Machine),
            ..shape
        };
        self.parity_blocks == 1
            && Forecast::of(disks, six)
                .is_ok_and(|it| it.survives.fails_over && it.usable >= self.usable / 100 * 99)
    }
}
