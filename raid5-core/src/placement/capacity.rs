//! How much a volume can hold, by its servers' sizes and by what their disks have left. No I/O.

use std::cmp::Reverse;

use super::columns::Columns;
use super::planner::Planner;
use crate::format::{ArrayConfig, Geometry, Layout, Member, ROW_BYTES, Role, ServerId, Zone};
use crate::protocol::{DiskSpace, MAX_JOURNAL_BLOCKS};

/// Kept on each server for its roots and its other small files.
const SERVER_OVERHEAD: u64 = 256 << 10;
/// Stands for the free rows of a disk that has not been heard of. Sums of it do not overflow.
const UNKNOWN_ROWS: u64 = 1 << 52;

/// The volume's space, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub live: u64,
    /// What can be written, given the servers' sizes and what their disks have left.
    pub free: u64,
}

/// Sums over the table and the servers, kept up so that no call has to go through them.
pub struct SpaceAccount {
    /// With every zone of the table charged.
    planner: Planner,
    /// The rows of each server that are free, and that too few others can match.
    unusable: Vec<u64>,
    capacity: u64,
    /// What would fit after the moves that are due, if more than that was stored when they fell due.
    exceeded: Option<u64>,
    live: u64,
    /// Blocks, and each server's rows, that already take disk space.
    written: u64,
    written_rows: Vec<u64>,
    /// Further blocks that the disks have room for.
    fresh: u64,
}

pub fn rows_in(size: u64) -> u64 {
    size.saturating_sub(SERVER_OVERHEAD) / ROW_BYTES
}

/// The rows of the smallest server.
pub fn smallest(config: &ArrayConfig) -> u64 {
    config.ids().map(|id| rows_in(config.member(id).size)).min().unwrap_or(0)
}

/// The most stripes that a refill stages at once.
pub fn staging_rows(config: &ArrayConfig) -> usize {
    (smallest(config) / 128).clamp(16, 2048) as usize
}

/// The size of each of the journal's two regions.
pub fn journal_blocks(config: &ArrayConfig) -> u32 {
    (smallest(config) / 256).clamp(16, MAX_JOURNAL_BLOCKS.into()) as u32
}

/// Servers on one disk get equal shares of it. `None` is a server that has not said.
pub fn disk_rows(spaces: &[Option<DiskSpace>]) -> Vec<u64> {
    let share = |disk_space: DiskSpace| {
        let sharing = spaces.iter().flatten().filter(|other| other.disk == disk_space.disk);
        let free = sharing.clone().map(|other| other.disk_free).min().unwrap_or(0);
        free / sharing.count() as u64 / ROW_BYTES
    };
    spaces.iter().map(|disk_space| disk_space.map_or(UNKNOWN_ROWS, share)).collect()
}

/// The data blocks of the widest stripes that these rows can make. What is left stays in `rows`.
fn spread(rows: &mut [u64], geometry: Geometry) -> u64 {
    let mut blocks = 0;
    for width in (geometry.level.parity() + 1..=geometry.width.into()).rev() {
        let mut sorted = rows.to_vec();
        sorted.sort_unstable();
        // The largest few can be in every stripe, and the others share the remaining columns.
        let with = |large: usize| {
            sorted[..sorted.len() - large].iter().sum::<u64>() / (width - large) as u64
        };
        let stripes = (0..width).map(with).min().unwrap_or(0);
        blocks += stripes * (width - geometry.level.parity()) as u64;
        rows.iter_mut().for_each(|rows| *rows = rows.saturating_sub(stripes));
    }
    blocks
}

/// The same, with no more columns on a machine than it may have. What is left is on its roomiest disks.
fn spread_over_machines(rows: &mut [u64], geometry: Geometry, columns: &Columns) -> u64 {
    let mut servers = Vec::from_iter((0..rows.len() as u16).map(ServerId));
    servers.sort_by_key(|id| Reverse(rows[id.index()]));
    let offered = columns.offered(&servers, |id| rows[id.index()] as i64, 0);
    let mut left = Vec::from_iter(offered.iter().map(|column| column.room as u64));
    left.resize(left.len().max(geometry.width.into()), 0);
    let blocks = spread(&mut left, geometry);
    for disks in columns.by_machine(&servers) {
        let own = offered.iter().zip(&left).filter(|(it, _)| disks.contains(&it.server));
        let mut unused: u64 = own.map(|(_, left)| left).sum();
        for disk in disks {
            rows[disk.index()] = rows[disk.index()].min(unused);
            unused -= rows[disk.index()];
        }
    }
    blocks
}

impl SpaceAccount {
    /// It shows no free space until it has the disks.
    pub fn new(config: &ArrayConfig, zones: &[Zone]) -> SpaceAccount {
        let planner = Planner::new(config, zones.iter().map(|zone| &*zone.layout));
        let blocks: u64 = zones.iter().map(|zone| u64::from(zone.layout.allocated_blocks())).sum();
        let mut capacity = blocks + planner.clone().growth();
        let mut exceeded = None;
        if zones.iter().any(|zone| planner.must_move(&zone.layout)) {
            // Only so much will fit once they have moved.
            let afterwards = Planner::new(config, std::iter::empty()).growth();
            let live: u64 = zones.iter().map(|zone| u64::from(zone.live)).sum();
            if live > afterwards && config.spreads() {
                exceeded = Some(afterwards);
            } else {
                capacity = capacity.min(afterwards);
            }
        }
        let none = vec![0; config.members.len()];
        let (unusable, written_rows) = (none.clone(), none);
        let mut account = SpaceAccount {
            planner,
            unusable,
            capacity,
            exceeded,
            live: 0,
            written: 0,
            written_rows,
            fresh: 0,
        };
        zones.iter().for_each(|zone| account.count(zone, u64::saturating_add));
        account
    }

