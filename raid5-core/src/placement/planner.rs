//! Where a new zone goes, and where an old one should move. No I/O.
//!
//! A zone spans the servers with the most room, as many as the geometry allows and down to
//! `m + 1`. Each server keeps room for one more zone, so that a full volume can still move them.

use std::cmp::Reverse;

use super::capacity::{journal_blocks, rows_in, smallest, staging_rows};
use crate::block::BLOCK_SIZE;
use crate::format::{
    ArrayConfig, Bitmap, Geometry, Layout, Level, MAX_ZONE_BLOCKS, MAX_ZONES, Role, ServerId,
    ZoneClass,
};
use crate::protocol::SlabId;

const MIN_ZONE_ROWS: i64 = 8;

/// The rows that each server has left for zones.
#[derive(Clone)]
pub struct Planner {
    geometry: Geometry,
    /// `None` for one that takes no zones.
    left: Vec<Option<i64>>,
    zone_rows: i64,
    headroom: i64,
    protects_metadata: bool,
    aim: Aim,
}

/// What a zone is moved for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    /// It does not suit the level or the servers, or it can be wider or on far emptier servers.
    Place,
    /// The same, or it would give up a quarter of its room, which others are waiting for.
    Compact,
    /// It is to become a zone for metadata.
    Protect,
}

/// What a zone's live blocks take in stripes of some `k`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packing {
    pub rows: u32,
    pub unallocated: u32,
}

/// The outcome of moving zones on paper until none should move.
pub struct DryRun {
    /// Stripes written.
    pub moved: u64,
    /// Zones that must move and found no room.
    pub unplaced: usize,
    pub capacity: u64,
}

/// Rows that a zone's slots take while few of its blocks are shared.
fn slot_rows(blocks: i64, k: i64) -> i64 {
    2 * ((blocks / 8 + 16) / (BLOCK_SIZE as i64 * k) + 1) + 1
}

/// What a zone takes of each of its servers.
fn footprint(layout: &Layout) -> i64 {
    i64::from(layout.allocated_rows()) + slot_rows(layout.blocks.into(), layout.k().into())
}

impl Packing {
    /// Of blocks that lie end to end.
    pub fn dense(blocks: u32, k: u32) -> Packing {
        Packing { rows: blocks.div_ceil(k).max(1), unallocated: (blocks == 0).into() }
    }
}

