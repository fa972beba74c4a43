//! Asks a server that joins which slabs it has. Its roots may be whole while its data is gone.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::timeout;

use super::ServerSet;
use super::marks::Stretch;
use super::session::Session;
use super::state::ServerSetState;
use crate::block::Stamp;
use crate::format::{Row, ServerId};
use crate::protocol::{ProtocolRevision, Reply, Request, SlabId};

/// How long puts wait for the check, which may itself need one of them.
const CHECK_WAIT: Duration = Duration::from_secs(10);

pub enum Stock {
    /// The server has not said yet.
    Unknown,
    Taken(Inventory),
    /// The layer above is comparing it with the zones.
    BeingChecked,
    Checked,
}

pub struct Inventory {
    /// The rows that each slab is long enough for.
    pub rows: BTreeMap<SlabId, u32>,
    /// Apart from what is `due`, the server had flushed every write that is older than this.
    settled: Stamp,
    due: Vec<Stretch>,
}

impl Inventory {
    /// The server had flushed every write to this stripe that is older than the result.
    pub fn complete_before(&self, row: &Row) -> Stamp {
        let due = self.due.iter().filter(|stretch| stretch.touches(row));
        due.map(|stretch| stretch.since).fold(self.settled, Stamp::min)
    }
}

impl ServerSet {
    pub(super) async fn take_stock(&self, id: ServerId, session: &Session) -> Option<()> {
        let (settled, due, is_recent) = {
            let state = self.lock();
            let contents = &state.committed.contents;
            let doubts = contents
                .staged
                .iter()
                .map(|staged| staged.stamp)
                .chain(state.link(id).outbox.owed_since());
            let due =
                if state.member(id).is_marked() { state.stretches_due(id) } else { Vec::new() };
            (
                doubts.fold(contents.settled, Stamp::min),
                due,
                state.knows(id, ProtocolRevision::SECOND),
            )
        };
        let rows = match session
            .call(if is_recent { Request::Inventory } else { Request::ListSlabs })
            .await
            .ok()?
        {
            Reply::Inventory(slabs) => slabs.into_iter().collect(),
            Reply::Slabs(slabs) => slabs.into_iter().map(|slab| (slab, u32::MAX)).collect(),
            _ => return None,
        };
        self.record(id, session, |state| {
            state.link_mut(id).stock = Stock::Taken(Inventory { rows, settled, due })
        })
    }

    /// Waits while an inventory is being checked. A put could make a file that was cut short long again,
    /// and after a crash nothing would show the loss.
    pub(crate) async fn await_stock_check(&self, id: ServerId) {
        let is_over = |state: &mut ServerSetState| {
            let is_due = matches!(state.link(id).stock, Stock::Taken(_) | Stock::BeingChecked);
            (!(is_due && state.is_open() && state.is_connected(id))).then_some(())
        };
        let _ = timeout(CHECK_WAIT, self.wait_until(is_over)).await;
    }
}

impl ServerSetState {
    pub fn knows(&self, id: ServerId, revision: ProtocolRevision) -> bool {
        self.peer(id).is_some_and(|peer| peer.revision >= revision)
    }

    /// Hands the inventory over, once there is one. [`ServerSetState::note_stock_checked`] follows.
    pub fn take_inventory(&mut self, id: ServerId) -> Option<Inventory> {
        let stock = &mut self.link_mut(id).stock;
        match std::mem::replace(stock, Stock::BeingChecked) {
            Stock::Taken(inventory) => Some(inventory),
            other => (*stock = other, None).1,
        }
    }

    pub fn note_stock_checked(&mut self, id: ServerId) {
        self.link_mut(id).stock = Stock::Checked;
    }

    /// Whether it is connected, and nobody knows yet if it has its data.
    pub fn is_stock_unchecked(&self, id: ServerId) -> bool {
        self.is_connected(id) && !matches!(self.link(id).stock, Stock::Checked)
    }
}
