//! Looking at one stripe, and damaging it on purpose.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::layout::Row;
use super::membership::AdminError;
use super::stripe::Found;
use super::sweep::Verdict;
use super::{Array, ServerId, VirtualBlock};
use crate::protocol::{BlockPart, Request};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub server: ServerId,
    pub parity_servers: Vec<ServerId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    Ok,
    Damaged,
    /// Sound in itself, but not what the rest of the stripe says it should be.
    Stale,
    Unreachable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StripeMember {
    pub server: ServerId,
    /// `None` for parity.
    pub block: Option<VirtualBlock>,
    pub condition: Condition,
    pub slab: u64,
    pub row: u32,
    /// The tag as stored, if the server answered.
    pub birth: Option<String>,
    pub stamp: Option<String>,
    pub checksum: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StripeReport {
    pub members: Vec<StripeMember>,
    /// Whether parity is enough to restore the bad members.
    pub recoverable: bool,
    /// What is stored for the block asked about, sound or not.
    pub data: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Harm {
    pub part: BlockPart,
    /// Strikes the stripe's parity, and not the block itself.
    pub parity: bool,
    pub force: bool,
}

impl Array {
    pub fn place(&self, block: VirtualBlock) -> Option<Place> {
        let (row, column) = self.state.lock().locate(block)?;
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
        let located = self.state.lock().locate(block);
        let (row, column) = located.ok_or(AdminError::NoSuchBlock(block))?;
        let mut examined = self.patiently(self.examine_steadily(vec![row], true)).await??;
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
    pub async fn corrupt(&self, block: VirtualBlock, harm: Harm) -> Result<ServerId, AdminError> {
        let (row, column, StripeReport { members, .. }) = self.inspect_stripe(block).await?;
        let sound = |column: &usize| members[*column].condition == Condition::Ok;
        let column = if harm.parity {
            (row.k()..members.len()).find(sound).unwrap_or(row.k())
        } else {
            column
        };
        let cell = row.cell(column);
        let absent = || {
            let state = self.state.lock();
            AdminError::Absent(state.server_health(cell.server).advice.unwrap_or_else(|| {
                format!("{} did not answer; see: raid5-admin status", state.name(cell.server))
            }))
        };
        let session = self.state.lock().session(cell.server).cloned();
        let session = session.ok_or_else(absent)?;
        if (0..members.len()).filter(|other| *other != column && sound(other)).count() < row.k()
            && !harm.force
        {
            return Err(AdminError::BeyondMending);
        }
        let request = Request::Damage { slab: cell.slab, row: cell.row, part: harm.part };
        session.call(request).await.map_err(|_| absent())?;
        Ok(cell.server)
    }
}
