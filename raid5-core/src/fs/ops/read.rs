//! Reading files, and finding their data and holes.

use std::ops::Range;

use bytes::Bytes;

use super::read_ahead::SMALL_FILE;
use crate::array::BlockMap;
use crate::format::{Extent, VirtualBlock};
use crate::fs::engine::{Blocks, CHUNKS_PER_STEP, Fs, Op, ReadAhead, Step, extents_of};
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, FileExtent, FsError, InodeId, Result, Slot, Table, Whence, chunk, require,
};

/// The blocks that hold some bytes of a file.
struct ReadPlan {
    slots: Vec<Slot>,
    /// The bytes wanted, counted from the start of the first block.
    bytes: Range<usize>,
    /// Of the file.
    size: u64,
    /// How many commits had finished.
    seen: u64,
    /// Blocks of other files that are likely to be read next.
    ahead: Vec<Extent>,
}

impl Op<'_> {
    fn plan_read(
        &self,
        id: InodeId,
        offset: u64,
        length: usize,
        read_ahead: &ReadAhead,
    ) -> Step<ReadPlan> {
        let (inode, seen) = (self.inode(id)?, self.state.commits_done());
        inode.require_file()?;
        let (end, size) = (offset.saturating_add(length as u64).min(inode.size), inode.size);
        if offset >= end {
            return Ok(ReadPlan { slots: Vec::new(), bytes: 0..0, size, seen, ahead: Vec::new() });
        }
        if inode.inline {
            return Ok(ReadPlan {
                slots: vec![Slot::Page(self.body(id, &inode)?)],
                bytes: offset as usize..end as usize,
                size,
                seen,
                ahead: Vec::new(),
            });
        }
        let (blocks, mut slots) = (offset / BLOCK..end.div_ceil(BLOCK), Vec::new());
        for index in chunk::indices(&blocks) {
            let view = self.chunk(id, index)?;
            slots.extend(chunk::bits(chunk::mask(index, &blocks)).map(|bit| view.slot(bit)));
        }
        let is_walking = offset == 0 && inode.size <= SMALL_FILE && read_ahead.is_walking(id);
        let is_cold =
            slots[0].extents().iter().flat_map(|it| it.blocks()).any(|it| !read_ahead.has(&it));
        let ahead = if is_walking && is_cold { self.following_files(id) } else { Vec::new() };
        let skip = (offset % BLOCK) as usize;
        Ok(ReadPlan { slots, bytes: skip..skip + (end - offset) as usize, size, seen, ahead })
    }

    /// The first block from `from` on that is what is sought, or else where to go on looking.
    fn seek_step(
        &self,
        id: InodeId,
        from: u64,
        whence: Whence,
    ) -> Step<std::result::Result<u64, u64>> {
        let (chunks, mut next) = (self.chunks_in(id, from / CHUNK_BLOCKS..u64::MAX)?, from);
        for &index in &chunks {
            if whence == Whence::Hole && index > next / CHUNK_BLOCKS {
                return Ok(Ok(next));
            }
            let (written, _) = self.chunk(id, index)?.masks();
            let sought = if whence == Whence::Data { written } else { !written };
            if let Some(bit) = chunk::bits(sought & chunk::mask(index, &(from..u64::MAX))).next() {
                return Ok(Ok(index * CHUNK_BLOCKS + u64::from(bit)));
            }
            next = (index + 1) * CHUNK_BLOCKS;
        }
        Ok(match whence {
            _ if chunks.len() == CHUNKS_PER_STEP => Err(next),
            Whence::Data => Ok(u64::MAX),
            Whence::Hole => Ok(next),
        })
    }
}

impl Fs {
    async fn plan_read(&self, id: InodeId, offset: u64, length: usize) -> Result<ReadPlan> {
        self.run(|op| {
            op.open(id).and_then(|id| op.plan_read(id, offset, length, self.read_ahead()))
        })
        .await
    }

    /// Where another mount finds the blocks of a read, and which of their bytes it wants. `None`
    /// unless a server has each of them.
    pub(crate) async fn direct_read(
        &self,
        id: InodeId,
        offset: u64,
        length: usize,
    ) -> Result<Option<(BlockMap, Range<usize>)>> {
        let plan = self.plan_read(id, offset, length).await?;
        if plan.slots.is_empty() || !plan.slots.iter().all(|slot| matches!(slot, Slot::Stored(_))) {
            return Ok(None);
        }
        self.note_access(id, None);
        Ok(self
            .array()
            .block_map(&extents_of(&plan.slots))
            .map(|block_map| (block_map, plan.bytes)))
    }

    /// Up to `length` bytes. Fewer only at the end of the file.
    pub async fn read(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.peek(id, offset, length).await.inspect(|_| self.note_access(id, None))
    }

    /// Like `read`, and leaves the access time alone.
    pub(crate) async fn peek(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (plan, stored) = loop {
            let mut plan = self.plan_read(id, offset, length).await?;
            self.read_ahead().take_decompressed(&mut plan.slots);
            let has_records = plan.slots.iter().any(|slot| matches!(slot, Slot::Compressed(..)));
            let extents = extents_of(&plan.slots);
            if let Some(stored) = self.read_ahead().take(&extents, has_records) {
                break (plan, stored);
            }
            if let Some(stored) = self.read_from_stream(id, offset, &plan).await? {
                break (plan, stored);
            }
            let read = self.array().with_io_timeout(self.read_with(&extents, &plan.ahead)).await?;
            if let Some(stored) = self.unless_superseded(read, plan.seen)? {
                break (plan, stored);
            }
        };
        let (mut data, mut skip) = (Vec::with_capacity(plan.bytes.len()), plan.bytes.start);
        for block in self.contents_for_reader(&plan.slots, stored)? {
            let part = &block[std::mem::take(&mut skip)..];
            data.extend_from_slice(&part[..part.len().min(plan.bytes.len() - data.len())]);
        }
        Ok(data)
    }

