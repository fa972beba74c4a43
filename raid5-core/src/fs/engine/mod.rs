//! How an operation is run, admitted, made durable and committed.
//!
//! Invariants:
//! - An operation takes effect whole, under one lock, in the active batch of changes.
//! - A commit takes a whole batch, so a crash leaves the state of one moment.
//! - A change is accepted only if the commit that will carry it has room.
//! - A change is accepted only if the leaves that it will go into can be read.
//! - Commits run in one task, which nothing cancels. Callers only wait for it.

mod admission;
mod amputate;
mod batch;
mod blocks;
mod catalog;
mod commit;
mod compress;
mod context;
mod decompress;
mod early;
mod journal;
mod numbering;
mod op;
mod quota;
mod read_cache;
mod reclaim;
mod relocate;
mod run;
mod settings;
mod streams;
mod trash;
mod view;

pub(crate) use admission::shown_size;
pub(crate) use amputate::Cut;
pub(crate) use batch::{Batch, Cost, SnapshotOp};
pub(crate) use blocks::CHUNKS_PER_STEP;
pub(crate) use catalog::Catalog;
pub(crate) use context::Authorship;
pub use context::{CallContext, Keeping};
pub(crate) use decompress::extents_of;
pub(crate) use op::{Op, Purpose, Retry, Step};
pub(crate) use read_cache::ReadAhead;
pub(crate) use run::Fetched;
pub(crate) use settings::settings_in;
pub(crate) use streams::{Blocks, Prefetched, Streams};
pub(crate) use trash::{ENTRIES_PER_STEP, ENTRY_BYTES, TrashBasis, TrashSpace};

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::array::Array;
use crate::fs::record::{
    Compression, Counters, InodeId, Result, Superblock, SuperblockKeys, Time, View, keys,
};
use crate::maintenance::LostStripes;
use crate::memory::MemoryBudget;
use crate::safety::Rule;
use crate::sync::Watched;
use crate::tree::{LostNode, NodeRef, Nodes, Tree};
use commit::Commits;
use early::{ReadyChunks, Stripes};
use journal::Journaling;
use numbering::Numbering;

#[derive(Clone, Copy)]
pub struct Options {
    pub cache_bytes: u64,
    /// At first.
    pub access: Access,
    /// The user and group of a new volume's root directory.
    pub owner: (u32, u32),
    pub clock: fn() -> Time,
}

/// What a remount can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub is_read_only: bool,
    pub times: AccessTimes,
}

/// Of which inodes reading sets the access time, by the rule of `relatime`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessTimes {
    None,
    NotOfDirectories,
    All,
}

impl Access {
    pub const READ_ONLY: Access = Access { is_read_only: true, times: AccessTimes::None };
}

pub struct Fs {
    /// For the tasks that read ahead.
    this: Weak<Fs>,
    array: Arc<Array>,
    nodes: Nodes,
    read_ahead: ReadAhead,
    streams: Streams,
    options: Options,
    /// No other lock is taken under it.
    access: parking_lot::Mutex<Access>,
    /// Wakes the commit task, the reclaiming task, and those who wait for either.
    state: Watched<FsState>,
    /// Held by whoever is writing to the journal.
    logging: tokio::sync::Mutex<()>,
    /// Held through each attempt to commit a batch. Taken after `logging`.
    committing: tokio::sync::Mutex<()>,
    /// Held through a check of one commit, as the array pins only one at a time.
    checking: tokio::sync::Mutex<()>,
    /// Held while the quotas are counted.
    counting: tokio::sync::Mutex<()>,
    /// Held through a pass of a compaction.
    compacting: tokio::sync::Mutex<()>,
    /// Shared by the streams, which know blocks by their places. Held alone while blocks get new ones.
    places: Arc<tokio::sync::RwLock<()>>,
}

pub struct FsState {
    /// As last committed.
    tree: Tree,
    catalog: Arc<Catalog>,
    /// Being committed.
    frozen: Option<Arc<Batch>>,
    active: Batch,
    ready: ReadyChunks,
    stripes: Stripes,
    memory: MemoryBudget,
    counters: Counters,
    numbering: Numbering,
    /// Bytes that callers who work ahead count on.
    set_aside: u64,
    commits: Commits,
    journaling: Journaling,
    /// As of the active batch.
    own_keys: SuperblockKeys,
    /// Inodes that the caller has looked up and not forgotten, by the numbers that it knows.
    held: FxHashMap<InodeId, Held>,
    /// Inodes that may have something to reclaim.
    reclaim_queue: BTreeSet<InodeId>,
    /// One has been taken from `reclaim_queue`, and is not yet freed.
    is_freeing: bool,
    orphans: Orphans,
    has_reclaimer: bool,
    keep_trash: Option<Duration>,
    /// For the batches that are frozen from now on.
    compression: Option<Compression>,
    trash_space: TrashSpace,
    /// The blocks that calls have found lost, until they are taken.
    failed_reads: LostStripes,
    /// The last commit has begun, so no change is accepted.
    closing: bool,
    /// Changes wait, as lost nodes are being cut out.
    is_paused: bool,
    /// Nodes that the next commit is to write again.
    relocations: Vec<NodeRef>,
}

#[derive(Default)]
struct Held {
    lookups: u64,
    opens: u64,
    unlinked: bool,
    /// It had no name when it came to be held, so the last mount may have left it.
    was_orphan: bool,
}

