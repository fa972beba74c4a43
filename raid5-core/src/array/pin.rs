//! Keeps one commit readable while later ones go on, so that its owners can be counted.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Array;
use super::error::ArrayError;
use crate::block::Stamp;
use crate::format::{Extent, SpaceMap, VirtualBlock, Zone, ZoneId};

/// Bounds a check at 128 MiB of bitmaps.
const ZONES_PER_CHECK: usize = 4096;

/// A transaction that runs short of space breaks the pin, as does a second pin.
pub struct PinnedCommit<'a> {
    pub(super) array: &'a Array,
    id: Stamp,
    pub trees: Bytes,
    pub(super) zones: Vec<Zone>,
}

/// The owners found so far of the blocks in some zones.
pub struct RefcountCheck {
    pub(super) zones: Range<u32>,
    pub(super) maps: BTreeMap<ZoneId, SpaceMap>,
}

impl Array {
    /// Pins the last commit.
    pub async fn pin_commit(&self) -> PinnedCommit<'_> {
        let _between_commits = self.pause_commits().await;
        let mut state = self.lock();
        let id = state.servers.next_stamp();
        state.table.pin_commit(id);
        let (trees, zones) =
            (self.open_trees(state.contents().trees.clone()), state.table.zones().to_vec());
        PinnedCommit { array: self, id, trees, zones }
    }

    /// How many of `count` blocks from `start` have exactly `owners` owners, as last committed.
    pub(crate) async fn blocks_owned_by(
        &self,
        start: VirtualBlock,
        count: u64,
        owners: u32,
    ) -> Result<u64, ArrayError> {
        if start.zone().index() >= self.lock().table.zones().len() {
            return Err(ArrayError::Damaged(start));
        }
        let (zone, map) = self.current_map(start.zone()).await?;
        let end = count.saturating_add(start.offset().into()).min(zone.layout.blocks.into());
        let (mut left, mut found) = (start.offset()..end as u32, 0);
        while !left.is_empty() {
            let (run, theirs) = map.run(left.clone());
            found += if theirs == owners { run.len() as u64 } else { 0 };
            left.start = run.end;
        }
        Ok(found)
    }
}

impl PinnedCommit<'_> {
    pub fn is_intact(&self) -> bool {
        self.array.table.lock().pin_holder() == Some(self.id)
    }

    /// Empty checks that together cover every zone.
    pub fn refcount_checks(&self) -> impl Iterator<Item = RefcountCheck> + use<> {
        let count = self.zones.len() as u32;
        let starts = (0..count).step_by(ZONES_PER_CHECK);
        starts.map(move |start| RefcountCheck {
            zones: start..count.min(start + ZONES_PER_CHECK as u32),
            maps: BTreeMap::new(),
        })
    }

    pub(super) async fn stored_map(&self, id: ZoneId) -> Result<Arc<SpaceMap>, ArrayError> {
        // Loaded first: if its slot was reused meanwhile, the map has been pinned by then.
        let loaded = self.array.load_map(id, &self.zones[id.index()]).await;
        self.array.lock().table.pinned_map(id).map_or(loaded, Ok)
    }

    /// The number of blocks whose owners, as counted, differ from the space map.
    pub async fn miscounted(&self, mut check: RefcountCheck) -> Result<u64, ArrayError> {
        let mut wrong = 0;
        for id in check.zones.clone().map(ZoneId) {
            let zone = &self.zones[id.index()];
            let (stored, counted) =
                (self.stored_map(id).await?, check.maps.remove(&id).unwrap_or_default());
            let differs = |offset: &u32| stored.owners(*offset) != counted.owners(*offset);
            wrong += (0..zone.layout.blocks).filter(differs).count() as u64;
        }
        Ok(wrong)
    }
}

impl Drop for PinnedCommit<'_> {
    fn drop(&mut self) {
        let mut table = self.array.table.lock();
        if table.pin_holder() == Some(self.id) {
            table.unpin_commit();
        }
    }
}

impl RefcountCheck {
    pub fn count(&mut self, extent: Extent) {
        let (zone, start) = (extent.start.zone(), extent.start.offset());
        let mut left = start..start.saturating_add(extent.len);
        while self.zones.contains(&zone.0) && !left.is_empty() {
            let map = self.maps.entry(zone).or_default();
            let (run, owners) = map.run(left.clone());
            left.start = run.end;
            map.set_run(run, owners.saturating_add(1));
        }
    }
}
