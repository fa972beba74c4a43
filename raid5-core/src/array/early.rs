//! Stripes that one transaction sets aside for the next, so that the link carries blocks while it is flushed.
//!
//! They are a loan to this mount itself. Its puts go through the outboxes, where the flush of the
//! transaction that redeems it covers them.

use std::sync::Arc;

use bytes::Bytes;

use super::Array;
use super::encrypt::encrypt;
use super::loan::{Loan, Search};
use super::txn::Txn;
use crate::block::Birth;
use crate::format::{Extent, ServerId, ZoneClass, stripe};
use crate::servers::WriteBatch;

/// Dropping it frees the stripes.
pub struct EarlyStripes {
    loan: Loan,
    filled: usize,
    /// So many of its rows have no disk space yet.
    fresh: u64,
}

impl Txn<'_> {
    /// Comes after the transaction's own blocks have their places. If it is not committed, the result must
    /// be dropped, as it may lie in a zone that the transaction adds if it `may_grow`.
    pub async fn set_aside(
        &mut self,
        array: &Arc<Array>,
        blocks: u32,
        may_grow: bool,
    ) -> Option<EarlyStripes> {
        let mut search = self.lend(blocks).await.ok()?;
        if matches!(search, Search::NoRoom) && may_grow && self.grow(ZoneClass::Data).is_some() {
            search = self.lend(blocks).await.ok()?;
        }
        let Search::Found(terms, fresh) = search else { return None };
        if let Some(dirty) = self.dirty_zones.get_mut(&terms.zone) {
            terms.rows.iter().for_each(|row| dirty.lent.set(*row, true));
        }
        Some(EarlyStripes {
            loan: Loan { array: array.clone(), terms },
            filled: 0,
            fresh: fresh.count.into(),
        })
    }
}

impl EarlyStripes {
    /// Sends as many of `blocks` as make whole stripes and fit, and says where each has gone. `None` once
    /// it takes no more.
    pub fn fill(&mut self, blocks: &[Bytes]) -> Option<Vec<Extent>> {
        let Loan { array, terms } = &self.loan;
        // In one step, so that whoever calls the loan in writes under a later stamp.
        let stamp = {
            let mut state = array.lock();
            state
                .table
                .loans
                .get(&terms.stamp)
                .filter(|_| self.filled < terms.rows.len())?
                .sessions()?;
            // A put that found a disk full would hold up every commit behind it.
            let has_disk = |id: &ServerId| {
                !state.servers.is_full(*id) && state.servers.disk_rows()[id.index()] >= self.fresh
            };
            terms.layout.servers.iter().all(has_disk).then(|| state.servers.next_stamp())?
        };
        let (mut writes, mut places, birth) = (WriteBatch::default(), Vec::new(), Birth(stamp));
        for columns in
            blocks.chunks_exact(terms.layout.k() as usize).take(terms.rows.len() - self.filled)
        {
            let row = terms.row(self.filled);
            self.filled += 1;
            let own = Extent { start: row.first_block(), len: row.k() as u32, birth };
            places.extend(own.blocks());
            let stored =
                |(block, place): (&Bytes, _)| (birth, encrypt(array.key(), block.clone(), place));
            let columns = columns.iter().zip(own.blocks()).map(stored).collect();
            writes.add_stripe(
                &row,
                row.cells(),
                stripe::encode(array.checksummer(), &row, stamp, columns),
            );
        }
        array.servers.send_early(writes);
        Some(places)
    }

    /// Comes first in the transaction that is to point to the blocks, which it may do unless this is `None`.
    /// The result is kept until that has ended.
    pub fn redeem(self, _: &Txn<'_>) -> Option<Arc<Loan>> {
        let blocks = self.filled * self.loan.terms.layout.k() as usize;
        self.loan.redeem(blocks).filter(|_| blocks > 0)
    }
}
