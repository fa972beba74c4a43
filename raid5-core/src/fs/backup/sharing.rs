//! Remembers which blocks the receiver has, so that a copy of them is sent as a pointer.

use std::collections::BTreeMap;

use crate::format::{Extent, VirtualBlock};
use crate::fs::record::FilePlace;

/// What one run takes in the map.
const RUN_BYTES: u64 = 96;

/// Where the receiver has a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Source {
    pub is_of_base: bool,
    pub place: FilePlace,
}

/// Runs of blocks that follow each other in the volume and in one file. No commit frees the blocks of a
/// snapshot, so an address tells a block.
pub struct KnownBlocks {
    runs: BTreeMap<VirtualBlock, (u64, Source)>,
    most: usize,
}

impl Source {
    pub fn plus(self, blocks: u64) -> Source {
        Source { place: (self.place.0, self.place.1 + blocks), ..self }
    }
}

impl KnownBlocks {
    pub fn within(bytes: u64) -> KnownBlocks {
        KnownBlocks { runs: BTreeMap::new(), most: (bytes / RUN_BYTES) as usize }
    }

    pub fn find(&self, block: VirtualBlock) -> Option<Source> {
        let (start, (length, source)) = self.runs.range(..=block).next_back()?;
        (block.0 - start.0 < *length).then(|| source.plus(block.0 - start.0))
    }

    pub fn touches(&self, extent: Extent) -> bool {
        let mut within = self.runs.range(extent.start..extent.slice(extent.len, 0).start);
        self.find(extent.start).is_some() || within.next().is_some()
    }

    /// For a block that it does not know.
    pub fn add(&mut self, block: VirtualBlock, source: Source) {
        match self.runs.range_mut(..block).next_back() {
            Some((start, (length, first)))
                if start.0 + *length == block.0 && first.plus(*length) == source =>
            {
                *length += 1
            }
            _ => {
                self.make_room();
                self.runs.insert(block, (1, source));
            }
        }
    }

    /// The shorter half goes, as copies of those cost least.
    fn make_room(&mut self) {
        if self.runs.len() >= self.most {
            let mut by_length =
                Vec::from_iter(self.runs.iter().map(|(start, (length, _))| (*length, *start)));
            by_length.sort_unstable();
            by_length[..self.most / 2].iter().for_each(|(_, start)| _ = self.runs.remove(start));
        }
    }
}
