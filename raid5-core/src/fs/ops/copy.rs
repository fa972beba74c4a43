//! Copying between files by pointing to the same blocks.
//!
//! A pointer that waits in a batch or in the journal owns nothing yet. Its block is safe all the
//! same: the source still had it after every earlier change, and a commit counts new owners before
//! it takes any away. Blocks that the commit in progress may write again are not pointed to.

use std::ops::Range;

use crate::fs::engine::{CHUNKS_PER_STEP, CallContext, Fs, Op, Purpose, Step};
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, Delta, FsError, GROUP_BLOCKS, InodeId, KeyChange, MAX_FILE_SIZE, Result,
    Table, chunk, require,
};

/// Blocks that are not committed have no place yet. More than these are worth a commit.
const MAX_COPIED_PAGES: usize = 64;
/// Of a copy that can share nothing.
const PIECE: u64 = 1 << 20;
/// What a chunk's entry takes beside its extents.
const CHUNK_BYTES: u64 = 64;

/// A file, and an offset in it.
type Place = (InodeId, u64);

enum CopyStep {
    Shared(u64),
    /// So many bytes must be read and written.
    Unshareable(u64),
    /// The source should be committed first.
    Unsettled,
}

impl Op<'_> {
    /// The end of the first part of `blocks` that one step can take on.
    fn step_end(&self, id: InodeId, blocks: &Range<u64>) -> Step<u64> {
        let chunks = self.chunks_in(id, chunk::indices(blocks))?;
        let last = chunks.get(CHUNKS_PER_STEP - 1);
        Ok(last.map_or(blocks.end, |last| blocks.end.min((last + 1) * CHUNK_BLOCKS)))
    }

    /// What makes the chunks of a file, from block `target` on, like `blocks` of this one.
    fn deltas_from(
        &self,
        id: InodeId,
        blocks: &Range<u64>,
        target: u64,
    ) -> Step<Vec<(u64, Delta)>> {
        let mut deltas: Vec<(u64, Delta)> = Vec::new();
        for index in self.chunks_in(id, chunk::indices(blocks))? {
            let view = self.chunk(id, index)?;
            for bit in chunk::bits(view.masks().0 & chunk::mask(index, blocks)) {
                let block = index * CHUNK_BLOCKS + u64::from(bit) - blocks.start + target;
                if deltas.last().is_none_or(|(last, _)| *last != block / CHUNK_BLOCKS) {
                    deltas.push((block / CHUNK_BLOCKS, Delta::default()));
                }
                let (_, delta) = deltas.last_mut().expect("just made");
                delta.append((block % CHUNK_BLOCKS) as u8, view.slot(bit));
            }
        }
        Ok(deltas)
    }

    /// The first of `blocks` that a copy to block `target` cannot point to, and whether a commit would change
    /// that. A record is shared only with its whole group, or with all that is left of both files.
    fn first_unshareable(
        &self,
        id: InodeId,
        blocks: &Range<u64>,
        target: u64,
        ends_both: bool,
    ) -> Step<Option<(u64, bool)>> {
        let size = u64::from(GROUP_BLOCKS);
        let whole = match blocks.start % size == target % size {
            true if ends_both => blocks.start.next_multiple_of(size)..u64::MAX,
            true => blocks.start.next_multiple_of(size)..blocks.end / size * size,
            false => 0..0,
        };
        for index in self.chunks_in(id, chunk::indices(blocks))? {
            let (view, start) = (self.chunk(id, index)?, index * CHUNK_BLOCKS);
            if self.may_be_rewritten(id, index, &view.stored) {
                return Ok(Some((start.max(blocks.start), true)));
            }
            let cut = chunk::mask(index, blocks) & !chunk::mask(index, &whole);
            if let Some(bit) = chunk::bits(cut & view.compressed()).next() {
                return Ok(Some((start + u64::from(bit), false)));
            }
        }
        Ok(None)
    }

    fn copy_step(&mut self, from: Place, to: Place, length: u64, settled: bool) -> Step<CopyStep> {
        let target = self.open_live(to.0)?;
        let mut inode = self.file_to_change(target)?;
        inode.require_unprotected()?;
        let source = self.open(from.0)?;
        let original = self.inode(source)?;
        original.require_file()?;
        let length = length.min(original.size.saturating_sub(from.1));
        require(from.0 != to.0 || from.1.abs_diff(to.1) >= length, FsError::Invalid)?;
        if original.inline || from.1 % BLOCK != to.1 % BLOCK {
            return Ok(CopyStep::Unshareable(length.min(PIECE)));
        }
        // The rest of a file's last block is zeros, so it can be the last block of another.
        let ends_both = from.1 + length == original.size && to.1 + length >= inode.size;
        let count = if ends_both { length.div_ceil(BLOCK) } else { length / BLOCK };
        if count == 0 || !from.1.is_multiple_of(BLOCK) {
            return Ok(CopyStep::Unshareable(length.min(BLOCK - from.1 % BLOCK)));
        }
        let (first, place) = (from.1 / BLOCK, to.1 / BLOCK);
        let count = self.step_end(source, &(first..first + count))? - first;
        self.open_live(to.0)?;
        let count = self.step_end(target, &(place..place + count))? - place;
        self.open(from.0)?;
        let ends_both = ends_both && count * BLOCK >= length;
        let count =
            match self.first_unshareable(source, &(first..first + count), place, ends_both)? {
                None => count,
                Some((block, _)) if block > first => block - first,
                Some((_, true)) if !settled => return Ok(CopyStep::Unsettled),
                Some(_) => {
                    let group = u64::from(GROUP_BLOCKS) * BLOCK;
                    let is_aligned = from.1 % group == to.1 % group;
                    return Ok(CopyStep::Unshareable(length.min(if is_aligned {
                        group - from.1 % group
                    } else {
                        PIECE
                    })));
                }
            };
        let deltas = self.deltas_from(source, &(first..first + count), place)?;
        let pages: usize = deltas.iter().map(|(_, delta)| delta.pages().len()).sum();
        if pages > MAX_COPIED_PAGES && !settled {
            return Ok(CopyStep::Unsettled);
        }
        self.open_live(to.0)?;
        self.give_blocks(target, &mut inode)?;
        self.clear_blocks(target, &mut inode, place..place + count)?;
        self.effects.purpose = Purpose::Keep;
        for (index, delta) in deltas {
            inode.blocks += u64::from(delta.written().count_ones());
            self.grow(CHUNK_BYTES + delta.pointer_bytes() + delta.pages().len() as u64 * BLOCK);
            self.record(Table::Chunk.numbered(target, index), KeyChange::Chunk(delta));
        }
        let length = length.min(count * BLOCK);
        inode.size = inode.size.max(to.1 + length);
        inode.touch(self.now);
        self.save(target, &inode);
        Ok(CopyStep::Shared(length))
    }
}

