//! Finding room for a transaction's blocks: whole stripes first, and refills last.

use std::sync::Arc;

use bytes::Bytes;

use super::capacity::Planner;
use super::durability::Shipment;
use super::layout::Row;
use super::link::BLOCKS_PER_PUT;
use super::table::{MAX_ZONES, Zone};
use super::txn::{Draft, Txn};
use super::{ArrayError, Extent, ZoneId, stripe};
use crate::block::{BLOCK_SIZE, Birth};
use crate::protocol::SlabId;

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
        let birth = Birth(self.array.state.lock().next_stamp());
        let mut placement = Placement { birth, left: blocks, extents: Vec::new() };
        // A zone with few free stripes costs a map write and a seek for little room.
        self.fill_zones(&mut placement, |zone| zone.free_stripes >= zone.layout.rows() / 8).await?;
        self.use_all_space(&mut placement).await?;
        if !placement.left.is_empty() && self.break_hold() {
            self.use_all_space(&mut placement).await?;
        }
        if !placement.left.is_empty() {
            // What remains is the margin that each server leaves on its disk, and the room that a
            // server has taken back since these blocks were accepted.
            self.fresh_stripes = placement.left.len() as u64;
            self.overdraft = self.array.state.lock().root.overdraft;
            self.use_all_space(&mut placement).await?;
        }
        if placement.left.is_empty() { Ok(placement.extents) } else { Err(ArrayError::Full) }
    }

    async fn use_all_space(&mut self, placement: &mut Placement<'_>) -> Result<(), ArrayError> {
        while !placement.left.is_empty()
            && self.fresh_stripes > 0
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
        self.array.state.lock().pinned.take().is_some()
    }

    fn grow(&mut self) -> Option<ZoneId> {
        let mut planner = {
            let state = self.array.state.lock();
            let added =
                self.drafts.range(ZoneId(state.zones.len() as u32)..).map(|(_, draft)| &draft.zone);
            let layouts = state.zones.iter().chain(added).map(|zone| &*zone.layout);
            let mut members = state.root.members.clone();
            members
                .iter_mut()
                .for_each(|member| member.size = member.size.saturating_add(self.overdraft));
            Planner::new(state.root.geometry, &members, layouts)
        };
        let layout = planner
            .grow(SlabId(self.next_slab))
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
        let state = self.array.state.lock();
        (from..self.zone_count)
            .map(ZoneId)
            .find(|id| suits(state.zones.get(id.index()).unwrap_or_else(|| &self.drafts[id].zone)))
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
        suits: fn(&Zone) -> bool,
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
        let stamp = array.state.lock().next_stamp();
        let (mut shipment, mut stripes) = (Shipment::default(), 0);
        while !placement.left.is_empty() && draft.next_row < draft.zone.layout.rows() {
            let number = draft.next_row;
            if number >= draft.zone.written_rows {
                let Some(fresh) = self.fresh_stripes.checked_sub(1) else { break };
                (self.fresh_stripes, draft.zone.written_rows) = (fresh, number + 1);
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
                stripe::seal(&array.sealer, &row, stamp, columns),
            );
            stripes += 1;
            if stripes % BLOCKS_PER_PUT == 0 {
                // The servers start on this part while the next is sealed.
                array.send(std::mem::take(&mut shipment));
                tokio::task::yield_now().await;
            }
        }
        array.send(shipment);
    }
}
