//! Finding room for a transaction's blocks: whole stripes first, and refills last.

use std::sync::Arc;

use bytes::Bytes;

use super::error::ArrayError;
use super::txn::{Draft, Txn};
use crate::block::{BLOCK_SIZE, Birth};
use crate::format::{Extent, MAX_ZONES, ROW_BYTES, Row, ServerId, Zone, ZoneId, stripe};
use crate::protocol::SlabId;
use crate::safety::Rule;
use crate::servers::{BLOCKS_PER_PUT, Shipment};

/// One write's blocks, and where those at the front have gone.
pub(super) struct Placement<'a> {
    pub birth: Birth,
    pub left: &'a [Bytes],
    pub extents: Vec<Extent>,
}

impl Placement<'_> {
    /// Gives the next block the place at `column` of `row`.
    pub fn place(&mut self, draft: &mut Draft, row: &Row, column: usize) -> Option<(Birth, Bytes)> {
        let data = self.left.split_off_first()?;
        let start = row.block(column);
        draft.busy.set(start.offset(), true);
        draft.changed = true;
        Extent { start, len: 1, birth: self.birth }.append_to(&mut self.extents);
        Some((self.birth, data.clone()))
    }
}

impl Txn<'_> {
    /// Writes `blocks` and says where they went, in order. They have no owner yet, and cannot be
    /// read before the commit. Must not be cancelled, unless the array stops.
    pub async fn write(&mut self, blocks: &[Bytes]) -> Result<Vec<Extent>, ArrayError> {
        assert!(blocks.iter().all(|block| block.len() == BLOCK_SIZE));
        let birth = Birth(self.array.servers.lock().next_stamp());
        let mut placement = Placement { birth, left: blocks, extents: Vec::new() };
        // A zone with few free stripes costs a map write and a seek for little room.
        let planner = self.planner.clone();
        let is_roomy = |zone: &Zone| {
            zone.free_stripes >= zone.layout.solid_rows() / 8 && !planner.must_move(&zone.layout)
        };
        self.fill_zones(&mut placement, is_roomy).await?;
        self.use_all_space(&mut placement).await?;
        if !placement.left.is_empty() && self.break_hold() | self.break_move() {
            self.use_all_space(&mut placement).await?;
        }
        if !placement.left.is_empty() {
            // What remains is the margin that each server leaves on its disk, and the room that
            // the volume has lost since these blocks were accepted.
            self.fresh_rows.fill(placement.left.len() as u64);
            self.use_all_space(&mut placement).await?;
            let overdraft = self.array.lock().servers.proposed().overdraft;
            if !placement.left.is_empty() && overdraft > 0 {
                self.replan();
                self.planner.overdraw(overdraft / ROW_BYTES);
                self.use_all_space(&mut placement).await?;
            }
        }
        if placement.left.is_empty() { Ok(placement.extents) } else { Err(ArrayError::Full) }
    }

    async fn use_all_space(&mut self, placement: &mut Placement<'_>) -> Result<(), ArrayError> {
        while !placement.left.is_empty()
            && let Some(id) = self.grow()
        {
            self.fill_zone(id, placement).await;
        }
        self.fill_zones(placement, |_| true).await?;
        self.refill(placement).await
    }

    fn break_hold(&mut self) -> bool {
        for draft in self.drafts.values_mut() {
            (draft.pinned, draft.next_row) = (None, 0);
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

    fn replan(&mut self) {
        let state = self.array.lock();
        self.planner = state.table.account().planner().clone();
        let added = self.drafts.range(ZoneId(state.table.zones().len() as u32)..);
        added.for_each(|(_, draft)| self.planner.charge(&draft.zone.layout));
    }

    fn grow(&mut self) -> Option<ZoneId> {
        // A server that joined since the transaction began has no entry.
        let has_disk =
            |server: ServerId| self.fresh_rows.get(server.index()).is_some_and(|rows| *rows > 0);
        let layout = self
            .planner
            .grow(SlabId(self.next_slab), has_disk)
            .filter(|_| (self.zone_count as usize) < MAX_ZONES)?;
        let id = ZoneId(self.zone_count);
        self.zone_count += 1;
        self.next_slab += 1;
        let mut draft = Draft::new(Zone::new(layout), Arc::default());
        draft.changed = true;
        self.drafts.insert(id, draft);
        Some(id)
    }

    /// The first zone from `from` on that `suits`.
    pub(super) fn next_zone(&self, from: u32, suits: impl Fn(&Zone) -> bool) -> Option<ZoneId> {
        let state = self.array.lock();
        (from..self.zone_count)
            .map(ZoneId)
            .filter(|id| Some(*id) != self.moving || !Rule::FreezeMovingZone.holds())
            .find(|id| {
                suits(state.table.zones().get(id.index()).unwrap_or_else(|| &self.drafts[id].zone))
            })
    }

    /// Drafts a zone for its free space. One whose map is lost offers none.
    pub(super) async fn try_draft(&mut self, id: ZoneId) -> Result<bool, ArrayError> {
        match self.draft(id).await {
            Ok(_) => Ok(true),
            Err(ArrayError::Lost(..) | ArrayError::Malformed(_)) => Ok(false),
            Err(error) => Err(error),
        }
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
            if self.try_draft(id).await? {
                self.fill_zone(id, placement).await;
            }
            from = id.0 + 1;
        }
        Ok(())
    }

    /// Writes to the free stripes of a drafted zone, lowest first.
    async fn fill_zone(&mut self, id: ZoneId, placement: &mut Placement<'_>) {
        let array = self.array;
        let draft = self.drafts.get_mut(&id).expect("the zone is drafted");
        let stamp = array.servers.lock().next_stamp();
        let (mut shipment, mut stripes) = (Shipment::default(), 0);
        while !placement.left.is_empty() && draft.next_row < draft.zone.layout.rows() {
            let number = draft.next_row;
            if number >= draft.zone.written_rows {
                let servers = &draft.zone.layout.servers;
                if servers.iter().any(|server| self.fresh_rows[server.index()] == 0) {
                    break;
                }
                servers.iter().for_each(|server| self.fresh_rows[server.index()] -= 1);
                draft.zone.written_rows = number + 1;
            }
            draft.next_row += 1;
            if draft.taken(number) != 0 {
                continue;
            }
            let row = Row { zone: id, layout: draft.zone.layout.clone(), row: number };
            let columns =
                (0..row.k()).map_while(|column| placement.place(draft, &row, column)).collect();
            shipment.add_stripe(
                &row,
                row.cells(),
                stripe::seal(array.sealer(), &row, stamp, columns),
            );
            stripes += 1;
            if stripes % BLOCKS_PER_PUT == 0 {
                // The servers start on this part while the next is sealed.
                array.servers.send(std::mem::take(&mut shipment));
                tokio::task::yield_now().await;
            }
        }
        array.servers.send(shipment);
    }
}
