//! How an operation is run, admitted, made durable and committed.
//!
//! Invariants:
//! - An operation takes effect whole, under one lock, in the active layer of changes.
//! - A commit takes a whole layer, so a crash leaves the state of one moment.
//! - A change is accepted only if the commit that will carry it has room.
//! - Commits run in one task, which nothing cancels. Callers only wait for it.

mod admission;
mod batch;
mod blocks;
mod catalog;
mod commit;
mod context;
mod journal;
mod op;
mod read_cache;
mod reclaim;
mod run;
mod trash;
mod view;

pub(crate) use batch::{Layer, Order};
pub(crate) use blocks::CHUNKS_PER_STEP;
pub(crate) use catalog::Catalog;
pub(crate) use commit::Commits;
pub(crate) use context::{Authorship, Ticket};
pub(crate) use journal::Journaling;
pub(crate) use op::{Op, Purpose, Step, Stop};
pub(crate) use read_cache::ReadAhead;
pub(crate) use run::Supplies;
pub(crate) use trash::ENTRIES_PER_STEP;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use crate::array::Array;
use crate::fs::record::{Counters, InodeId, Result, Roll, Time};
use crate::tree::{Nodes, Tree};

#[derive(Clone, Copy)]
pub struct Options {
    pub cache_bytes: u64,
    pub read_only: bool,
    /// Whether reading sets the access time, by the rule of `relatime`.
    pub access_times: bool,
    /// The user and group of a new volume's root directory.
    pub owner: (u32, u32),
    pub clock: fn() -> Time,
}

pub struct Fs {
    pub(crate) array: Arc<Array>,
    pub(crate) nodes: Nodes,
    pub(crate) read_ahead: ReadAhead,
    pub(crate) options: Options,
    pub(crate) state: Mutex<State>,
    /// Wakes the commit task, the reclaiming task, and those who wait for either.
    pub(crate) changed: Notify,
    /// Held by whoever is writing to the journal.
    pub(crate) logging: tokio::sync::Mutex<()>,
}

pub struct State {
    /// As last committed.
    pub(crate) tree: Tree,
    pub(crate) catalog: Arc<Catalog>,
    /// Being committed.
    pub(crate) frozen: Option<Arc<Layer>>,
    pub(crate) active: Layer,
    pub(crate) counters: Counters,
    pub(crate) commits: Commits,
    pub(crate) journaling: Journaling,
    /// As of the active layer.
    pub(crate) roll: Roll,
    /// Inodes that the caller has looked up and not forgotten, by the numbers that it knows.
    pub(crate) held: FxHashMap<InodeId, Held>,
    /// Inodes that may have something to reclaim.
    pub(crate) doomed: BTreeSet<InodeId>,
    /// One has been taken from `doomed`, and is not yet freed.
    pub(crate) is_freeing: bool,
    pub(crate) orphans: Orphans,
    pub(crate) has_reclaimer: bool,
    pub(crate) keep_trash: Option<Duration>,
    /// The last commit has begun, so no change is accepted.
    pub(crate) closing: bool,
}

#[derive(Default)]
pub struct Held {
    pub(crate) lookups: u64,
    pub(crate) opens: u64,
    pub(crate) unlinked: bool,
}

/// Those that the tree lists, beside the ones that this mount has made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Orphans {
    /// The last mount, or a rollback, may have left some.
    Unsought,
    BeingSought,
    Reclaimed,
    /// Some wait for room, as a snapshot holds them and the volume is too full to copy their nodes.
    Stranded,
}

impl Fs {
    pub fn array(&self) -> &Arc<Array> {
        &self.array
    }

    /// Commits everything and lets the volume go, also if the commit fails.
    pub async fn close(&self) -> Result<()> {
        self.state.lock().closing = true;
        let synced = self.commit().await;
        if synced.is_ok() {
            self.array.close().await;
        }
        self.array.stop();
        synced
    }

    /// Makes later calls read from the servers again.
    pub fn drop_cache(&self) {
        self.nodes.forget_all();
        self.read_ahead.clear();
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    pub async fn wait_until<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = ready(&mut self.state.lock()) {
                return value;
            }
            changed.await;
        }
    }
}
