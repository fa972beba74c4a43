//! What the leader tells a mount that is to write blocks to the servers itself.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::block::{Birth, Checksummer, Stamp};
use crate::format::{Extent, Layout, Row, ZoneId};
use crate::protocol::ServerUid;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoanTerms {
    pub checksummer: Checksummer,
    /// Names the loan, and is the stamp and the birth of each of its blocks.
    pub stamp: Stamp,
    pub zone: ZoneId,
    pub layout: Arc<Layout>,
    /// They are filled in this order.
    pub rows: Vec<u32>,
    /// Those of the layout, each with its address.
    pub servers: Vec<(ServerUid, String)>,
}

impl LoanTerms {
    pub fn row(&self, index: usize) -> Row {
        Row { zone: self.zone, layout: self.layout.clone(), row: self.rows[index] }
    }

    pub fn blocks(&self) -> usize {
        self.rows.len() * self.layout.k() as usize
    }

    /// Where the block with this number goes.
    pub fn block(&self, index: usize) -> Extent {
        let k = self.layout.k();
        let offset = self.rows[index / k as usize] * k + index as u32 % k;
        Extent { start: self.zone.block(offset), len: 1, birth: Birth(self.stamp) }
    }
}
