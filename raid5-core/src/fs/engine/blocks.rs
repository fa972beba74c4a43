//! Takes blocks away from a file, in steps of bounded size.

use std::ops::Range;

use super::op::{Op, Step};
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, Delta, Inode, InodeId, KeyChange, MAX_FILE_BLOCKS, MAX_FILE_SIZE, Table,
    chunk, keys,
};

/// Chunks looked at in one hold of the lock.
pub const CHUNKS_PER_STEP: usize = 256;

impl Op<'_> {
    /// The numbers of the next few chunks of a file that are not all hole.
    pub fn chunks_in(&self, id: InodeId, indices: Range<u64>) -> Step<Vec<u64>> {
        // A chunk past the largest size is malformed, and its offset would overflow.
        let end = indices.end.min(MAX_FILE_BLOCKS / CHUNK_BLOCKS);
        let range = Table::Chunk.numbered(id, indices.start)..Table::Chunk.numbered(id, end);
        Ok(self.scan(&range, CHUNKS_PER_STEP)?.iter().map(|(key, _)| keys::number(key)).collect())
    }

    /// Makes holes of the first part of `blocks`. Returns the rest.
    pub fn clear_blocks(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        blocks: Range<u64>,
    ) -> Step<Range<u64>> {
        let indices = chunk::indices(&blocks);
        let chunks = self.chunks_in(id, indices.clone())?;
        for &index in &chunks {
            let ((written, reserved), mask) =
                (self.chunk(id, index)?.masks(), chunk::mask(index, &blocks));
            if (written | reserved) & mask == 0 {
                continue;
            }
            inode.blocks =
                inode.blocks.saturating_sub(((written | reserved) & mask).count_ones().into());
            self.release_reserved(reserved & mask);
            let emptied = (written | reserved) & !mask == 0;
            self.record(
                Table::Chunk.numbered(id, index),
                if emptied { KeyChange::Delete } else { KeyChange::Chunk(Delta::holes(mask)) },
            );
            self.shrink(inode);
        }
        let next = chunks.last().map_or(indices.end, |last| last + 1);
        let next = self
            .chunks_in(id, next..indices.end)?
            .first()
            .map_or(blocks.end, |next| next * CHUNK_BLOCKS);
        Ok(next..blocks.end)
    }

    /// Removes some of the blocks past the end, and notes whether more are left.
    pub fn trim(&mut self, id: InodeId, inode: &mut Inode) -> Step<()> {
        let left =
            self.clear_blocks(id, inode, inode.size.div_ceil(BLOCK)..MAX_FILE_SIZE / BLOCK)?;
        match (std::mem::replace(&mut inode.trimming, !left.is_empty()), inode.trimming) {
            (false, true) => self.put(Table::Orphan.key(id, &[]), &()),
            (true, false) if !inode.is_nameless() => self.delete(Table::Orphan.key(id, &[])),
            _ => {}
        }
        inode.inline = inode.size == 0 && !inode.trimming;
        Ok(())
    }

    pub fn release_reserved(&mut self, blocks: chunk::Mask) {
        let reserved = &mut self.effects.counters.reserved;
        *reserved = reserved.saturating_sub(blocks.count_ones().into());
    }
}
