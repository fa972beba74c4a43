//! A transaction: write blocks, count their owners, commit. Dropping it undoes it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::error::ArrayError;
use super::table::ZoneTable;
use super::{Array, CommitsPaused};
use crate::block::{BLOCK_SIZE, Birth, Stamp};
use crate::format::{
    Bitmap, Contents, Extent, JournalRef, Layout, PageRef, Row, SlotKind, SlotRef, SpaceMap,
    VirtualBlock, ZONES_PER_PAGE, Zone, ZoneId, check_map, check_page, page_host, stripe,
};
use crate::placement::Planner;
use crate::safety::{Bug, Rule};
use crate::servers::{ServerSetState, WriteBatch};

/// How long a transaction waits for a server that alone can supply a space map.
const MAP_WAIT: Duration = Duration::from_secs(5);

pub struct Txn<'a> {
    pub(super) array: &'a Array,
    pub(super) dirty_zones: BTreeMap<ZoneId, DirtyZone>,
    /// Zones in the table, with those that this transaction adds.
    pub(super) zone_count: u32,
    pub(super) next_slab: u64,
    /// The rows of each server that may still be written for the first time.
    pub(super) fresh_rows: Vec<u64>,
    /// With the zones that this transaction adds.
    pub(super) planner: Planner,
    /// Keeps the transaction out of this zone, and out of the room for its copy.
    pub(super) moving: Option<ZoneId>,
    /// Free blocks that may be given up for extra parity.
    pub(super) spare: u64,
    began: Instant,
    _only_writer: CommitsPaused<'a>,
}

/// A zone as the transaction will leave it.
pub(super) struct DirtyZone {
    pub zone: Zone,
    pub committed: Arc<SpaceMap>,
    pub map: SpaceMap,
    /// Blocks that must not be written: live at the last commit, or written since.
    pub busy: Bitmap,
    /// Blocks that a check in progress is reading.
    pub pinned: Option<Arc<SpaceMap>>,
    /// Stripes that another writer may be filling.
    pub lent: Bitmap,
    /// No stripe below this is free.
    pub next_row: u32,
    pub changed: bool,
}

impl DirtyZone {
    pub fn new(zone: Zone, committed: Arc<SpaceMap>) -> DirtyZone {
        let (map, busy) = ((*committed).clone(), committed.live.clone());
        DirtyZone {
            zone,
            committed,
            map,
            busy,
            pinned: None,
            lent: Bitmap::default(),
            next_row: 0,
            changed: false,
        }
    }

    /// Counts the stripes of a loan that has been redeemed as written.
    fn take_in(&mut self, rows: &[u32]) {
        let k = self.zone.layout.k();
        for row in rows {
            (row * k..(row + 1) * k).for_each(|offset| self.busy.set(offset, true));
            self.zone.written_rows = self.zone.written_rows.max(row + 1);
        }
    }

    /// The columns of a stripe that must be kept, as bits.
    pub fn taken(&self, row: u32) -> u32 {
        let k = self.zone.layout.k();
        if self.map.unallocated.get(row) || (self.lent.get(row) && Rule::KeepLentStripes.holds()) {
            return (1 << k) - 1;
        }
        self.busy.row(row, k) | self.pinned.as_ref().map_or(0, |map| map.live.row(row, k))
    }
}

impl Array {
    /// Commits the number of the slab that a zone is to move to, so that no zone ever shares it.
    /// From then on, transactions write nothing to the zone.
    pub(crate) async fn begin_move(
        &self,
        _: &CommitsPaused<'_>,
        zone: ZoneId,
        to: Arc<Layout>,
    ) -> Result<(), ArrayError> {
        let contents = Contents { next_slab: to.slab.0 + 1, ..self.lock().contents().clone() };
        Ok(self.servers.publish(Some(contents), |_| self.table.lock().begin_move(zone, to)).await?)
    }

