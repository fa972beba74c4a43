//! Reads a directory's small files ahead of a program that is going through them.
//!
//! The kernel reads ahead within a file, and cannot across files. Their chunks are neighbours in
//! the tree, so the next ones are known without a further read.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rustc_hash::FxBuildHasher;

use super::chunk::BLOCK;
use super::keys::{self, Table};
use super::op::Op;
use super::{Fs, InodeId};
use crate::array::{ArrayError, Extent};

pub const SMALL_FILE: u64 = 256 << 10;
const AHEAD_BLOCKS: u32 = 512;
const AHEAD_FILES: usize = 256;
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

    /// The blocks of `extents`, if all of them were read ahead.
    pub fn take(&self, extents: &[Extent]) -> Option<Vec<Bytes>> {
        extents
            .iter()
            .flat_map(|extent| extent.blocks())
            .map(|block| Some(self.blocks.remove(&block)?.1))
            .collect()
    }

    pub fn has(&self, block: &Extent) -> bool {
        self.blocks.contains_key(block)
    }
}

impl Op<'_> {
    /// The committed blocks of the small files after `file`, as far as their entries are at hand.
    pub fn following_files(&self, file: InodeId) -> Vec<Extent> {
        let range = Table::Chunk.of(file).end..Table::Chunk.whole().end;
        let (mut extents, mut blocks) = (Vec::new(), 0);
        for entry in self.tree.scan(keys::borrowed(&range)).map_while(Result::ok).take(AHEAD_FILES)
        {
            let size: u32 = entry.value.extents.iter().map(|extent| extent.len).sum();
            if keys::number(&entry.key) == 0 && u64::from(size) * BLOCK <= SMALL_FILE {
                blocks += size;
                extents.extend(entry.value.extents);
            }
            if blocks >= AHEAD_BLOCKS {
                break;
            }
        }
        extents
    }
}

impl Fs {
    /// Reads `wanted`, and `ahead` in the same requests. Trouble with those is not the caller's.
    pub(super) async fn read_with(
        &self,
        wanted: &[Extent],
        ahead: &[Extent],
    ) -> Result<Vec<Bytes>, ArrayError> {
        if !ahead.is_empty()
            && self.array.is_available()
            && let Ok(mut blocks) = self.array.read(&[wanted, ahead].concat()).await
        {
            let extra = blocks.split_off(wanted.iter().map(|extent| extent.len as usize).sum());
            for (block, data) in ahead.iter().flat_map(|extent| extent.blocks()).zip(extra) {
                // Copied, or one block would keep a whole reply in memory.
                self.read_ahead.blocks.insert(block, Bytes::copy_from_slice(&data));
            }
            return Ok(blocks);
        }
        self.array.read(wanted).await
    }
}
