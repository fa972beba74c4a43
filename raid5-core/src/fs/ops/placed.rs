//! Writes whose blocks are on the servers already, in the stripes of a loan.
//!
//! Only this process knows that those stripes are taken. So a pointer to them never goes into the
//! journal, and its batch holds the loan until it is committed.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::array::Loan;
use crate::fs::engine::{CallContext, Fs};
use crate::fs::record::{
    BLOCK, Delta, FsError, InodeId, KeyChange, MAX_FILE_SIZE, Result, Slot, Table, chunk, require,
};

/// Blocks of a loan that has been redeemed, between the parts of two others.
pub struct PlacedData<'a> {
    pub head: Bytes,
    pub loan: &'a Arc<Loan>,
    pub blocks: Range<usize>,
    pub tail: Bytes,
}

impl Fs {
    pub(crate) async fn write_placed(
        &self,
        context: CallContext,
        id: InodeId,
        offset: u64,
        PlacedData { head, loan, blocks, tail }: PlacedData<'_>,
    ) -> Result<()> {
        let (start, bytes) =
            (offset.saturating_add(head.len() as u64), blocks.len() as u64 * BLOCK);
        let end = start.saturating_add(bytes + tail.len() as u64);
        require(
            (blocks.is_empty() || start.is_multiple_of(BLOCK)) && end <= MAX_FILE_SIZE,
            FsError::Invalid,
        )?;
        let target = start / BLOCK..(start + bytes) / BLOCK;
        self.change(context, |op| {
            let id = op.open_live(id)?;
            let mut inode = op.file_to_change(id)?;
            op.give_blocks(id, &mut inode)?;
            let mut places = blocks.clone().map(|index| loan.terms.block(index));
            for index in chunk::indices(&target) {
                let (mask, mut delta) = (chunk::mask(index, &target), Delta::default());
                chunk::bits(mask)
                    .zip(&mut places)
                    .for_each(|(bit, block)| delta.append(bit, Slot::Stored(block)));
                let view = op.chunk(id, index)?;
                let (masks, compressed) = (view.masks(), view.compressed());
                op.count_written(&mut inode, mask, masks, compressed);
                op.record(Table::Chunk.numbered(id, index), KeyChange::Chunk(delta));
            }
            for (at, part) in [(offset, &head), (start + bytes, &tail)] {
                if !part.is_empty() {
                    op.write_blocks(id, &mut inode, at, part)?;
                }
            }
            // The space maps count them as free until the commit.
            op.effects.own.cost.gross += bytes;
            op.effects.own.loans.push(loan.clone());
            inode.size = inode.size.max(end);
            inode.touch(op.now);
            op.save(id, &inode);
            Ok(())
        })
        .await
    }
}
