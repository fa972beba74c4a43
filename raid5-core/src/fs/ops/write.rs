//! Writing files. The bytes of a block that lie past the end of its file are always zeros.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::block::BLOCK_SIZE;
use crate::fs::engine::{CallContext, Fs, Op, Retry, Step};
use crate::fs::record::{
    BLOCK, CAPABILITIES, CHUNK_BLOCKS, Delta, FsError, Inode, InodeId, KeyChange, MAX_FILE_SIZE,
    MAX_INLINE, Mask, Result, Table, chunk, require,
};

impl Op<'_> {
    /// A file that is about to get new content or a larger size.
    pub fn file_to_change(&self, id: InodeId) -> Step<Inode> {
        let inode = self.inode(id)?;
        inode.require_file()?;
        inode.require_mutable()?;
        if inode.trimming { Err(Retry::Trim(id)) } else { Ok(inode) }
    }

    /// Changes the content of a file that lives in the tree, and with it the size.
    pub fn edit_body(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        edit: impl FnOnce(&mut Vec<u8>),
    ) -> Step<()> {
        let mut body = self.body(id, inode)?.to_vec();
        edit(&mut body);
        let before = std::mem::replace(&mut inode.size, body.len() as u64);
        self.grow(inode.size.saturating_sub(before));
        if before > 0 || inode.size > 0 {
            self.record(
                Table::Body.key(id, &[]),
                if body.is_empty() { KeyChange::Delete } else { KeyChange::Put(body.into()) },
            );
        }
        Ok(())
    }

    /// Moves a file's content out of the tree, if it is there.
    pub fn give_blocks(&mut self, id: InodeId, inode: &mut Inode) -> Step<()> {
        if inode.inline && inode.size > 0 {
            let body = self.body(id, inode)?;
            self.delete(Table::Body.key(id, &[]));
            self.write_blocks(id, inode, 0, &body)?;
        }
        inode.inline = false;
        Ok(())
    }

    /// Writes into a file's blocks, and leaves its size alone.
    pub fn write_blocks(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        offset: u64,
        data: &Bytes,
    ) -> Step<()> {
        let end = offset + data.len() as u64;
        let blocks = offset / BLOCK..end.div_ceil(BLOCK);
        for index in chunk::indices(&blocks) {
            let (view, mask) = (self.chunk(id, index)?, chunk::mask(index, &blocks));
            let mut pages = BTreeMap::new();
            for bit in chunk::bits(mask) {
                let start = (index * CHUNK_BLOCKS + u64::from(bit)) * BLOCK;
                let (from, to) = (offset.max(start), end.min(start + BLOCK));
                let part = &data[(from - offset) as usize..(to - offset) as usize];
                let page = if part.len() == BLOCK_SIZE {
                    data.slice_ref(part)
                } else {
                    let mut page = self.content(view.slot(bit))?.to_vec();
                    page[(from - start) as usize..][..part.len()].copy_from_slice(part);
                    page.into()
                };
                pages.insert(bit, page);
            }
            let (masks, compressed) = (view.masks(), view.compressed());
            let delta = Delta::writing(pages).in_place_of(view.uncompressed());
            // Pages are views of their write's buffer, so one that is replaced may still take memory.
            let replaced = view.deltas.last().map_or(0, |delta| delta.paged() & mask).count_ones();
            if data.len() > BLOCK_SIZE {
                self.effects.own.cost.memory += u64::from(replaced) * BLOCK;
            }
            self.count_written(inode, mask, masks, compressed);
            self.record(Table::Chunk.numbered(id, index), KeyChange::Chunk(delta));
        }
        Ok(())
    }

    /// Accounts for a write to `mask` of a chunk that had these blocks written, reserved and compressed.
    pub fn count_written(
        &mut self,
        inode: &mut Inode,
        mask: Mask,
        (written, reserved): (Mask, Mask),
        compressed: Mask,
    ) {
        inode.blocks += u64::from((mask & !written & !reserved).count_ones());
        self.release_reserved(mask & reserved);
        // To overwrite a part of a record gives nothing back, so it must leave the reserve alone.
        self.grow(u64::from((mask & (!written | compressed)).count_ones()) * BLOCK);
    }

    /// Writes at `offset`, or else at the end, and returns where.
    fn write(&mut self, id: InodeId, offset: Option<u64>, data: &Bytes) -> Step<u64> {
        let id = self.open_live(id)?;
        let mut inode = self.file_to_change(id)?;
        let offset = offset.unwrap_or(inode.size);
        if offset != inode.size {
            inode.require_unprotected()?;
        }
        let end = offset + data.len() as u64;
        require(end <= MAX_FILE_SIZE, FsError::FileTooLarge)?;
        // The kernel sees to this only for writes that pass through its cache.
        if self.xattr(id, &inode, CAPABILITIES)?.is_some() {
            self.store_xattr(id, &mut inode, CAPABILITIES, None)?;
        }
        if inode.inline && end <= MAX_INLINE {
            self.edit_body(id, &mut inode, |body| {
                body.resize(body.len().max(end as usize), 0);
                body[offset as usize..end as usize].copy_from_slice(data);
            })?;
        } else {
            self.give_blocks(id, &mut inode)?;
            self.write_blocks(id, &mut inode, offset, data)?;
            inode.size = inode.size.max(end);
        }
        inode.touch(self.now);
        self.save(id, &inode);
        Ok(offset)
    }
}

impl Fs {
    /// Writes all of `data` at the end of a file, or nothing. Returns where.
    pub async fn append(&self, context: CallContext, id: InodeId, data: &Bytes) -> Result<u64> {
        self.change(context, |op| {
            op.write(id, None, data).inspect(|at| op.effects.outcome = Some(*at))
        })
        .await
    }

    /// Returns how much was written: all, unless the volume or the largest size is reached.
    pub fn write(
        &self,
        context: CallContext,
        id: InodeId,
        offset: u64,
        data: &[u8],
    ) -> impl Future<Output = Result<usize>> {
        self.write_owned(context, id, offset, Bytes::copy_from_slice(data))
    }

    /// Like `write`, and keeps `data` rather than a copy.
    pub(crate) async fn write_owned(
        &self,
        context: CallContext,
        id: InodeId,
        offset: u64,
        data: Bytes,
    ) -> Result<usize> {
        if data.is_empty() {
            return Ok(0);
        }
        require(offset < MAX_FILE_SIZE, FsError::FileTooLarge)?;
        let data = data.slice(..(MAX_FILE_SIZE - offset).min(data.len() as u64) as usize);
        let (mut done, mut step) = (0, data.len());
        while done < data.len() {
            let (at, part) = (offset + done as u64, data.slice(done..data.len().min(done + step)));
            let write = |op: &mut Op| {
                op.effects.outcome = (done + part.len() == data.len()).then_some(offset);
                op.write(id, Some(at), &part)
            };
            match self.change(context, write).await {
                Ok(_) => done += part.len(),
                // A smaller piece may fit, and an overwrite frees as much again when it commits.
                Err(FsError::NoSpace | FsError::OverQuota) if step > BLOCK_SIZE => {
                    step = (step / 2).next_multiple_of(BLOCK_SIZE)
                }
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }
}
