//! The zone table, and the records that lie in zones' slots.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::layout::{Layout, Record, SlotRef};
use super::root::PageRef;
use super::space_map::SpaceMap;
use super::{Array, ArrayError, Extent, ZoneId};
use crate::block::Stamp;

pub const ZONES_PER_PAGE: usize = 256;
const PAGES_IN_FLIGHT: usize = 32;
/// Keeps the list of pages within a root. That is 2 PiB of zones.
pub const MAX_ZONES: usize = 8192 * ZONES_PER_PAGE;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Zone {
    pub layout: Arc<Layout>,
    /// Rows below this are hollow or have been written, so they take no further disk space.
    pub written_rows: u32,
    pub live: u32,
    pub free_stripes: u32,
    /// The stamp of the last write here.
    pub latest: Stamp,
    pub map: Option<SlotRef>,
}

impl Zone {
    pub fn new(layout: Layout) -> Zone {
        let (free_stripes, layout) = (layout.rows(), Arc::new(layout));
        Zone { layout, written_rows: 0, live: 0, free_stripes, latest: Stamp::ZERO, map: None }
    }

    /// The blocks below `written_rows`.
    pub fn blocks_reached(&self) -> u32 {
        self.written_rows * self.layout.k()
    }

    /// The stripes that hold a live block.
    pub fn used_rows(&self) -> u32 {
        self.layout.solid_rows() - self.free_stripes
    }

    /// Decodes one page of the table of a volume with `members` servers.
    pub fn decode_page(bytes: &[u8], members: usize) -> Option<Vec<Zone>> {
        let sound = |zone: &Zone| {
            let layout = &zone.layout;
            layout.is_sound(members)
                && (layout.hollow..=layout.rows()).contains(&zone.written_rows)
                && zone.free_stripes <= layout.solid_rows()
                && zone.live <= zone.blocks_reached()
                && zone.map.is_none_or(|slot| layout.holds(slot))
        };
        let zones: Vec<Zone> = postcard::from_bytes(bytes).ok()?;
        (zones.len() <= ZONES_PER_PAGE && zones.iter().all(sound)).then_some(zones)
    }
}

pub fn page_host(page: usize) -> ZoneId {
    ZoneId((page * ZONES_PER_PAGE) as u32)
}

impl Array {
    async fn read_slot(&self, extent: Extent, slot: SlotRef) -> Result<Vec<u8>, ArrayError> {
        let mut bytes = self.read(&[extent]).await?.concat();
        bytes.truncate(slot.bytes as usize);
        Ok(bytes)
    }

    pub(super) async fn load_table(&self) -> Result<(), ArrayError> {
        let root = self.state.lock().root.clone();
        let read = |(index, page): (usize, PageRef)| async move {
            let extent = page.host.slot_extent(page_host(index), Record::TablePage, page.slot);
            self.read_slot(extent, page.slot).await.map(|bytes| (index, extent, bytes))
        };
        let mut pages = stream::iter(root.contents.pages.into_iter().enumerate())
            .map(read)
            .buffered(PAGES_IN_FLIGHT);
        let mut zones = Vec::new();
        while let Some((index, extent, bytes)) = pages.try_next().await? {
            let page = Zone::decode_page(&bytes, root.members.len())
                .filter(|_| zones.len() == index * ZONES_PER_PAGE);
            zones.extend(page.ok_or(ArrayError::Malformed(extent.start))?);
        }
        self.update(|state| {
            state.zones = zones;
            state.measure();
        });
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
        let extent = zone.layout.slot_extent(id, Record::SpaceMap, slot);
        let map = SpaceMap::decode(&self.read_slot(extent, slot).await?, zone.layout.blocks);
        let map = Arc::new(map.ok_or(ArrayError::Malformed(extent.start))?);
        self.maps.insert((id, slot.birth), map.clone());
        Ok(map)
    }

    /// A zone and its map, as last committed.
    pub(super) async fn current_map(
        &self,
        id: ZoneId,
    ) -> Result<(Zone, Arc<SpaceMap>), ArrayError> {
        loop {
            let zone = self.state.lock().zones[id.index()].clone();
            match self.load_map(id, &zone).await {
                Err(_) if self.state.lock().zones[id.index()].map != zone.map => {}
                map => return Ok((zone, map?)),
            }
        }
    }
}