impl Planner {
    pub fn new<'a>(
        config: &ArrayConfig,
        zones: impl Iterator<Item = &'a Layout> + Clone,
    ) -> Planner {
        let (geometry, smallest) = (config.geometry(), smallest(config) as i64);
        let k = geometry.data() as i64;
        let zone_rows = (smallest / 64)
            .max((smallest / 16).clamp(MIN_ZONE_ROWS, 64))
            .min(i64::from(MAX_ZONE_BLOCKS) / k);
        let usual = zone_rows + slot_rows(zone_rows * k, k);
        let headroom = zones.clone().map(footprint).fold(usual, i64::max);
        let set_aside =
            staging_rows(config) as i64 + 2 * i64::from(journal_blocks(config)) + headroom;
        let left = config.members.iter().map(|member| {
            (member.role == Role::Active).then(|| rows_in(member.size) as i64 - set_aside)
        });
        let mut planner = Planner {
            geometry,
            left: left.collect(),
            zone_rows,
            headroom,
            protects_metadata: config.protects_metadata(),
            aim: Aim::Place,
        };
        zones.for_each(|layout| planner.charge(layout));
        planner
    }

    fn adjust(&mut self, servers: &[ServerId], rows: i64) {
        for server in servers {
            self.left[server.index()].iter_mut().for_each(|left| *left += rows);
        }
    }

    pub fn charge(&mut self, layout: &Layout) {
        self.adjust(&layout.servers, -footprint(layout));
    }

    pub fn refund(&mut self, layout: &Layout) {
        self.adjust(&layout.servers, footprint(layout));
    }

    /// Lets zones exceed each server's size by so many rows, and so use its headroom too.
    pub fn allow_excess(&mut self, rows: u64) {
        self.left.iter_mut().flatten().for_each(|left| *left += rows as i64 + self.headroom);
    }

    /// Plans for no more than the rows that each server's disk can still give.
    pub fn within(mut self, disks: &[u64]) -> Planner {
        for (left, disk) in self.left.iter_mut().zip(disks) {
            *left = left.map(|left| left.min(*disk as i64 - self.headroom));
        }
        self
    }

    /// Has [`Planner::relocate`] serve this aim.
    pub fn aiming(self, aim: Aim) -> Planner {
        Planner { aim, ..self }
    }

    pub fn protects_metadata(&self) -> bool {
        self.protects_metadata
    }

    fn parity(&self, class: ZoneClass) -> usize {
        self.geometry.level.parity() + usize::from(class == ZoneClass::Metadata)
    }

    fn widest(&self, class: ZoneClass) -> usize {
        usize::from(self.geometry.width).max(self.parity(class) + 1)
    }

    fn room(&self, server: ServerId) -> i64 {
        self.left[server.index()].unwrap_or(i64::MIN)
    }

    /// The sets of servers that a zone could span, widest first, and in each the roomiest first.
    fn choices(
        &self,
        class: ZoneClass,
        usable: impl Fn(ServerId) -> bool,
    ) -> impl Iterator<Item = Vec<ServerId>> {
        let takes_zones = |id: &ServerId| self.left[id.index()].is_some() && usable(*id);
        let mut servers: Vec<_> =
            (0..self.left.len() as u16).map(ServerId).filter(takes_zones).collect();
        servers.sort_by_key(|server| Reverse(self.room(*server)));
        let widths = self.parity(class) + 1..=servers.len().min(self.widest(class));
        widths.rev().map(move |width| servers[..width].to_vec())
    }

    fn lay_out(
        &self,
        (slab, class): (SlabId, ZoneClass),
        mut servers: Vec<ServerId>,
        pack: impl Fn(u32) -> Packing,
    ) -> Layout {
        servers.sort();
        let (parity, rotates) = (self.parity(class), self.geometry.level != Level::Four);
        let k = (servers.len() - parity) as u32;
        let Packing { rows, unallocated } = pack(k);
        Layout {
            slab,
            class,
            parity: parity as u8,
            rotates,
            servers,
            blocks: rows * k,
            unallocated,
        }
    }

    /// Lays the next zone over those servers that are `usable`.
    pub fn grow(&mut self, slab: SlabId, usable: impl Fn(ServerId) -> bool) -> Option<Layout> {
        self.next_zone(slab, ZoneClass::Data, usable).inspect(|layout| self.charge(layout))
    }

    /// Where the next zone of a class would go. The caller charges it.
    pub fn next_zone(
        &self,
        slab: SlabId,
        class: ZoneClass,
        usable: impl Fn(ServerId) -> bool,
    ) -> Option<Layout> {
        self.choices(class, usable).find_map(|servers| {
            let k = (servers.len() - self.parity(class)) as i64;
            let room = self.room(*servers.last()?) - slot_rows(self.zone_rows * k, k);
            let rows = Some(self.zone_rows.min(room)).filter(|rows| *rows >= MIN_ZONE_ROWS)?;
            Some(
                self.lay_out((slab, class), servers, |_| Packing {
                    rows: rows as u32,
                    unallocated: 0,
                }),
            )
        })
    }

    /// The blocks of all the zones that are still to come.
    pub fn growth(mut self) -> u64 {
        let zones = std::iter::from_fn(|| self.grow(SlabId(0), |_| true));
        zones.take(MAX_ZONES).map(|layout| u64::from(layout.blocks)).sum()
    }

    /// Whether a zone is of another level, or lies on a server that is leaving.
    pub fn must_move(&self, layout: &Layout) -> bool {
        let level = self.geometry.level;
        usize::from(layout.parity) != self.parity(layout.class)
            || (layout.is_for_metadata() && !self.protects_metadata)
            || layout.rotates != (level != Level::Four)
            || layout.servers.len() > self.widest(layout.class)
            || layout.servers.iter().any(|server| self.left[server.index()].is_none())
    }

    /// A new place for a zone, if that serves the aim. A zone for metadata that must move, and finds no room
    /// for its extra parity, becomes one for data.
    pub fn relocate(
        &self,
        old: &Layout,
        slab: SlabId,
        pack: impl Fn(u32) -> Packing,
    ) -> Option<Layout> {
        let mut after = self.clone();
        after.adjust(&old.servers, footprint(old));
        let fits = |new: &Layout| {
            let rows = footprint(new);
            new.servers.iter().all(|&server| {
                // Both copies lie there until the move is committed.
                let (meanwhile, then) =
                    (self.room(server) + self.headroom, after.room(server) - rows);
                meanwhile >= rows && then >= self.room(server).min(0)
            })
        };
        let place = |class| {
            after
                .choices(class, |_| true)
                .map(|servers| self.lay_out((slab, class), servers, &pack))
                .find(fits)
        };
        let new = match self.aim {
            Aim::Protect => return place(ZoneClass::Metadata).filter(|_| self.protects_metadata),
            _ if old.is_for_metadata() && self.protects_metadata => place(ZoneClass::Metadata)
                .or_else(|| place(ZoneClass::Data).filter(|_| self.must_move(old)))?,
            _ => place(ZoneClass::Data)?,
        };
        let least_room = |layout: &Layout| layout.servers.iter().map(|id| after.room(*id)).min();
        let is_better = match new.servers.len().cmp(&old.servers.len()) {
            std::cmp::Ordering::Equal => {
                let (tightest, margin) = (least_room(old)?, footprint(old).max(self.zone_rows));
                let mut newcomers = new.servers.iter().filter(|id| !old.servers.contains(id));
                newcomers.any(|id| after.room(*id) > tightest.saturating_add(margin))
            }
            other => other.is_gt(),
        };
        let is_smaller = self.aim == Aim::Compact
            && 4 * footprint(&new) <= 3 * footprint(old)
            && new.servers.len() >= old.servers.len();
        (is_better || is_smaller || self.must_move(old)).then_some(new)
    }

    /// `pack` is given the index of a zone, and a `k`.
    pub fn dry_run(
        mut self,
        mut zones: Vec<Layout>,
        pack: impl Fn(usize, u32) -> Packing,
    ) -> DryRun {
        let (mut moved, mut settled) = (0, false);
        while !std::mem::replace(&mut settled, true) {
            for (index, zone) in zones.iter_mut().enumerate() {
                if let Some(new) = self.relocate(zone, zone.slab, |k| pack(index, k)) {
                    self.adjust(&zone.servers, footprint(zone));
                    self.charge(&new);
                    (moved, settled) = (moved + u64::from(new.allocated_rows()), false);
                    *zone = new;
                }
            }
        }
        let (unplaced, placed): (Vec<_>, Vec<_>) =
            zones.iter().partition(|zone| self.must_move(zone));
        let blocks: u64 = placed.iter().map(|zone| u64::from(zone.allocated_blocks())).sum();
        DryRun { moved, unplaced: unplaced.len(), capacity: blocks + self.growth() }
    }
}

