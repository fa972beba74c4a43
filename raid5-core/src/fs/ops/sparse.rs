//! Changing which blocks a file has: truncating, punching holes, and reserving space.
//!
//! Each works in bounded steps, however large the range.

use std::ops::Range;

use crate::block::ZERO_BLOCK;
use crate::fs::engine::{CallContext, Fs, Op, Purpose, Retry, Step};
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, Delta, FsError, Inode, InodeId, KeyChange, MAX_FILE_SIZE, MAX_INLINE,
    Result, Slot, Table, chunk, require,
};

const RESERVE_STEP: u64 = 64 * CHUNK_BLOCKS;

impl Op<'_> {
    /// Zeroes bytes that lie within one block, unless it is a hole.
    fn clear_part(&mut self, id: InodeId, inode: &mut Inode, bytes: Range<u64>) -> Step<()> {
        let block = bytes.start / BLOCK;
        if bytes.is_empty()
            || self.chunk(id, block / CHUNK_BLOCKS)?.slot((block % CHUNK_BLOCKS) as u8)
                == Slot::Zeros
        {
            return Ok(());
        }
        self.write_blocks(
            id,
            inode,
            bytes.start,
            &ZERO_BLOCK[..(bytes.end - bytes.start) as usize].into(),
        )
    }

    pub fn truncate(&mut self, id: InodeId, inode: &mut Inode, size: u64) -> Step<()> {
        inode.require_file()?;
        require(size <= MAX_FILE_SIZE, FsError::FileTooLarge)?;
        if inode.trimming {
            return Err(Retry::Trim(id));
        }
        inode.touch(self.now);
        if size < inode.size {
            self.shrink(inode);
        }
        if inode.inline && size <= MAX_INLINE {
            return self.edit_body(id, inode, |body| body.resize(size as usize, 0));
        }
        self.give_blocks(id, inode)?;
        if size > std::mem::replace(&mut inode.size, size) {
            return Ok(());
        }
        self.clear_part(id, inode, size..size.next_multiple_of(BLOCK))?;
        self.trim(id, inode)
    }

    fn reserve(&mut self, id: InodeId, inode: &mut Inode, blocks: &Range<u64>) -> Step<()> {
        self.give_blocks(id, inode)?;
        for index in chunk::indices(blocks) {
            let (written, reserved) = self.chunk(id, index)?.masks();
            let missing = chunk::mask(index, blocks) & !written & !reserved;
            if missing != 0 {
                inode.blocks += u64::from(missing.count_ones());
                self.effects.counters.reserved += u64::from(missing.count_ones());
                self.record(
                    Table::Chunk.numbered(id, index),
                    KeyChange::Chunk(Delta::reserving(missing)),
                );
            }
        }
        Ok(())
    }
}

fn byte_range(offset: u64, length: u64) -> Result<Range<u64>> {
    require(length > 0, FsError::Invalid)?;
    Ok(offset
        ..offset
            .checked_add(length)
            .filter(|end| *end <= MAX_FILE_SIZE)
            .ok_or(FsError::FileTooLarge)?)
}

impl Fs {
    pub async fn punch_hole(
        &self,
        context: CallContext,
        id: InodeId,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let bytes = byte_range(
            offset,
            length.min(MAX_FILE_SIZE.saturating_sub(offset)).max(length.min(1)),
        )?;
        let head = bytes.start..bytes.end.min(bytes.start.next_multiple_of(BLOCK));
        let tail = head.end.max(bytes.end / BLOCK * BLOCK)..bytes.end;
        let mut blocks = head.end.div_ceil(BLOCK)..tail.start / BLOCK;
        loop {
            let step = self.change(context, |op| {
                let id = op.open_live(id)?;
                // A hole lengthens the file's map, and a copy may hold all its blocks.
                op.effects.purpose = Purpose::Unshare;
                let (mut inode, mut left) = (op.file_to_change(id)?, 0..0);
                inode.require_unprotected()?;
                if inode.inline {
                    let within =
                        bytes.start.min(inode.size) as usize..bytes.end.min(inode.size) as usize;
                    op.edit_body(id, &mut inode, |body| body[within].fill(0))?;
                } else {
                    left = op.clear_blocks(id, &mut inode, blocks.clone())?;
                }
                if !inode.inline && left.is_empty() {
                    op.clear_part(id, &mut inode, head.clone())?;
                    op.clear_part(id, &mut inode, tail.clone())?;
                }
                inode.touch(op.now);
                op.save(id, &inode);
                Ok(left)
            });
            blocks = step.await?;
            if blocks.is_empty() {
                return Ok(());
            }
        }
    }

    /// What its files take may be far less than their sizes, as they may be compressed or shared.
    async fn trash_has_room_for(&self, bytes: u64) -> bool {
        bytes <= self.usage().free + self.trash_bytes()
            && (self.measure_trash().await.is_err() || bytes <= self.available_space().free)
    }

    /// Sets space aside, so that a write to the range cannot fail for lack of it. With `zero`, the
    /// range's content is dropped first. Unless `keep_size`, the file grows to the range's end.
    pub async fn allocate(
        &self,
        context: CallContext,
        id: InodeId,
        bytes: (u64, u64),
        keep_size: bool,
        zero: bool,
    ) -> Result<()> {
        let bytes = byte_range(bytes.0, bytes.1)?;
        let mut blocks = bytes.start / BLOCK..bytes.end.div_ceil(BLOCK);
        let allocated = self
            .change(context, |op| {
                op.open_live(id).and_then(|id| Ok(op.inode(id)?.attr(id).allocated))
            })
            .await?;
        let needed = ((blocks.end - blocks.start) * BLOCK).saturating_sub(allocated);
        self.run(|op| op.open_live(id).and_then(|id| op.require_quota(&op.inode(id)?, needed)))
            .await
            .or_else(|error| {
                require(!zero && needed == 0 || context.replayed().is_some(), error)
            })?;
        while needed > self.usage().free {
            self.array().with_io_timeout(self.settle()).await??;
            // The trash is not emptied for a request that would fail all the same.
            let may_fit = needed <= self.usage().free
                || (self.trash_has_room_for(needed).await && self.shed_trash(context).await?);
            require(may_fit, FsError::NoSpace)?;
        }
        if zero {
            self.punch_hole(context, id, bytes.start, bytes.end - bytes.start).await?;
        }
        while !blocks.is_empty() {
            let step = blocks.start..blocks.end.min(blocks.start + RESERVE_STEP);
            self.change(context, |op| {
                let id = op.open_live(id)?;
                let mut inode = op.file_to_change(id)?;
                op.reserve(id, &mut inode, &step)?;
                if step.end == blocks.end && !keep_size {
                    inode.size = inode.size.max(bytes.end);
                }
                inode.touch(op.now);
                op.save(id, &inode);
                Ok(())
            })
            .await?;
            blocks.start = step.end;
        }
        Ok(())
    }
}