    /// The stored blocks of `plan`, if it goes on with a stream and they have been read ahead.
    async fn read_from_stream(
        &self,
        id: InodeId,
        offset: u64,
        plan: &ReadPlan,
    ) -> Result<Option<Vec<Bytes>>> {
        let (extents, (streams, this)) = (extents_of(&plan.slots), self.streams());
        if extents.is_empty() || plan.size <= SMALL_FILE {
            return Ok(None);
        }
        let fetch = |bytes| {
            let this = this.clone();
            async move { this.upgrade()?.read_piece(id, bytes).await }
        };
        let prefetched =
            streams.follow((id, plan.size), offset..offset + plan.bytes.len() as u64, fetch);
        if prefetched.is_empty() {
            return Ok(None);
        }
        let wanted = extents.into_iter().flat_map(Extent::blocks);
        Ok(self.array().with_io_timeout(prefetched.take(wanted)).await?)
    }

    /// Trouble here is nobody's: the read that needs these blocks meets it by itself.
    async fn read_piece(&self, id: InodeId, bytes: Range<u64>) -> Option<Blocks> {
        let plan =
            self.plan_read(id, bytes.start, (bytes.end - bytes.start) as usize).await.ok()?;
        let extents = extents_of(&plan.slots);
        let blocks = self.array().read_if_available(&extents).await?;
        Some(extents.into_iter().flat_map(Extent::blocks).zip(blocks).collect())
    }

    /// The next offset that is data, or a hole. Reserved blocks and the end count as holes.
    pub async fn seek(&self, id: InodeId, offset: u64, whence: Whence) -> Result<u64> {
        let mut from = offset / BLOCK;
        loop {
            let step = self.run(|op| {
                let id = op.open(id)?;
                let inode = op.inode(id)?;
                inode.require_file()?;
                require(offset < inode.size, FsError::PastEnd)?;
                let in_body = Ok(if whence == Whence::Data { 0 } else { u64::MAX });
                Ok((
                    inode.size,
                    if inode.inline { in_body } else { op.seek_step(id, from, whence)? },
                ))
            });
            match step.await? {
                (_, Err(next)) => from = next,
                (size, Ok(block)) => {
                    let found = block.saturating_mul(BLOCK).clamp(offset, size);
                    return require(found < size || whence == Whence::Hole, FsError::PastEnd)
                        .map(|()| found);
                }
            }
        }
    }

    /// The committed block that holds a byte, or the start of its record, and whether it is a block of the tree.
    pub async fn locate(&self, id: InodeId, offset: u64) -> Result<Option<(VirtualBlock, bool)>> {
        self.run(|op| {
            let id = op.open(id)?;
            let (inode, block) = (op.inode(id)?, offset / BLOCK);
            inode.require_file()?;
            require(offset < inode.size, FsError::PastEnd)?;
            if inode.inline {
                let found = op.tree.locate(&Table::Body.key(id, &[]), offset as usize)?;
                return Ok(found.map(|block| (block, true)));
            }
            let stored = op.chunk(id, block / CHUNK_BLOCKS)?.stored;
            let slot = stored.slot((block % CHUNK_BLOCKS) as u8);
            Ok(slot.and_then(|slot| Some((slot.extents().first()?.start, false))))
        })
        .await
    }

    /// Whether a byte of a file, as committed, is read from that block.
    pub(in crate::fs) async fn needs_block(
        &self,
        id: InodeId,
        offset: u64,
        block: VirtualBlock,
    ) -> Result<bool> {
        self.run(|op| {
            let (id, index) = (op.open(id)?, offset / BLOCK);
            let is_within = offset < op.inode(id)?.size;
            Ok(is_within
                && op
                    .chunk(id, index / CHUNK_BLOCKS)?
                    .stored
                    .needs((index % CHUNK_BLOCKS) as u8, block))
        })
        .await
    }

    /// Where a file's committed blocks lie, from `offset` on, for a bounded stretch. Also returns
    /// the offset to go on from, if there may be more.
    pub async fn extents(
        &self,
        id: InodeId,
        offset: u64,
    ) -> Result<(Vec<FileExtent>, Option<u64>)> {
        self.run(|op| {
            let id = op.open(id)?;
            op.inode(id)?;
            let chunks = op.chunks_in(id, offset / BLOCK / CHUNK_BLOCKS..u64::MAX)?;
            let mut extents: Vec<FileExtent> = Vec::new();
            for &index in &chunks {
                let mut pointers = Vec::from_iter(op.chunk(id, index)?.stored.pointers());
                pointers.sort_by_key(|(bit, _)| *bit);
                let mut last_bit = None;
                for (bit, block) in pointers {
                    // The blocks of a record all stand at its first byte.
                    let is_same_record = last_bit.replace(bit) == Some(bit);
                    let at = (index * CHUNK_BLOCKS + u64::from(bit)) * BLOCK;
                    match extents.last_mut() {
                        _ if at + BLOCK <= offset => {}
                        Some(FileExtent { offset, extent })
                            if (is_same_record
                                || *offset + u64::from(extent.len) * BLOCK == at)
                                && extent.slice(extent.len, 1) == block =>
                        {
                            extent.len += 1;
                        }
                        _ => extents.push(FileExtent { offset: at, extent: block }),
                    }
                }
            }
            let more = chunks.last().filter(|_| chunks.len() == CHUNKS_PER_STEP);
            Ok((extents, more.map(|last| (last + 1) * CHUNK_BLOCKS * BLOCK)))
        })
        .await
    }
}