pub fn pack(live: &Bitmap, k: u32) -> Packing {
    let rows = live.end().div_ceil(k).max(1);
    Packing { rows, unallocated: (0..rows).filter(|row| live.row(*row, k) == 0).count() as u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty(level: Level, sizes: &[u64]) -> Planner {
        Planner::new(&ArrayConfig::sample(level, sizes), std::iter::empty())
    }

    fn bytes(blocks: u64) -> f64 {
        (blocks * BLOCK_SIZE as u64) as f64
    }

    /// The zones of a volume that is full.
    fn filled(config: &ArrayConfig) -> Vec<Layout> {
        let mut planner = Planner::new(config, std::iter::empty());
        std::iter::from_fn(|| planner.grow(SlabId(0), |_| true)).collect()
    }

    fn dry_run(config: &ArrayConfig, zones: &[Layout]) -> DryRun {
        Planner::new(config, zones.iter())
            .dry_run(zones.to_vec(), |index, k| Packing::dense(zones[index].blocks, k))
    }

    #[test]
    fn nearly_all_space_beyond_parity_and_the_room_for_a_move_is_usable() {
        for size in [64 << 20, 10 << 30, 30 << 40] {
            for (level, servers, data) in
                [(Level::Five, 4, 3), (Level::Six, 5, 3), (Level::One, 4, 2)]
            {
                let mut planner = empty(level, &vec![size; servers]);
                assert!(bytes(planner.headroom as u64) < size as f64 / 60.0);
                planner.allow_excess(0);
                let share = bytes(planner.growth()) / (size * data) as f64;
                assert!((0.95..1.0).contains(&share), "{level:?} {size}: {share}");
            }
        }
    }

    #[test]
    fn unequal_servers_lose_only_what_parity_takes() {
        for (level, tib, usable) in [
            (Level::Five, &[1, 1, 2, 2][..], 4),
            (Level::Five, &[1, 2, 8], 3),
            (Level::Six, &[1, 2, 3, 4, 4], 6),
            (Level::One, &[1, 1, 2], 2),
        ] {
            let sizes: Vec<u64> = tib.iter().map(|tib| tib << 40).collect();
            let share =
                bytes(empty(level, &sizes).growth()) / (usable as f64 * (1u64 << 40) as f64);
            // Tags take 1.2%.
            assert!((0.985..1.0).contains(&share), "{level:?} {tib:?}: {share}");
        }
    }

    #[test]
    fn full_volume_grows_to_what_a_new_one_would_hold() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..60 {
            let level = [Level::One, Level::Five, Level::Six][random.usize(..3)];
            let mut sizes: Vec<u64> = (0..random.usize(5..=14)).map(|_| 1 << 30).collect();
            sizes.iter_mut().for_each(|size| *size *= [1, 1, 1, 2, 3][random.usize(..5)]);
            let zones = filled(&ArrayConfig::sample(level, &sizes[..sizes.len() - 1]));
            let outcome = dry_run(&ArrayConfig::sample(level, &sizes), &zones);
            let share = outcome.capacity as f64 / empty(level, &sizes).growth() as f64;
            assert!(outcome.unplaced == 0 && share > 0.95, "{level:?} {sizes:?}: {share}");
        }
    }

    #[test]
    fn zones_that_cannot_leave_a_server_are_counted() {
        let mut config = ArrayConfig::sample(Level::Five, &[1 << 30; 4]);
        let zones = filled(&config);
        config.members[1].role = Role::Leaving;
        assert!(dry_run(&config, &zones).unplaced > 0);
        assert_eq!(dry_run(&config, &zones[..zones.len() * 6 / 10]).unplaced, 0);
    }
}
