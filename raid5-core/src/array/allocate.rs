//! Finding room for a transaction's blocks: whole stripes first, and refills last.
//!
//! Data and metadata each have zones of their own, and use the other's only when those are full.

use std::sync::Arc;

use bytes::Bytes;

use super::encrypt::encrypt;
use super::error::ArrayError;
use super::metadata::metadata_blocks;
use super::txn::{DirtyZone, Txn};
use crate::block::{BLOCK_SIZE, Birth};
use crate::encryption::VolumeKey;
use crate::format::{
    Extent, MAX_ZONES, ROW_BYTES, Row, ServerId, ZONES_PER_PAGE, Zone, ZoneClass, ZoneId, stripe,
};
use crate::placement::Planner;
use crate::protocol::SlabId;
use crate::safety::Rule;
use crate::servers::{BLOCKS_PER_PUT, WriteBatch};

/// One write's blocks, and where those at the front have gone.
pub(super) struct Placement<'a> {
    key: Option<&'a VolumeKey>,
    pub birth: Birth,
    pub left: &'a [Bytes],
    pub extents: Vec<Extent>,
}

impl Placement<'_> {
    /// Gives the next block the place at `column` of `row`.
    pub fn place(
        &mut self,
        dirty: &mut DirtyZone,
        row: &Row,
        column: usize,
    ) -> Option<(Birth, Bytes)> {
        let data = self.left.split_off_first()?;
        let start = row.block(column);
        dirty.busy.set(start.offset(), true);
        dirty.changed = true;
        let place = Extent { start, len: 1, birth: self.birth };
        place.append_to(&mut self.extents);
        Some((self.birth, encrypt(self.key, data.clone(), place)))
    }
}

/// A zone with few free stripes costs a map write and a seek for little room.
pub(super) fn is_roomy(zone: &Zone, planner: &Planner) -> bool {
    !zone.layout.is_for_metadata()
        && zone.free_stripes >= zone.layout.allocated_rows() / 8
        && !planner.must_move(&zone.layout)
}

