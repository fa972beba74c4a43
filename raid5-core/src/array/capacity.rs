//! How much a volume can hold, and where its next zone goes. No I/O.

use std::cmp::Reverse;

use super::ServerId;
use super::geometry::{Geometry, Level};
use super::layout::{Layout, MAX_ZONE_BLOCKS};
use super::root::Member;
use crate::block::{BLOCK_SIZE, TAG_SIZE};
use crate::protocol::{MAX_JOURNAL_BLOCKS, Room, SlabId};

pub const ROW_BYTES: u64 = (BLOCK_SIZE + TAG_SIZE) as u64;
/// Kept on each server for its roots and its other small files.
const SERVER_OVERHEAD: u64 = 256 << 10;
const MIN_ZONE_ROWS: u64 = 8;

/// The volume's space, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub live: u64,
    /// What can be written, given the servers' sizes and what their disks have left.
    pub free: u64,
}

/// The rows that each server has left for zones.
#[derive(Clone)]
pub struct Planner {
    geometry: Geometry,
    left: Vec<u64>,
    zone_rows: u64,
}

fn rows_in(size: u64) -> u64 {
    size.saturating_sub(SERVER_OVERHEAD) / ROW_BYTES
}

fn smallest(members: &[Member]) -> u64 {
    members.iter().map(|member| rows_in(member.size)).min().unwrap_or(0)
}

/// The most stripes that a refill stages at once.
pub fn staging_rows(members: &[Member]) -> usize {
    (smallest(members) / 64).clamp(16, 2048) as usize
}

/// The size of each of the journal's two regions.
pub fn journal_blocks(members: &[Member]) -> u32 {
    (smallest(members) / 256).clamp(16, MAX_JOURNAL_BLOCKS.into()) as u32
}

/// Rows that a zone's slots take while few of its blocks are shared.
fn slot_overhead(blocks: u64, k: u64) -> u64 {
    2 * (blocks / 8 + 16).div_ceil(BLOCK_SIZE as u64 * k) + 2
}

impl Planner {
    pub fn new<'a>(
        geometry: Geometry,
        members: &[Member],
        zones: impl Iterator<Item = &'a Layout>,
    ) -> Planner {
        let smallest = smallest(members);
        let set_aside = staging_rows(members) as u64 + 2 * u64::from(journal_blocks(members));
        let left = members.iter().map(|member| rows_in(member.size).saturating_sub(set_aside));
        let zone_rows = (smallest / 64)
            .max((smallest / 8).clamp(MIN_ZONE_ROWS, 1024))
            .min(u64::from(MAX_ZONE_BLOCKS) / geometry.data() as u64);
        let mut planner = Planner { geometry, left: left.collect(), zone_rows };
        zones.for_each(|layout| planner.charge(layout));
        planner
    }

    fn charge(&mut self, layout: &Layout) {
        let rows =
            u64::from(layout.rows()) + slot_overhead(layout.blocks.into(), layout.k().into());
        for server in &layout.servers {
            self.left[server.index()] = self.left[server.index()].saturating_sub(rows);
        }
    }

    /// Lays the next zone over the servers with the most room.
    pub fn grow(&mut self, slab: SlabId) -> Option<Layout> {
        let mut servers: Vec<_> = (0..self.left.len() as u16).map(ServerId).collect();
        servers.sort_by_key(|server| Reverse(self.left[server.index()]));
        servers.truncate(self.geometry.width.into());
        let k = self.geometry.data() as u64;
        let room = self.left[servers.last()?.index()];
        let rows = self.zone_rows.min(room.saturating_sub(slot_overhead(self.zone_rows * k, k)));
        if rows < MIN_ZONE_ROWS {
            return None;
        }
        servers.sort();
        let level = self.geometry.level;
        let (parity, rotates) = (level.parity() as u8, level != Level::Four);
        let layout = Layout { slab, parity, rotates, servers, blocks: (rows * k) as u32 };
        self.charge(&layout);
        Some(layout)
    }

    /// The blocks of all the zones that are still to come.
    pub fn growth(mut self) -> u64 {
        let zones = std::iter::from_fn(|| self.grow(SlabId(0)));
        zones.take(super::table::MAX_ZONES).map(|layout| u64::from(layout.blocks)).sum()
    }
}

/// How many stripes of `width` that were never written the servers' disks have room for.
/// `None` is a server that has not said.
pub fn fresh_stripes(rooms: &[Option<Room>], width: usize) -> u64 {
    let share = |room: &Room| {
        let sharing = rooms.iter().flatten().filter(|other| other.disk == room.disk).count();
        room.disk_free / sharing as u64 / ROW_BYTES
    };
    // Zones spread evenly over all the servers, so the fullest disk sets the limit.
    let least = rooms.iter().flatten().map(share).min().unwrap_or(0);
    least * rooms.len() as u64 / width as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::ServerUid;

    fn capacity(level: Level, sizes: &[u64]) -> u64 {
        let member = |&size: &u64| Member::new(ServerUid(0), String::new(), size);
        let members: Vec<_> = sizes.iter().map(member).collect();
        let geometry = Geometry::new(level, sizes.len(), None).unwrap();
        Planner::new(geometry, &members, std::iter::empty()).growth() * BLOCK_SIZE as u64
    }

    #[test]
    fn nearly_all_space_beyond_parity_is_usable() {
        for size in [64 << 20, 10 << 30, 30 << 40] {
            for (level, servers, data) in
                [(Level::Five, 4, 3), (Level::Six, 5, 3), (Level::One, 4, 2)]
            {
                let share = capacity(level, &vec![size; servers]) as f64 / (size * data) as f64;
                assert!((0.95..1.0).contains(&share), "{level:?} {size}: {share}");
            }
        }
    }

    #[test]
    fn servers_on_one_disk_share_its_free_space() {
        let room = |disk| Some(Room { size: 0, disk_free: 600 * ROW_BYTES, disk });
        assert_eq!(fresh_stripes(&[room(1), room(2), room(3)], 3), 600);
        assert_eq!(fresh_stripes(&[room(1), room(1), None], 3), 300);
    }
}
