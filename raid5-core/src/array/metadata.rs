//! Which metadata has its extra parity, and how much more there is room for.

use std::sync::Arc;

use super::Array;
use super::error::ArrayError;
use super::txn::DirtyZone;
use crate::format::{Extent, ServerId, ZONES_PER_PAGE, Zone, ZoneClass, ZoneId, page_host};
use crate::protocol::{Features, SlabId};
use crate::servers::Chore;

/// Room is given up for extra parity only while this share of the volume is free.
const FREE_SHARE: u64 = 8;

/// The blocks of the zones for metadata among these, and how many of them are live.
pub(super) fn metadata_blocks<'a>(zones: impl Iterator<Item = &'a Zone>) -> (u64, u64) {
    zones.filter(|zone| zone.layout.is_for_metadata()).fold((0, 0), |(blocks, live), zone| {
        (blocks + u64::from(zone.layout.allocated_blocks()), live + u64::from(zone.live))
    })
}

impl Array {
    pub(super) fn note_exposed_metadata(&self) {
        let mut servers = self.servers.lock();
        if servers.proposed().features.contains(Features::METADATA_PARITY) {
            servers.ask_for(Chore::Rewrite);
        }
    }

    /// Whether any of these blocks lies in a zone without extra parity.
    pub(crate) fn is_exposed(&self, extents: &[Extent]) -> bool {
        let table = self.table.lock();
        let zone = |extent: &Extent| table.zones().get(extent.start.zone().index());
        extents.iter().filter_map(zone).any(|zone| !zone.layout.is_for_metadata())
    }

    /// A zone that holds a page of the table without extra parity.
    pub(crate) fn exposed_page_host(&self) -> Option<ZoneId> {
        let state = self.lock();
        state.contents().pages.iter().position(|page| !page.host.is_for_metadata()).map(page_host)
    }

    /// An empty zone for metadata that the rest could do without, even if the metadata doubled.
    pub(crate) fn spare_metadata_zone(&self) -> Option<ZoneId> {
        let table = self.table.lock();
        let (blocks, live) = metadata_blocks(table.zones().iter());
        let is_spare = |zone: &Zone| {
            zone.layout.is_for_metadata()
                && zone.live == 0
                && blocks - u64::from(zone.layout.allocated_blocks()) > 2 * live
        };
        let mut zones =
            (0..table.zones().len()).filter(|index| !index.is_multiple_of(ZONES_PER_PAGE));
        zones.rfind(|index| is_spare(&table.zones()[*index])).map(|index| ZoneId(index as u32))
    }

    /// Gives the capacity back that such a zone costs, by laying it out afresh for data, in a new slab.
    /// Returns the servers that have the old one. Must not be cancelled, nor run beside a move.
    pub(crate) async fn give_zone_to_data(&self) -> Result<Option<Vec<ServerId>>, ArrayError> {
        let mut txn = self.begin().await;
        // A pinned commit may still have blocks there.
        let Some(id) =
            self.spare_metadata_zone().filter(|_| self.table.lock().pin_holder().is_none())
        else {
            return Ok(None);
        };
        let old = self.table.lock().zone(id).layout.clone();
        txn.planner.refund(&old);
        let Some(layout) = txn.planner.next_zone(SlabId(txn.next_slab), ZoneClass::Data, |_| true)
        else {
            return Ok(None);
        };
        txn.next_slab += 1;
        txn.dirty_zones.insert(
            id,
            DirtyZone { changed: true, ..DirtyZone::new(Zone::new(layout), Arc::default()) },
        );
        txn.commit_maps().await.map(|()| Some(old.servers.clone()))
    }

    /// Whether background work may spend capacity.
    pub(crate) fn has_room_to_spare(&self) -> bool {
        let space = self.space();
        space.free * FREE_SHARE >= space.live + space.free
    }

    /// The blocks of metadata that could get extra parity now, in at most one new zone.
    pub(crate) fn metadata_room(&self) -> u64 {
        let (may_grow, state) = (self.has_room_to_spare(), self.lock());
        let (blocks, live) = metadata_blocks(state.table.zones().iter());
        let has_disk = |id: ServerId| state.servers.disk_rows()[id.index()] > 0;
        let next =
            state.table.account().planner().next_zone(SlabId(0), ZoneClass::Metadata, has_disk);
        blocks.saturating_sub(live)
            + next.filter(|_| may_grow).map_or(0, |layout| layout.blocks.into())
    }
}
