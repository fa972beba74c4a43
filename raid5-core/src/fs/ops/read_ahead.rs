//! Reads a directory's small files ahead of a program that is going through them.
//!
//! The kernel reads ahead within a file, and cannot across files. Their chunks are neighbours in
//! the tree, so the next ones are known without a further read.

use bytes::Bytes;

use crate::array::ArrayError;
use crate::format::Extent;
use crate::fs::engine::{Fs, Op};
use crate::fs::record::{BLOCK, InodeId, Table, keys};

pub const SMALL_FILE: u64 = 256 << 10;
const AHEAD_BLOCKS: u32 = 512;
const AHEAD_FILES: usize = 256;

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
                for extent in entry.value.extents {
                    // A small record may start in the block in which the last has ended.
                    let is_shared = extents
                        .last()
                        .is_some_and(|it: &Extent| it.slice(it.len - 1, 1) == extent.slice(0, 1));
                    let own = extent.slice(is_shared.into(), extent.len - u32::from(is_shared));
                    extents.extend((own.len > 0).then_some(own));
                }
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
            && let Some(mut blocks) =
                self.array().read_if_available(&[wanted, ahead].concat()).await
        {
            let extra = blocks.split_off(wanted.iter().map(|extent| extent.len as usize).sum());
            for (block, data) in ahead.iter().flat_map(|extent| extent.blocks()).zip(extra) {
                self.read_ahead().insert(block, &data);
            }
            return Ok(blocks);
        }
        self.array().read(wanted).await
    }
}
