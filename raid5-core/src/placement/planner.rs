//! Where a new zone goes, and where an old one should move. No I/O.
//!
//! A zone spans the servers with the most room, as many as the geometry allows and down to
//! `m + 1`. Each server keeps room for one more zone, so that a full volume can still move them.

use std::cmp::Reverse;

use super::capacity::{journal_blocks, rows_in, smallest, staging_rows};
use super::columns::Columns;
use crate::block::{BLOCK_SIZE, ChecksumKind};
use crate::format::{
    ArrayConfig, Bitmap, Geometry, Layout, Level, MAX_ZONE_BLOCKS, MAX_ZONES, Role, ServerId,
    ZoneClass,
};
use crate::protocol::SlabId;

const MIN_ZONE_ROWS: i64 = 8;
/// On paper, a large volume gets zones in runs, each of which takes this part of the room that is left.
const RUNS: i64 = 128;

/// The rows that each server has left for zones.
#[derive(Clone)]
pub struct Planner {
    geometry: Geometry,
    /// `None` for one that takes no zones.
    left: Vec<Option<i64>>,
    zone_rows: i64,
    headroom: i64,
    /// With the headroom, all that a server keeps from its zones.
    set_aside: i64,
    protects_metadata: bool,
    columns: Option<Columns>,
    is_large: bool,
    aim: Aim,
}

/// What a zone is moved for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    /// It does not suit the level or the servers, or it can be wider or on far emptier servers.
    Place,
    /// The same, or it would give up a quarter of its room, which others are waiting for.
    Compact,
    /// It is to give the disk space of its free stripes back.
    Trim,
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
            set_aside,
            protects_metadata: config.protects_metadata(),
            columns: Columns::of(config),
            is_large: config.is_large(),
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

    /// The rows of a server that no block may reach once another's disk is full. Beside what it sets aside, they
    /// are the zones for data and for metadata that were being written, and one that was made ahead.
    pub fn strandable_rows(&self) -> u64 {
        (self.set_aside + 3 * self.headroom) as u64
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

    fn least_room(&self, servers: &[ServerId]) -> Option<i64> {
        servers.iter().map(|id| self.room(*id)).min()
    }

    /// The roomiest first. In a large volume, equals take turns by `slab`, so that each disk shares zones
    /// with many others, and a rebuild draws on them all.
    fn by_room(&self, slab: SlabId, usable: impl Fn(ServerId) -> bool) -> Vec<ServerId> {
        let takes_zones = |id: &ServerId| self.left[id.index()].is_some() && usable(*id);
        let mut servers: Vec<_> =
            (0..self.left.len() as u16).map(ServerId).filter(takes_zones).collect();
        if self.is_large {
            let turn = |id: &ServerId| [slab.0, id.0.into()].map(u64::to_le_bytes).concat();
            servers.sort_by_cached_key(|id| ChecksumKind::Xxh3.digest(&turn(id)));
        }
        servers.sort_by_key(|server| Reverse(self.room(*server)));
        servers
    }

    /// The sets of servers that a zone could span, widest first.
    fn choices(
        &self,
        (slab, class): (SlabId, ZoneClass),
        usable: impl Fn(ServerId) -> bool,
    ) -> impl Iterator<Item = Vec<ServerId>> {
        let mut servers = self.by_room(slab, usable);
        if let Some(columns) = &self.columns {
            let offered = columns.offered(&servers, |id| self.room(id), self.zone_rows);
            servers = offered.into_iter().map(|column| column.server).collect();
        }
        let widths = self.parity(class) + 1..=servers.len().min(self.widest(class));
        widths.rev().map(move |width| servers[..width].to_vec())
    }

    /// Whether a zone would leave the room much more even on `new` than on `old`, which are as many.
    fn is_roomier(&self, old: &[ServerId], new: &[ServerId], margin: i64) -> bool {
        let newcomers = Vec::from_iter(new.iter().copied().filter(|id| !old.contains(id)));
        let Some(columns) = &self.columns else {
            let tightest = self.least_room(old).unwrap_or(i64::MAX);
            return newcomers.iter().any(|id| self.room(*id) > tightest.saturating_add(margin));
        };
        let gain = |room: &dyn Fn(&[ServerId]) -> i64| room(new) - room(old);
        let margin = margin * newcomers.len() as i64;
        if new.iter().all(|id| columns.count_beside(*id, old) == columns.count_beside(*id, new)) {
            return gain(&|servers| servers.iter().map(|id| self.room(*id)).sum()) > margin;
        }
        // Between machines, what counts is the room of all their disks.
        let offered =
            columns.offered(&self.by_room(SlabId(0), |_| true), |id| self.room(id), i64::MIN);
        let of_machines = |servers: &[ServerId]| {
            let room = |disks: Vec<ServerId>| {
                let own = offered.iter().filter(|it| columns.are_together(it.server, disks[0]));
                own.take(disks.len()).map(|it| it.room).sum::<i64>()
            };
            columns.by_machine(servers).map(room).sum()
        };
        gain(&of_machines) > 2 * margin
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
        self.choices((slab, class), usable).find_map(|servers| {
            let k = (servers.len() - self.parity(class)) as i64;
            let room = self.least_room(&servers)? - slot_rows(self.zone_rows * k, k);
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
        let (mut zones, mut blocks) = (0, 0);
        while zones < MAX_ZONES as i64
            && let Some(layout) = self.next_zone(SlabId(0), ZoneClass::Data, |_| true)
        {
            let room = self.least_room(&layout.servers).filter(|_| self.is_large).unwrap_or(0);
            let run = (room / footprint(&layout) / RUNS).clamp(1, MAX_ZONES as i64 - zones);
            self.adjust(&layout.servers, -run * footprint(&layout));
            (zones, blocks) = (zones + run, blocks + run as u64 * u64::from(layout.blocks));
        }
        blocks
    }

    /// Whether a zone is of another level, lies on a server that is leaving, or has too much on one machine.
    pub fn must_move(&self, layout: &Layout) -> bool {
        let level = self.geometry.level;
        usize::from(layout.parity) != self.parity(layout.class)
            || (layout.is_for_metadata() && !self.protects_metadata)
            || layout.rotates != (level != Level::Four)
            || layout.servers.len() > self.widest(layout.class)
            || layout.servers.iter().any(|server| self.left[server.index()].is_none())
            || self.columns.as_ref().is_some_and(|columns| !columns.allow(&layout.servers))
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
                .choices((slab, class), |_| true)
                .map(|servers| self.lay_out((slab, class), servers, &pack))
                .find(fits)
        };
        let new = match self.aim {
            Aim::Protect => return place(ZoneClass::Metadata).filter(|_| self.protects_metadata),
            _ if old.is_for_metadata() && self.protects_metadata => place(ZoneClass::Metadata)
                .or_else(|| place(ZoneClass::Data).filter(|_| self.must_move(old)))?,
            _ => place(ZoneClass::Data)?,
        };
        if self.must_move(old) {
            return Some(new);
        }
        let is_better = match new.servers.len().cmp(&old.servers.len()) {
            std::cmp::Ordering::Equal => {
                after.is_roomier(&old.servers, &new.servers, footprint(old).max(self.zone_rows))
            }
            other => other.is_gt(),
        };
        let is_smaller = self.aim == Aim::Compact
            && 4 * footprint(&new) <= 3 * footprint(old)
            && new.servers.len() >= old.servers.len();
        let is_trimmed = self.aim == Aim::Trim && new.servers.len() >= old.servers.len();
        (is_better || is_smaller || is_trimmed).then_some(new)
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
mod tests;
