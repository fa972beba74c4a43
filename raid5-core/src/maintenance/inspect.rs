//! Looking at one stripe, and damaging it on purpose.

use super::Maintenance;
use super::error::AdminError;
use super::health::advice;
use super::report::{Condition, Corruption, Place, StripeMember, StripeReport};
use super::sweep::{Verdict, examine_steadily};
use crate::format::{Found, Row, ServerId, VirtualBlock};
use crate::protocol::Request;

impl Maintenance {
    pub fn place(&self, block: VirtualBlock) -> Option<Place> {
        let (row, column) = self.array.lock().locate(block)?;
        let parity_servers = row.cells().skip(row.k()).map(|cell| cell.server).collect();
        Some(Place { server: row.cell(column).server, parity_servers })
    }

    /// Reads the whole stripe of `block`. Changes nothing.
    pub async fn inspect(&self, block: VirtualBlock) -> Result<StripeReport, AdminError> {
        Ok(self.inspect_stripe(block).await?.2)
    }

    async fn inspect_stripe(
        &self,
        block: VirtualBlock,
    ) -> Result<(Row, usize, StripeReport), AdminError> {
        let located = self.array.lock().locate(block);
        let (row, column) = located.ok_or(AdminError::NoSuchBlock(block))?;
        let mut examined =
            self.array.with_io_timeout(examine_steadily(&self.array, vec![row], true)).await??;
        let (row, verdict, found) = examined.pop().ok_or(AdminError::NoSuchBlock(block))?;
        let (recoverable, bad) = match verdict {
            Verdict::Known(_, bad) => (true, bad),
            Verdict::Lost(bad) => (false, bad),
            Verdict::Unknown => (false, Vec::new()),
        };
        let stored = |column: usize| match &found[column] {
            Found::Valid(block) | Found::Damaged(block) => Some(block),
            Found::Silent => None,
        };
        let member = |column: usize| {
            let (cell, tag) = (row.cell(column), stored(column).map(|block| block.tag));
            StripeMember {
                server: cell.server,
                block: (column < row.k()).then(|| row.block(column)),
                condition: match found[column] {
                    Found::Silent => Condition::Unreachable,
                    Found::Damaged(_) => Condition::Damaged,
                    Found::Valid(_) if bad.contains(&column) => Condition::Stale,
                    Found::Valid(_) => Condition::Ok,
                },
                slab: cell.slab.0,
                row: cell.row,
                birth: tag.map(|tag| tag.birth.to_string()),
                stamp: tag.map(|tag| tag.stamp.to_string()),
                checksum: tag.map(|tag| format!("{:032x}", tag.checksum)),
            }
        };
        let members = (0..found.len()).map(member).collect();
        let data = stored(column).map(|block| block.data.clone());
        Ok((row, column, StripeReport { members, recoverable, data }))
    }

    /// Spoils a stored block, and returns the server that holds it.
    pub async fn corrupt(
        &self,
        block: VirtualBlock,
        corruption: Corruption,
    ) -> Result<ServerId, AdminError> {
        let (row, column, StripeReport { members, .. }) = self.inspect_stripe(block).await?;
        let sound = |column: &usize| members[*column].condition == Condition::Ok;
        let column = if corruption.parity {
            (row.k()..members.len()).find(sound).unwrap_or(row.k())
        } else {
            column
        };
        let cell = row.cell(column);
        let absent = || {
            let state = self.array.lock();
            AdminError::Absent(advice(&state, cell.server).unwrap_or_else(|| {
                format!(
                    "{} did not answer; see: raid5-admin status",
                    state.servers.name(cell.server)
                )
            }))
        };
        let session = self.array.servers().lock().session(cell.server).cloned();
        let session = session.ok_or_else(absent)?;
        if (0..members.len()).filter(|other| *other != column && sound(other)).count() < row.k()
            && !corruption.force
        {
            return Err(AdminError::BeyondRepair);
        }
        let request = Request::Damage { slab: cell.slab, row: cell.row, part: corruption.part };
        session.call(request).await.map_err(|_| absent())?;
        Ok(cell.server)
    }
}
