//! The array: a flat space of virtual blocks, striped with parity over a set of servers.
//!
//! Invariants:
//! - A transaction writes only where the committed root needs nothing, except through staging.
//! - So does the writer of a loan, and no transaction writes there until the loan has ended.
//! - A root is offered only after its blocks are flushed.
//! - The zone table changes in the same instant as the committed root.
//! - On an encrypted volume, all that the layer above stores is encrypted before parity and checksums.
//! - A read returns a block only with a valid checksum and the birth that its pointer holds.
//!
//! Calls wait for as long as too few servers answer. [`Array::with_io_timeout`] bounds that wait.
//! `docs/architecture.md` gives the order of the locks, and who may wait for whom.

mod allocate;
mod block_map;
mod channels;
mod demand;
mod direct_read;
mod direct_write;
mod early;
mod encrypt;
mod error;
mod evacuate;
mod loan;
mod loan_terms;
mod metadata;
mod open;
mod pin;
mod read;
mod recount;
mod refill;
mod salvage;
mod slots;
mod state;
mod table;
mod txn;

pub(crate) use block_map::BlockMap;
#[cfg(test)]
pub(crate) use block_map::ServerExtents;
pub use channels::Channels;
pub(crate) use demand::Demand;
pub(crate) use direct_read::DirectReader;
pub use direct_write::DirectWriter;
pub(crate) use early::EarlyStripes;
pub use error::{ArrayError, OpenError};
pub(crate) use evacuate::{Evacuation, RoomRequest};
pub use loan::Loan;
pub use loan_terms::LoanTerms;
pub(crate) use open::ReadFirst;
pub(crate) use pin::{PinnedCommit, RefcountCheck};
pub(crate) use state::{ArrayState, Laggards};
pub(crate) use table::ZoneTable;
pub(crate) use txn::Txn;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rustc_hash::FxBuildHasher;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::block::{Birth, Checksummer};
use crate::format::{Inconsistency, SpaceMap, ZoneId};
use crate::memory::MemoryBudget;
use crate::placement::Space;
use crate::servers::{Chore, ServerSet};

const CACHED_MAPS: usize = 512;

pub struct Array {
    servers: Arc<ServerSet>,
    /// Taken after the lock of the servers.
    table: Mutex<ZoneTable>,
    /// Held by the one transaction, or by whoever pauses commits.
    writer: tokio::sync::Mutex<()>,
    maps: Cache<(ZoneId, Birth), Arc<SpaceMap>, UnitWeighter, FxBuildHasher>,
    demand: Demand,
    /// Reaches the layer above, once that listens.
    room_requests: OnceLock<mpsc::Sender<RoomRequest>>,
}

/// No transaction runs while this lives. Its holder must not wait for a commit.
pub struct CommitsPaused<'a> {
    _writer: tokio::sync::MutexGuard<'a, ()>,
}

impl Array {
    fn new(servers: ServerSet) -> Array {
        let (table, lifecycle) = (ZoneTable::new(&servers.lock()), DefaultLifecycle::default());
        Array {
            servers: Arc::new(servers),
            table: Mutex::new(table),
            writer: Default::default(),
            maps: Cache::with(
                CACHED_MAPS,
                CACHED_MAPS as u64,
                UnitWeighter,
                FxBuildHasher,
                lifecycle,
            ),
            demand: Demand::new(),
            room_requests: OnceLock::new(),
        }
    }

    pub fn servers(&self) -> &Arc<ServerSet> {
        &self.servers
    }

    pub(crate) fn checksummer(&self) -> &Checksummer {
        self.servers.checksummer()
    }

    pub fn memory(&self) -> MemoryBudget {
        self.servers.settings().memory
    }

    pub(crate) fn demand(&self) -> &Demand {
        &self.demand
    }

    /// What the layer above gave to the last commit.
    pub fn trees(&self) -> Bytes {
        let stored = self.servers.lock().committed().contents.trees.clone();
        self.open_trees(stored)
    }

    /// False while calls may have to wait for a server to return.
    pub fn is_available(&self) -> bool {
        self.servers.lock().is_available()
    }

    /// Whether no commit can succeed until someone frees space on the servers' disks.
    pub(crate) fn is_stopped_by_full_disks(&self) -> bool {
        self.servers.lock().is_stopped_by_full_disks()
    }

    pub fn space(&self) -> Space {
        self.lock().table.account().space()
    }

    /// Stops every further change, because a check of what was about to be stored has failed.
    pub(crate) fn halt(&self, found: Inconsistency) -> ArrayError {
        self.servers.lock().halt(found).into()
    }

    /// Fails once changes have been stopped, and while there are too few servers left for them.
    pub(crate) fn require_running(&self) -> Result<(), ArrayError> {
        let servers = self.servers.lock();
        servers.require_running()?;
        match () {
            () if servers.is_salvage() => Err(ArrayError::Salvage),
            () if servers.lacks_servers() => Err(ArrayError::LacksServers),
            () => Ok(()),
        }
    }

    pub fn is_salvage(&self) -> bool {
        self.servers.lock().is_salvage()
    }

    /// Whether background work is still to correct the space maps.
    pub fn is_recount_due(&self) -> bool {
        self.servers.lock().due(Chore::Recount).is_some()
    }

    /// Has the space maps corrected in the background.
    pub fn ask_for_recount(&self) {
        self.servers.lock().ask_for(Chore::Recount);
    }

    /// Waits for the transaction in progress, and keeps the next one from beginning.
    pub(crate) async fn pause_commits(&self) -> CommitsPaused<'_> {
        CommitsPaused { _writer: self.writer.lock().await }
    }

    /// Waits until every transaction that has begun has ended.
    pub(crate) async fn await_commit_boundary(&self) {
        self.pause_commits().await;
    }

    /// Gives `work` up once it has waited the I/O timeout for servers that do not answer.
    pub(crate) async fn with_io_timeout<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, ArrayError> {
        let _waiting = self.demand.note_waiting();
        Ok(self.servers.with_io_timeout(work).await?)
    }

    /// Waits, for as long as the I/O timeout, until the servers would turn another mount away.
    pub(crate) async fn await_lease(&self) -> Result<(), ArrayError> {
        if !self.servers.is_leased() {
            Box::pin(self.with_io_timeout(self.servers.until_leased())).await??;
        }
        Ok(())
    }

    /// Waits until the volume has been unavailable for the I/O timeout.
    pub async fn outage(&self) -> ArrayError {
        self.servers.outage().await.map_or_else(Into::into, Into::into)
    }

    /// Runs `task` until it ends or the array is stopped.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        self.servers.spawn(task)
    }

    /// Ends every task and connection at once, as a crash would.
    pub fn stop(&self) {
        self.servers.stop();
    }
}
