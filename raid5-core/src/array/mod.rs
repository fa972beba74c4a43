//! The array: a flat space of virtual blocks, striped with parity over the servers.
//!
//! Invariants:
//! - A transaction writes only where the committed root needs nothing, except through staging.
//! - A root is offered only after its blocks are flushed, and marks every server that lacks one.
//! - Nothing is written under an epoch until enough servers have promised it.
//!
//! Calls wait for as long as too few servers answer. [`Array::patiently`] bounds that wait.

mod allocate;
mod block_map;
mod direct_read;
mod error;
mod open;
mod pin;
mod read;
mod refill;
mod table;
mod txn;

pub(crate) use block_map::{Directions, ServerExtents};
pub(crate) use direct_read::Onlooker;
pub use error::ArrayError;
pub(crate) use pin::{Hold, Pinned};
pub(crate) use txn::Txn;

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;
use rustc_hash::FxBuildHasher;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::block::{Birth, Sealer};
use crate::format::{SpaceMap, ZoneId};
use crate::maintenance::Demand;
use crate::placement::Space;
use crate::servers::{Settings, State};

/// A busy volume gets this many timeouts' worth of time, as long as it makes progress.
const MAX_TIMEOUTS: u32 = 10;

pub struct Array {
    pub(crate) sealer: Sealer,
    pub(crate) settings: Settings,
    pub(crate) state: Mutex<State>,
    pub(crate) changed: Notify,
    pub(crate) demand: Mutex<Demand>,
    /// Held by the one transaction.
    pub(crate) writer: tokio::sync::Mutex<()>,
    /// Held while a root is on offer, so that one is settled before the next starts.
    pub(crate) publisher: tokio::sync::Mutex<()>,
    /// Held while an order to change the servers or the level is checked and given.
    pub(crate) orders: tokio::sync::Mutex<()>,
    pub(crate) maps: Cache<(ZoneId, Birth), Arc<SpaceMap>, UnitWeighter, FxBuildHasher>,
    pub(crate) stop: CancellationToken,
}

impl Array {
    /// What the layer above gave to the last commit.
    pub fn trees(&self) -> Bytes {
        self.state.lock().root.contents.trees.clone()
    }

    /// False while calls may have to wait for a server to return.
    pub fn is_available(&self) -> bool {
        self.state.lock().is_available()
    }

    pub fn space(&self) -> Space {
        self.state.lock().ledger.space()
    }

    /// Gives `work` up once it has waited the I/O timeout for servers that do not answer.
    pub async fn patiently<T>(&self, work: impl Future<Output = T>) -> Result<T, ArrayError> {
        let _waiting = self.note_waiting();
        let mut work = std::pin::pin!(work);
        for _ in 0..MAX_TIMEOUTS {
            let (start, before) = (tokio::time::Instant::now(), self.state.lock().blocks_moved());
            if let Ok(done) = tokio::time::timeout(self.settings.io_timeout, &mut work).await {
                return Ok(done);
            }
            let state = self.state.lock();
            // Servers that a crash left behind cannot catch up before the takeover is complete.
            let recovers = !state.open && state.links.iter().any(|link| link.progress > start);
            if !recovers && (!state.is_available() || state.blocks_moved() == before) {
                break;
            }
        }
        Err(ArrayError::TimedOut)
    }

    /// Runs `task` until it ends or the array is stopped.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task))
    }

    /// Waits until another mount has taken the volume, or the array is stopped.
    pub async fn deposed(&self) {
        let _ = self.wait_until(|_| None::<()>).await;
    }

    /// Waits until the volume has been unavailable for the I/O timeout.
    pub async fn outage(&self) -> ArrayError {
        let watch = async {
            loop {
                self.wait_until(|state| (!state.is_available()).then_some(())).await?;
                let back = self.wait_until(|state| state.is_available().then_some(()));
                let back = tokio::time::timeout(self.settings.io_timeout, back).await;
                back.map_err(|_| ArrayError::TimedOut)??;
            }
        };
        let Err::<std::convert::Infallible, _>(error) = watch.await;
        error
    }

    /// Ends every task and connection at once, as a crash would.
    pub fn stop(&self) {
        self.stop.cancel();
        self.update(State::depose);
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `ready` gives a value. It runs under the lock, after each change of state.
    pub(crate) async fn wait_until<T>(
        &self,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, ArrayError> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if state.deposed {
                    return Err(ArrayError::Deposed);
                }
                if let Some(value) = ready(&mut state) {
                    return Ok(value);
                }
            }
            changed.await;
        }
    }
}