/// Those that the tree lists, beside the ones that this mount has made.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Orphans {
    /// The last mount, or a rollback, may have left some.
    Unsought,
    /// A caller that is away may have some of those open.
    Spared,
    BeingSought,
    Reclaimed,
    /// Some wait for room, as a snapshot holds them and the volume is too full to copy their nodes.
    WaitingForRoom,
}

impl FsState {
    /// As last committed.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// How many commits have finished, which names the tree that an operation sees.
    pub fn commits_done(&self) -> u64 {
        self.commits.done
    }

    /// Whether the caller has looked the inode up, or opened it, and not let it go.
    pub fn is_held(&self, id: InodeId) -> bool {
        self.held.contains_key(&id)
    }

    pub fn holds_any_of(&self, view: View) -> bool {
        self.held.keys().any(|id| view.inner(*id).is_some())
    }
}

impl Fs {
    /// Reads the last commit, replays the journal, and starts the task that commits.
    pub(in crate::fs) async fn load(array: Arc<Array>, options: Options) -> Result<Arc<Fs>> {
        let (Superblock { tree, counters, catalog, own_keys }, is_salvage) =
            (Superblock::decode(&array.trees())?, array.is_salvage());
        let nodes = Nodes::new(array.clone(), options.cache_bytes - options.cache_bytes / 8);
        let state = FsState {
            tree,
            catalog: Arc::new(array.with_io_timeout(Catalog::load(&nodes, catalog)).await??),
            frozen: None,
            active: Batch::default(),
            ready: ReadyChunks::default(),
            stripes: Stripes::default(),
            memory: array.memory(),
            counters,
            numbering: Numbering::default(),
            set_aside: 0,
            commits: Commits::default(),
            journaling: Journaling::default(),
            own_keys,
            // The caller knows the root without looking it up.
            held: FxHashMap::from_iter([(InodeId::ROOT, Held { lookups: 1, ..Held::default() })]),
            reclaim_queue: BTreeSet::new(),
            is_freeing: false,
            orphans: Orphans::Unsought,
            has_reclaimer: false,
            keep_trash: None,
            compression: None,
            trash_space: TrashSpace::default(),
            failed_reads: LostStripes::default(),
            closing: is_salvage,
            is_paused: false,
            relocations: Vec::new(),
        };
        let read_ahead = ReadAhead::new(options.cache_bytes / 8);
        let fs = Arc::new_cyclic(|this| Fs {
            this: this.clone(),
            streams: Streams::new(array.memory()),
            array,
            nodes,
            read_ahead,
            options,
            access: options.access.into(),
            state: Watched::new(state),

            logging: Default::default(),
            committing: Default::default(),
            checking: Default::default(),
            counting: Default::default(),
            compacting: Default::default(),
            places: Default::default(),
        });
        if Rule::ReplayJournal.holds() {
            fs.replay().await?;
        }
        if is_salvage {
            let mut state = fs.state.lock();
            // No other mount is waited for, and no change.
            state.own_keys.0.retain(|key, _| !keys::rest(key).is_empty());
            state.journaling.durable = state.journaling.applied;
        } else {
            fs.advance_trash_clock(Duration::ZERO);
            fs.array.spawn(fs.clone().commit_for_ever());
        }
        Ok(fs)
    }

    pub(in crate::fs) fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    pub(in crate::fs) fn read_ahead(&self) -> &ReadAhead {
        &self.read_ahead
    }

    pub(in crate::fs) fn streams(&self) -> (&Streams, &Weak<Fs>) {
        (&self.streams, &self.this)
    }

    pub(in crate::fs) fn options(&self) -> &Options {
        &self.options
    }

    pub fn access(&self) -> Access {
        *self.access.lock()
    }

    pub(crate) fn set_access(&self, access: Access) {
        *self.access.lock() = access;
    }

    /// As last committed.
    pub(in crate::fs) fn catalog(&self) -> Arc<Catalog> {
        self.state.lock().catalog.clone()
    }

    pub(in crate::fs) async fn check_turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.checking.lock().await
    }

    pub(in crate::fs) async fn counting_turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.counting.lock().await
    }

    pub(in crate::fs) async fn compacting_turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.compacting.lock().await
    }

    /// The blocks of snapshots keep their places while the result lives.
    pub(in crate::fs) async fn keep_places(&self) -> tokio::sync::OwnedRwLockReadGuard<()> {
        self.places.clone().read_owned().await
    }

    pub(in crate::fs) fn may_change_places(&self) -> Option<tokio::sync::RwLockWriteGuard<'_, ()>> {
        self.places.try_write().ok()
    }

    pub(in crate::fs) fn has_uncounted_quotas(&self) -> bool {
        self.state.lock().has_uncounted_quotas()
    }

    /// One of the two rises whenever anything changes.
    pub fn changes_and_commits(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.journaling.applied, state.commits.done)
    }

    /// Has the list of losses take in a node that a walk could not read.
    pub(in crate::fs) fn note_lost(&self, node: &LostNode) {
        if self.array.servers().lock().awaits_none() {
            let first = node.node.first;
            self.state.lock().failed_reads.add_blocks(first.start..first.slice(first.len, 0).start);
        }
    }

    pub(in crate::fs) fn take_failed_reads(&self) -> LostStripes {
        std::mem::take(&mut self.state.lock().failed_reads)
    }

    pub(crate) fn now(&self) -> Time {
        (self.options.clock)()
    }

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
        self.streams.clear();
    }
}
