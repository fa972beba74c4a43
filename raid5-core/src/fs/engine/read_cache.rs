//! The blocks that have been read ahead, until a program asks for them.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rustc_hash::FxBuildHasher;

use crate::format::Extent;
use crate::fs::record::{BLOCK, InodeId, Slot};

/// Two reads count as a walk if their inodes are no further apart.
const NEAR: u64 = 256;

pub struct ReadAhead {
    /// By their pointers, which no other content ever has. A block leaves when it is read, as
    /// from then on the kernel has it.
    blocks: Cache<Extent, Bytes, UnitWeighter, FxBuildHasher>,
    last_file: AtomicU64,
}

impl ReadAhead {
    pub fn new(bytes: u64) -> ReadAhead {
        let blocks = bytes / BLOCK;
        let cache = Cache::with(
            blocks.clamp(1, 1 << 14) as usize,
            blocks,
            UnitWeighter,
            FxBuildHasher,
            DefaultLifecycle::default(),
        );
        ReadAhead { blocks: cache, last_file: AtomicU64::new(0) }
    }

    pub fn clear(&self) {
        self.blocks.clear();
    }

    /// Notes a read of a small file, and says whether it goes on from the last.
    pub fn is_walking(&self, file: InodeId) -> bool {
        (1..=NEAR).contains(&file.0.wrapping_sub(self.last_file.swap(file.0, Ordering::Relaxed)))
    }

    /// The blocks of `extents`, if all of them were read ahead. They stay if they `may_be_shared`, as
    /// those of small records are.
    pub fn take(&self, extents: &[Extent], may_be_shared: bool) -> Option<Vec<Bytes>> {
        let take = |block| {
            if may_be_shared {
                self.blocks.get(&block)
            } else {
                Some(self.blocks.remove(&block)?.1)
            }
        };
        extents.iter().flat_map(|extent| extent.blocks()).map(take).collect()
    }

    /// Makes pages of the slots that an earlier read of their record has left here.
    pub fn take_decompressed(&self, slots: &mut [Slot]) {
        for slot in slots.iter_mut().filter(|slot| matches!(slot, Slot::Compressed(..))) {
            if let Some((_, page)) = slot.name().and_then(|name| self.blocks.remove(&name)) {
                *slot = Slot::Page(page);
            }
        }
    }

    pub fn insert(&self, block: Extent, data: &[u8]) {
        // Copied, or one block would keep a whole reply in memory.
        self.blocks.insert(block, Bytes::copy_from_slice(data));
    }

    pub fn has(&self, block: &Extent) -> bool {
        self.blocks.contains_key(block)
    }
}