impl Fs {
    /// Copies up to `length` bytes, and returns how many: all, unless the source ends or the volume
    /// fills. Whole blocks are shared if the two offsets lie alike within their blocks.
    pub async fn copy(
        &self,
        context: CallContext,
        from: Place,
        to: Place,
        length: u64,
    ) -> Result<u64> {
        require(to.1 < MAX_FILE_SIZE, FsError::FileTooLarge)?;
        let (length, mut done, mut settled) = (length.min(MAX_FILE_SIZE - to.1), 0, false);
        // A file that is copied to its own end must not be followed as it grows.
        let mut length = length.min(self.attributes(from.0).await?.size.saturating_sub(from.1));
        loop {
            let (from, to) = ((from.0, from.1 + done), (to.0, to.1 + done));
            match self.copy_part(context, from, to, length - done, &mut settled).await {
                Ok(0) => length = done,
                Ok(copied) => done += copied,
                Err(error) if done == 0 => return Err(error),
                Err(_) => length = done,
            }
            if done == length {
                return Ok(done);
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn copy_part(
        &self,
        context: CallContext,
        from: Place,
        to: Place,
        length: u64,
        settled: &mut bool,
    ) -> Result<u64> {
        loop {
            let has_settled = *settled;
            match self.change(context, |op| op.copy_step(from, to, length, has_settled)).await? {
                CopyStep::Shared(length) => return Ok(length),
                CopyStep::Unshareable(length) => {
                    let data = self.read(from.0, from.1, length as usize).await?;
                    return Ok(self.write_owned(context, to.0, to.1, data.into()).await? as u64);
                }
                CopyStep::Unsettled => {
                    self.commit().await?;
                    *settled = true;
                }
            }
        }
    }
}
