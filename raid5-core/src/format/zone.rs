//! An entry of the zone table, and the pages that hold the entries.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::address::ZoneId;
use super::layout::{Layout, SlotRef};
use crate::block::Stamp;

pub const ZONES_PER_PAGE: usize = 256;

/// Keeps the list of pages within a root. That is 2 PiB of zones.
pub const MAX_ZONES: usize = 8192 * ZONES_PER_PAGE;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Zone {
    pub layout: Arc<Layout>,
    /// Rows below this are unallocated or have been written, so they take no further disk space.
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
        self.layout.allocated_rows() - self.free_stripes
    }

    pub fn encode_page(zones: &[Zone]) -> Vec<u8> {
        postcard::to_stdvec(zones).expect("a zone is plain data")
    }

    /// Decodes one page of the table of a volume with `members` servers.
    pub fn decode_page(bytes: &[u8], members: usize) -> Option<Vec<Zone>> {
        let sound = |zone: &Zone| {
            let layout = &zone.layout;
            layout.is_sound(members)
                && (layout.unallocated..=layout.rows()).contains(&zone.written_rows)
                && zone.free_stripes <= layout.allocated_rows()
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
