//! Writes whose blocks are on the servers already, in the stripes of a loan.
//!
//! Only this process knows that those stripes are taken. So a pointer to them never goes into the
//! journal, and its batch holds the loan until it is committed.

use std::ops::Range;
use std::sync::Arc;

use crate::array::Loan;
use crate::fs::engine::{CallContext, Fs};
use crate::fs::record::{
    BLOCK, Delta, FsError, InodeId, KeyChange, MAX_FILE_SIZE, Result, Slot, Table, chunk, require,
};

impl Fs {
    /// Makes these `blocks` of a loan that has been redeemed the content of a file from `offset` on.
    pub(crate) async fn write_placed(
        &self,
        context: CallContext,
        (id, offset): (InodeId, u64),
        loan: &Arc<Loan>,
        blocks: Range<usize>,
    ) -> Result<()> {
        let end = offset.saturating_add(blocks.len() as u64 * BLOCK);
        require(offset.is_multiple_of(BLOCK) && end <= MAX_FILE_SIZE, FsError::Invalid)?;
        let target = offset / BLOCK..end / BLOCK;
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
                let masks = op.chunk(id, index)?.masks();
                op.count_written(&mut inode, mask, masks);
                op.record(Table::Chunk.numbered(id, index), KeyChange::Chunk(delta));
            }
            // The space maps count them as free until the commit.
            op.effects.own.cost.gross += end - offset;
            op.effects.own.loans.push(loan.clone());
            inode.size = inode.size.max(end);
            inode.touch(op.now);
            op.save(id, &inode);
            Ok(())
        })
        .await
    }
}