impl Txn<'_> {
    /// Writes `blocks` and says where they went, in order. They have no owner yet, and cannot be
    /// read before the commit. Must not be cancelled, unless the array stops.
    pub async fn write(&mut self, blocks: &[Bytes]) -> Result<Vec<Extent>, ArrayError> {
        self.write_as(ZoneClass::Data, blocks).await
    }

    /// Like `write`, with extra parity if the volume has that and there is room for it.
    pub async fn write_metadata(&mut self, blocks: &[Bytes]) -> Result<Vec<Extent>, ArrayError> {
        self.write_as(ZoneClass::Metadata, blocks).await
    }

    /// Declares that so many blocks have been promised to changes, in this transaction or after it.
    pub fn hold_back(&mut self, blocks: u64) {
        self.spare = self.spare.saturating_sub(blocks);
    }

    /// The free blocks that nothing has been promised.
    pub fn spare(&self) -> u64 {
        self.spare
    }

    async fn write_as(
        &mut self,
        class: ZoneClass,
        blocks: &[Bytes],
    ) -> Result<Vec<Extent>, ArrayError> {
        assert!(blocks.iter().all(|block| block.len() == BLOCK_SIZE));
        let birth = Birth(self.array.servers.lock().next_stamp());
        let mut placement =
            Placement { key: self.array.key(), birth, left: blocks, extents: Vec::new() };
        let planner = self.planner.clone();
        if class == ZoneClass::Metadata {
            if planner.protects_metadata() && Rule::ProtectMetadata.holds() {
                let stays =
                    |zone: &Zone| zone.layout.is_for_metadata() && !planner.must_move(&zone.layout);
                self.fill_zones(&mut placement, stays).await?;
                self.use_space(&mut placement, ZoneClass::Metadata).await?;
            }
            if !placement.left.is_empty() {
                self.array.note_exposed_metadata();
            }
        }
        self.fill_zones(&mut placement, |zone| is_roomy(zone, &planner)).await?;
        self.use_all_space(&mut placement).await?;
        if !placement.left.is_empty()
            && self.break_pin() | self.break_move() | self.break_loans() | self.break_evacuation()
        {
            self.use_all_space(&mut placement).await?;
        }
        if !placement.left.is_empty() {
            // What remains is the margin that each server leaves on its disk, and the room that
            // the volume has lost since these blocks were accepted.
            self.fresh_rows.fill(placement.left.len() as u64);
            self.use_all_space(&mut placement).await?;
            let shrink_allowance = self.array.lock().servers.proposed().shrink_allowance;
            if !placement.left.is_empty() && shrink_allowance > 0 {
                self.replan();
                self.planner.allow_excess(shrink_allowance / ROW_BYTES);
                self.use_all_space(&mut placement).await?;
            }
        }
        if placement.left.is_empty() { Ok(placement.extents) } else { Err(ArrayError::Full) }
    }

    async fn use_all_space(&mut self, placement: &mut Placement<'_>) -> Result<(), ArrayError> {
        self.use_space(placement, ZoneClass::Data).await?;
        self.fill_zones(placement, |zone| zone.layout.is_for_metadata()).await?;
        self.refill(placement, ZoneClass::Metadata).await
    }

    async fn use_space(
        &mut self,
        placement: &mut Placement<'_>,
        class: ZoneClass,
    ) -> Result<(), ArrayError> {
        while !placement.left.is_empty()
            && let Some(id) = self.grow(class)
        {
            self.fill_zone(id, placement).await;
        }
        self.fill_zones(placement, |zone| zone.layout.class == class).await?;
        self.refill(placement, class).await
    }

    fn break_pin(&mut self) -> bool {
        for dirty in self.dirty_zones.values_mut() {
            (dirty.pinned, dirty.next_row) = (None, 0);
        }
        self.array.table.lock().unpin_commit()
    }

    /// Takes back the zone that is being copied. Its move starts over.
    fn break_move(&mut self) -> bool {
        let broken = self.moving.take().is_some();
        if broken {
            self.array.table.lock().abandon_move();
            self.replan();
        }
        broken
    }

    fn break_evacuation(&self) -> bool {
        !std::mem::take(&mut self.array.table.lock().evacuating).is_empty()
    }

    fn replan(&mut self) {
        let state = self.array.lock();
        self.planner = state.table.account().planner().clone();
        let added = self.dirty_zones.range(ZoneId(state.table.zones().len() as u32)..);
        added.for_each(|(_, dirty)| self.planner.charge(&dirty.zone.layout));
    }

    pub(super) fn grow(&mut self, class: ZoneClass) -> Option<ZoneId> {
        if class == ZoneClass::Data && self.planner.protects_metadata() {
            // Once data has taken the smaller servers, no zone for metadata can be made.
            if self.is_page_next() || self.is_metadata_tight() {
                self.add_zone(ZoneClass::Metadata);
            }
            if self.is_page_next() {
                self.add_zone(ZoneClass::Metadata);
            }
        }
        self.add_zone(class)
    }

    /// Whether the next zone will hold a page of the table.
    fn is_page_next(&self) -> bool {
        (self.zone_count as usize).is_multiple_of(ZONES_PER_PAGE)
    }

    /// Whether the metadata could not grow by half in the zones that it has.
    fn is_metadata_tight(&self) -> bool {
        let state = self.array.lock();
        let added = self.dirty_zones.range(ZoneId(state.table.zones().len() as u32)..);
        let (blocks, live) =
            metadata_blocks(state.table.zones().iter().chain(added.map(|(_, it)| &it.zone)));
        blocks <= live + live / 2
    }

    fn add_zone(&mut self, class: ZoneClass) -> Option<ZoneId> {
        // A server that joined since the transaction began has no entry.
        let has_disk =
            |server: ServerId| self.fresh_rows.get(server.index()).is_some_and(|rows| *rows > 0);
        let layout = self
            .planner
            .next_zone(SlabId(self.next_slab), class, has_disk)
            .filter(|_| (self.zone_count as usize) < MAX_ZONES)?;
        if layout.is_for_metadata() {
            // The capacity has counted on a block of data where each row has its extra parity.
            self.spare = self.spare.checked_sub(layout.rows().into())?;
        } else if self.is_page_next() {
            self.array.note_exposed_metadata();
        }
        self.planner.charge(&layout);
        let id = ZoneId(self.zone_count);
        self.zone_count += 1;
        self.next_slab += 1;
        let mut dirty = DirtyZone::new(Zone::new(layout), Arc::default());
        dirty.changed = true;
        self.dirty_zones.insert(id, dirty);
        Some(id)
    }

    /// The first zone from `from` on that `suits`.
    pub(super) fn next_zone(&self, from: u32, suits: impl Fn(&Zone) -> bool) -> Option<ZoneId> {
        let state = self.array.lock();
        (from..self.zone_count)
            .map(ZoneId)
            .filter(|id| Some(*id) != self.moving || !Rule::FreezeMovingZone.holds())
            .filter(|id| !state.table.evacuating.contains(id))
            .find(|id| {
                suits(
                    state
                        .table
                        .zones()
                        .get(id.index())
                        .unwrap_or_else(|| &self.dirty_zones[id].zone),
                )
            })
    }

    async fn fill_zones(
        &mut self,
        placement: &mut Placement<'_>,
        suits: impl Fn(&Zone) -> bool,
    ) -> Result<(), ArrayError> {
        let mut from = 0;
        while !placement.left.is_empty()
            && let Some(id) = self.next_zone(from, |zone| zone.free_stripes > 0 && suits(zone))
        {
            self.dirty(id).await?;
            self.fill_zone(id, placement).await;
            from = id.0 + 1;
        }
        Ok(())
    }

    /// Writes to the free stripes of a dirty zone, lowest first.
    async fn fill_zone(&mut self, id: ZoneId, placement: &mut Placement<'_>) {
        let array = self.array;
        let dirty = self.dirty_zones.get_mut(&id).expect("the zone is dirty");
        let stamp = array.servers.lock().next_stamp();
        let (mut writes, mut stripes) = (WriteBatch::default(), 0);
        while !placement.left.is_empty() && dirty.next_row < dirty.zone.layout.rows() {
            let number = dirty.next_row;
            if number >= dirty.zone.written_rows {
                let servers = &dirty.zone.layout.servers;
                if servers.iter().any(|server| self.fresh_rows[server.index()] == 0) {
                    break;
                }
                servers.iter().for_each(|server| self.fresh_rows[server.index()] -= 1);
                dirty.zone.written_rows = number + 1;
            }
            dirty.next_row += 1;
            if dirty.taken(number) != 0 {
                continue;
            }
            let row = Row { zone: id, layout: dirty.zone.layout.clone(), row: number };
            let columns =
                (0..row.k()).map_while(|column| placement.place(dirty, &row, column)).collect();
            writes.add_stripe(
                &row,
                row.cells(),
                stripe::encode(array.checksummer(), &row, stamp, columns),
            );
            stripes += 1;
            if stripes % BLOCKS_PER_PUT == 0 {
                // The servers start on this part while the next is encoded.
                array.servers.send(std::mem::take(&mut writes));
                tokio::task::yield_now().await;
            }
        }
        array.servers.send(writes);
    }
}
