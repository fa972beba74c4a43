//! Lends stripes to a mount that streams, and takes in the writes that it has placed there.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::state::{Leader, MountSession};
use crate::array::Loan;
use crate::block::{BLOCK_SIZE, Stamp};
use crate::fs::{CallContext, PlacedData, Result};
use crate::share::wire::{Deferred, LeaderReply, MountId, PlacedWrite, Serial};
use crate::sync::Finally;

/// A mount has one that it is filling, one that it is flushing, and one in hand.
const MAX_LOANS: usize = 3;
/// Each ends with a flush of every server and with a commit, so a smaller one is not worth it.
const MIN_BYTES: u64 = 1 << 20;

/// A loan that has been redeemed, and how many of its blocks are in files.
pub(super) struct Placing {
    loan: Arc<Loan>,
    used: usize,
}

impl Leader {
    pub(super) async fn lend(&self, member: &MountSession, serial: Serial) -> LeaderReply {
        let room = self.leases.lock().delegations.room_of(member.mount, serial);
        let bytes = room.map(|room| room / MAX_LOANS as u64).filter(|bytes| *bytes >= MIN_BYTES);
        let Some(bytes) = bytes else { return LeaderReply::Lent(None) };
        let loan = self.fs.lend_stripes((bytes / BLOCK_SIZE as u64) as u32).await;
        let mut loans = member.loans.lock();
        let loan = loan.filter(|_| serial > member.returned.load(Relaxed));
        let terms = loan.as_ref().map(|loan| Box::new(loan.terms.clone()));
        loans.extend(loan);
        // The mount has given up on the oldest.
        let excess = loans.len().saturating_sub(MAX_LOANS + 1);
        loans.drain(..excess);
        match terms {
            Some(terms) if self.fs.compresses() => LeaderReply::LentUnlessCompressible(terms),
            terms => LeaderReply::Lent(terms),
        }
    }

    /// `None` if the loan has been called in, or its blocks cannot be relied on.
    pub(super) fn redeem(
        &self,
        member: &MountSession,
        stamp: Stamp,
        deferred: &[Deferred],
    ) -> Option<Placing> {
        let blocks = |deferred: &Deferred| match deferred {
            Deferred::Placed(write) => write.blocks as usize,
            _ => 0,
        };
        let loan = member.loans.lock().extract_if(.., |loan| loan.terms.stamp == stamp).next()?;
        Some(Placing { loan: loan.redeem(deferred.iter().map(blocks).sum())?, used: 0 })
    }

    pub(super) async fn write_placed(
        &self,
        mount: MountId,
        write: PlacedWrite,
        placing: &mut Placing,
    ) -> Result<()> {
        let PlacedWrite { inode, applied, head, blocks, tail } = write;
        let _altered = Finally(|| self.state.lock().alter(inode, mount));
        let context = CallContext::Replay { caller: mount.caller(), applied, is_checked: true };
        let first = placing.used;
        placing.used += blocks as usize;
        let data = PlacedData { head, loan: &placing.loan, blocks: first..placing.used, tail };
        self.fs.write_placed(context, inode, applied.outcome, data).await
    }
}