    /// Waits for the transaction in progress, if there is one.
    pub async fn begin(&self) -> Txn<'_> {
        let _only_writer = self.pause_commits().await;
        // If this fails, so does the commit.
        let _ = self.finish_refill(&_only_writer).await;
        let state = self.lock();
        let mut planner = state.table.account().planner().clone();
        state.table.moving().iter().for_each(|(_, copy)| planner.charge(copy));
        Txn {
            array: self,
            dirty_zones: BTreeMap::new(),
            zone_count: state.table.zones().len() as u32,
            next_slab: state.contents().next_slab,
            fresh_rows: state.servers.disk_rows().to_vec(),
            planner,
            moving: state.table.moving().map(|(zone, _)| *zone),
            spare: state.table.account().space().free,
            began: Instant::now(),
            _only_writer,
        }
    }
}

impl Txn<'_> {
    pub(super) async fn dirty(&mut self, id: ZoneId) -> Result<&mut DirtyZone, ArrayError> {
        if !self.dirty_zones.contains_key(&id) {
            let zone = self.array.lock().table.zones().get(id.index()).cloned();
            let mut zone = zone.ok_or(ArrayError::Damaged(id.block(0)))?;
            let (map, is_given_up) = match self.readable_map(id, &zone).await? {
                Some(map) => (map, false),
                // With every block taken, commits go on, and nothing in use can be freed.
                None => {
                    log::warn!(
                        "the space map of zone {id} cannot be read, and will be rebuilt from the tree"
                    );
                    self.array.ask_for_recount();
                    self.array.table.lock().unpin_commit();
                    zone.live = zone.blocks_reached();
                    (Arc::new(SpaceMap::all_taken(zone.live)), true)
                }
            };
            let mut table = self.array.table.lock();
            let (pinned, lent) = (table.pin_map(id, &map), table.lent_rows(id));
            let mut dirty =
                DirtyZone { pinned, lent, changed: is_given_up, ..DirtyZone::new(zone, map) };
            table
                .loans_in(id)
                .filter(|lent| lent.is_redeemed)
                .for_each(|lent| dirty.take_in(&lent.rows));
            self.dirty_zones.insert(id, dirty);
        }
        Ok(self.dirty_zones.get_mut(&id).expect("just made sure of"))
    }

    /// `None` if the map is lost, or is out of reach while a commit could go on.
    async fn readable_map(
        &self,
        id: ZoneId,
        zone: &Zone,
    ) -> Result<Option<Arc<SpaceMap>>, ArrayError> {
        let is_out_of_reach = || self.array.servers.lock().timed_out().needed.is_some();
        let (mut load, mut deadline) =
            (std::pin::pin!(self.array.load_map(id, zone)), self.began + MAP_WAIT);
        loop {
            deadline = deadline.max(Instant::now() + MAP_WAIT / 10);
            match timeout_at(deadline, &mut load).await {
                Ok(Err(error)) if error.is_loss() => return Ok(None),
                Ok(map) => return map.map(Some),
                Err(_) if is_out_of_reach() => return Ok(None),
                Err(_) => {}
            }
        }
    }

    /// How many pointers to `block` there are, with the changes made so far.
    pub async fn owners(&mut self, block: VirtualBlock) -> Result<u32, ArrayError> {
        Ok(self.dirty(block.zone()).await?.map.owners(block.offset()))
    }

    /// Adds to or takes from the owners of each block of `extent`. A written block is live only
    /// once it has an owner, and one that loses its last is free after the commit.
    pub async fn change_owners(&mut self, extent: Extent, change: i32) -> Result<(), ArrayError> {
        let dirty = self.dirty(extent.start.zone()).await?;
        let mut left = extent.start.offset()..extent.start.offset().saturating_add(extent.len);
        let known = left.clone().all(|offset| dirty.busy.get(offset));
        while !left.is_empty() {
            let (run, owners) = dirty.map.run(left.clone());
            let after = owners.checked_add_signed(change).filter(|_| known);
            let after = after.ok_or(ArrayError::Damaged(extent.start))?;
            // Counted apart from the map, so that the two can be held against each other.
            let gained = (i32::from(after > 0) - i32::from(owners > 0)) * run.len() as i32;
            dirty.zone.live = dirty.zone.live.wrapping_add_signed(gained);
            left.start = run.end;
            dirty.map.set_run(run, after);
        }
        dirty.changed = true;
        Ok(())
    }

    /// Makes the transaction durable, with `trees` as what the layer above will find.
    /// Must not be cancelled, unless the array stops.
    pub async fn commit(self, trees: Bytes) -> Result<(), ArrayError> {
        let journal = self.array.servers.lock().journal_after_commit();
        let trees = self.array.seal_trees(trees);
        self.finish(trees, journal, |_| {}).await
    }

    /// Like `commit`, for a transaction that has every change that the journal holds. That ends.
    pub(crate) async fn commit_with_journal(self, trees: Bytes) -> Result<(), ArrayError> {
        let trees = self.array.seal_trees(trees);
        self.finish(trees, None, |_| {}).await
    }

    /// Commits a transaction that has changed no tree.
    pub(super) async fn commit_maps(self) -> Result<(), ArrayError> {
        let Contents { trees, journal, .. } = self.array.lock().contents().clone();
        self.finish(trees, journal, |_| {}).await
    }

    /// One past the last live block of a zone.
    pub(crate) async fn live_end(&mut self, zone: ZoneId) -> Result<u32, ArrayError> {
        Ok(self.dirty(zone).await?.map.live.end())
    }

    /// Commits that a zone lies at `to`, where its live blocks have been copied and flushed.
    pub(crate) async fn commit_move(
        mut self,
        zone: ZoneId,
        to: Arc<Layout>,
        unallocated: Bitmap,
    ) -> Result<(), ArrayError> {
        let array = self.array;
        let dirty = self.dirty(zone).await?;
        if dirty.zone.layout.is_for_metadata() && !to.is_for_metadata() {
            array.note_exposed_metadata();
        }
        (dirty.zone.written_rows, dirty.zone.layout) = (to.rows(), to);
        (dirty.zone.map, dirty.map.unallocated, dirty.changed) = (None, unallocated, true);
        let Contents { trees, journal, .. } = self.array.lock().contents().clone();
        self.finish(trees, journal, ZoneTable::complete_move).await
    }

    /// `install` runs as the commit becomes current, under the same lock.
    async fn finish(
        mut self,
        trees: Bytes,
        journal: Option<JournalRef>,
        install: impl FnOnce(&mut ZoneTable),
    ) -> Result<(), ArrayError> {
        let array = self.array;
        if !array.lock().contents().staged.is_empty() {
            return Err(ArrayError::LacksServers);
        }
        let (stamp, earlier) = {
            let mut state = array.lock();
            state.mark_passed_over();
            (state.servers.next_stamp(), state.contents().clone())
        };
        let mut slots = Slots { array, stamp, writes: WriteBatch::default() };
        let mut changed = BTreeMap::new();
        for (id, dirty) in
            std::mem::take(&mut self.dirty_zones).into_iter().filter(|(_, dirty)| dirty.changed)
        {
            changed.insert(id, slots.write_map(id, dirty)?);
        }
        let pages = slots.write_pages(&mut changed, &earlier, self.zone_count)?;
        array.servers.send(slots.writes);

        let settled =
            if Rule::FlushBeforeRoot.holds() { array.servers.flush().await? } else { stamp };
        let contents = Contents {
            journal,
            pages,
            trees,
            next_slab: if Bug::ReuseSlab.is_planted() { 0 } else { self.next_slab },
            settled,
            ..Contents::default()
        };
        let install = |servers: &mut ServerSetState| {
            let mut table = array.table.lock();
            table.install(servers, changed);
            install(&mut table);
        };
        array.servers.publish(Some(contents), install).await?;
        if !Rule::FlushBeforeRoot.holds() {
            array.servers.flush().await?;
        }
        Ok(())
    }
}