    /// Adds a zone to the sums, or takes it from them.
    pub fn count(&mut self, zone: &Zone, apply: fn(u64, u64) -> u64) {
        let (layout, rows) = (&zone.layout, u64::from(zone.written_rows - zone.layout.unallocated));
        self.live = apply(self.live, zone.live.into());
        self.written = apply(self.written, rows * u64::from(layout.k()));
        for server in &layout.servers {
            self.written_rows[server.index()] = apply(self.written_rows[server.index()], rows);
        }
    }

    /// Takes in the rows that each server's disk can still give, as [`disk_rows`] counts them.
    pub fn set_disks(&mut self, config: &ArrayConfig, disks: &[u64]) {
        let allowed = |id: ServerId| self.unwritten_rows(id, config.member(id).size);
        // A disk that falls short of its server's size leaves the capacity meaningless. So what that holds back is
        // held back here, with the rest of the zones that the short disk cannot fill.
        let stranded = self.planner.strandable_rows();
        let is_short = |id: ServerId| disks[id.index()].saturating_add(stranded) < allowed(id);
        let held_back = if config.in_roles(&[Role::Active]).any(is_short) { stranded } else { 0 };
        let free = |(index, member): (usize, &Member)| match member.role {
            Role::Active => {
                allowed(ServerId(index as u16)).saturating_sub(held_back).min(disks[index])
            }
            _ => 0,
        };
        self.unusable = config.members.iter().enumerate().map(free).collect();
        self.fresh = match Columns::of(config) {
            Some(columns) => spread_over_machines(&mut self.unusable, config.geometry(), &columns),
            None => spread(&mut self.unusable, config.geometry()),
        };
        // A disk that has not been heard of counts as empty, and so only seems to have more room.
        let unheard =
            self.unusable.iter_mut().zip(disks).filter(|(_, rows)| **rows == UNKNOWN_ROWS);
        unheard.for_each(|(rows, _)| *rows = 0);
    }

    /// Plans the zones that are still to come.
    pub fn planner(&self) -> &Planner {
        &self.planner
    }

    /// Charges a new zone. Says whether it lies where the capacity foresaw it.
    pub fn add_zone(&mut self, layout: &Layout) -> bool {
        self.planner.grow(layout.slab, |_| true).as_ref() == Some(layout)
    }

    /// The rows that the server may use and has never written.
    pub fn unwritten_rows(&self, server: ServerId, size: u64) -> u64 {
        rows_in(size).saturating_sub(self.written_rows[server.index()])
    }

    pub fn unusable_rows(&self, server: ServerId) -> u64 {
        self.unusable[server.index()]
    }

    /// Whether a spare, or a disk that was carried, has left the machines too unequal for what is stored. To move
    /// what fits would only fill the volume.
    pub fn is_too_full_to_spread(&self) -> bool {
        self.exceeded.is_some_and(|afterwards| self.live > afterwards)
    }

    pub fn space(&self) -> Space {
        let free = self.capacity.min(self.written + self.fresh).saturating_sub(self.live);
        Space { live: self.live, free }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Level;
    use crate::protocol::SlabId;

    #[test]
    fn servers_on_one_disk_share_its_free_space() {
        let disk_space =
            |disk, rows| Some(DiskSpace { size: 0, disk_free: rows * ROW_BYTES, disk });
        assert_eq!(disk_rows(&[disk_space(1, 600), disk_space(2, 500)]), [600, 500]);
        assert_eq!(
            disk_rows(&[disk_space(1, 600), disk_space(1, 620), None]),
            [300, 300, UNKNOWN_ROWS]
        );
    }

    #[test]
    fn beside_a_short_disk_no_more_is_free_than_the_others_can_take() {
        let config = ArrayConfig::sample(Level::Five, &[1 << 30; 4]);
        let mut account = SpaceAccount::new(&config, &[]);
        account.set_disks(&config, &[0, UNKNOWN_ROWS, UNKNOWN_ROWS, UNKNOWN_ROWS]);
        let mut planner = account.planner().clone();
        // It has had room for the start of three zones.
        (0..3).for_each(|slab| _ = planner.grow(SlabId(slab), |_| true));
        let zones = std::iter::from_fn(|| planner.grow(SlabId(3), |id| id != ServerId(0)));
        let placeable: u64 = zones.map(|zone| u64::from(zone.blocks)).sum();
        let free = account.space().free;
        assert!(
            (placeable / 100 * 99..=placeable / 100 * 101).contains(&free),
            "{free} {placeable}"
        );
    }

    #[test]
    fn stripes_narrow_as_servers_fill() {
        for (level, width, rows, blocks, left) in [
            (Level::Five, 4, &[10, 10, 10, 10][..], 30, &[0, 0, 0, 0][..]),
            (Level::Five, 4, &[10, 10, 20, 50], 40, &[0, 0, 0, 30]),
            (Level::Six, 4, &[10, 20, 30, 30], 30, &[0, 0, 10, 10]),
            (Level::Five, 3, &[30, 30, 30, 30], 80, &[0, 0, 0, 0]),
            (Level::One, 2, &[10, 10, 50], 20, &[0, 0, 30]),
        ] {
            let mut rows = rows.to_vec();
            assert_eq!((spread(&mut rows, Geometry { level, width }), &rows[..]), (blocks, left));
        }
    }
}
