//! Reads the records that lie in zones' slots: the pages of the table, and the space maps.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::Array;
use super::error::ArrayError;
use super::state::ArrayState;
use crate::format::{
    Extent, PageRef, SlotKind, SlotRef, SpaceMap, ZONES_PER_PAGE, Zone, ZoneId, page_host,
};

const PAGES_IN_FLIGHT: usize = 32;

impl Array {
    async fn read_slot(&self, extent: Extent, slot: SlotRef) -> Result<Vec<u8>, ArrayError> {
        let mut bytes = self.read_stored(&[extent]).await?.concat();
        bytes.truncate(slot.bytes as usize);
        Ok(bytes)
    }

    /// The zones of a page of the committed table.
    pub(super) async fn read_page(&self, index: usize) -> Result<Vec<Zone>, ArrayError> {
        let (PageRef { host, slot }, is_last, members) = {
            let servers = self.servers.lock();
            let (pages, config) =
                (&servers.committed().contents.pages, &servers.committed().config);
            (pages[index].clone(), index + 1 == pages.len(), config.members.len())
        };
        let extent = host.slot_extent(page_host(index), SlotKind::TablePage, slot);
        let zones = Zone::decode_page(&self.read_slot(extent, slot).await?, members);
        zones
            .filter(|zones| is_last || zones.len() == ZONES_PER_PAGE)
            .ok_or(ArrayError::Damaged(extent.start))
    }

    pub(super) async fn load_table(&self) -> Result<(), ArrayError> {
        let count = self.lock().contents().pages.len();
        let pages =
            stream::iter(0..count).map(|index| self.read_page(index)).buffered(PAGES_IN_FLIGHT);
        let zones = pages.try_concat().await?;
        self.update(|ArrayState { servers, table }| table.load(servers, zones));
        Ok(())
    }

    /// The map that `zone` names. Unless the caller holds off commits, its slot may be reused.
    pub(super) async fn load_map(
        &self,
        id: ZoneId,
        zone: &Zone,
    ) -> Result<Arc<SpaceMap>, ArrayError> {
        let Some(slot) = zone.map else { return Ok(Arc::default()) };
        if let Some(map) = self.maps.get(&(id, slot.birth)) {
            return Ok(map);
        }
        let extent = zone.layout.slot_extent(id, SlotKind::SpaceMap, slot);
        let map = SpaceMap::decode(&self.read_slot(extent, slot).await?, zone.layout.blocks);
        let map = Arc::new(map.ok_or(ArrayError::Damaged(extent.start))?);
        self.maps.insert((id, slot.birth), map.clone());
        Ok(map)
    }

    /// A zone and its map, as last committed.
    pub(crate) async fn current_map(
        &self,
        id: ZoneId,
    ) -> Result<(Zone, Arc<SpaceMap>), ArrayError> {
        loop {
            let zone = self.lock().table.zone(id).clone();
            match self.load_map(id, &zone).await {
                Err(_) if self.lock().table.zone(id).map != zone.map => {}
                map => return Ok((zone, map?)),
            }
        }
    }
}