/// Writes the records of one commit to their slots.
struct Slots<'a> {
    array: &'a Array,
    stamp: Stamp,
    writes: WriteBatch,
}

impl Slots<'_> {
    /// Uses the slot that the committed root does not name.
    fn write(
        &mut self,
        (zone, layout): (ZoneId, &Arc<Layout>),
        (kind, current): (SlotKind, Option<SlotRef>),
        mut bytes: Vec<u8>,
    ) -> Result<SlotRef, ArrayError> {
        let second = current.is_some_and(|slot| !slot.second) && Rule::AlternateSlots.holds();
        let slot = SlotRef { second, bytes: bytes.len() as u32, birth: Birth(self.stamp) };
        if !layout.holds(slot) {
            return Err(ArrayError::Full);
        }
        bytes.resize(bytes.len().next_multiple_of(BLOCK_SIZE), 0);
        let blocks: Vec<_> = bytes
            .chunks(BLOCK_SIZE)
            .map(|block| (slot.birth, Bytes::copy_from_slice(block)))
            .collect();
        for (row, columns) in
            (layout.slot_row(kind, second)..).zip(blocks.chunks(layout.k() as usize))
        {
            let row = Row { zone, layout: layout.clone(), row };
            let image =
                stripe::encode(self.array.checksummer(), &row, self.stamp, columns.to_vec());
            self.writes.add_stripe(&row, row.cells(), image);
        }
        Ok(slot)
    }

    fn write_map(
        &mut self,
        id: ZoneId,
        DirtyZone { mut zone, map, .. }: DirtyZone,
    ) -> Result<Zone, ArrayError> {
        zone.live += u32::from(Bug::MiscountZone.is_planted());
        let (layout, bytes) = (&zone.layout, map.encode());
        check_map(&zone, &bytes).map_err(|found| self.array.halt(found))?;
        let slot = self.write((id, layout), (SlotKind::SpaceMap, zone.map), bytes)?;
        let used = (0..zone.written_rows).filter(|&row| map.live.row(row, layout.k()) != 0).count();
        zone.free_stripes = layout.allocated_rows().saturating_sub(used as u32);
        (zone.latest, zone.map) = (self.stamp, Some(slot));
        self.array.maps.insert((id, slot.birth), Arc::new(map));
        Ok(zone)
    }

    /// Rewrites each page that has a zone in `changed`, adding the zones that this writes to.
    fn write_pages(
        &mut self,
        changed: &mut BTreeMap<ZoneId, Zone>,
        earlier: &Contents,
        zone_count: u32,
    ) -> Result<Vec<PageRef>, ArrayError> {
        let mut dirty: Vec<_> = changed
            .keys()
            .chain(earlier.refilled.keys())
            .map(|id| id.index() / ZONES_PER_PAGE)
            .collect();
        dirty.sort_unstable();
        dirty.dedup();
        let mut pages = earlier.pages.clone();
        for page in dirty {
            let host = page_host(page);
            let mut zones = Vec::new();
            let state = self.array.lock();
            for id in (host.0..zone_count).take(ZONES_PER_PAGE).map(ZoneId) {
                let entry = || state.table.zone(id).clone();
                if id == host || earlier.refilled.contains_key(&id) {
                    changed.entry(id).or_insert_with(entry).latest = self.stamp;
                }
                zones.push(changed.get(&id).cloned().unwrap_or_else(entry));
            }
            let members = state.servers.proposed().members.len();
            drop(state);
            let bytes = Zone::encode_page(&zones);
            check_page(&zones, &bytes, members).map_err(|found| self.array.halt(found))?;
            let current = pages.get(page).map(|page| page.slot);
            let slot =
                self.write((host, &zones[0].layout), (SlotKind::TablePage, current), bytes)?;
            let written = PageRef { host: zones[0].layout.clone(), slot };
            match pages.get_mut(page) {
                Some(page) => *page = written,
                None => pages.push(written),
            }
        }
        Ok(pages)
    }
}
