//! The filesystem: inodes, directories and file data, in one tree.
//!
//! Invariants:
//! - An operation takes effect whole, under one lock, in the active layer of changes.
//! - A commit takes a whole layer, so a crash leaves the state of one moment.
//! - A change is accepted only if the commit that will carry it has room.
//!
//! Permissions are the caller's to check. The kernel does so for a mount.

mod acl;
mod admission;
mod attributes;
mod check;
mod chunk;
mod commit;
mod copy;
mod create;
mod directory;
mod error;
mod inode;
mod journal;
mod keys;
mod layer;
mod op;
mod read;
mod read_ahead;
mod reclaim;
mod rename;
mod roll;
mod run;
mod snapshot;
mod sparse;
mod trash;
mod view;
mod write;
mod xattr;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

pub use acl::{ACCESS as ACCESS_ACL, Acl};
pub use admission::Usage;
pub use attributes::SetAttr;
pub use check::{Audit, Casualties};
pub use chunk::Chunk;
pub use create::{Creator, NewInode};
pub use directory::{DirEntry, FIRST_COOKIE};
pub use error::FsError;
pub use inode::{Attr, InodeId, Kind, Time};
pub use journal::Record;
pub use read::{FileExtent, Whence};
pub use rename::RenameMode;
pub use roll::{Authorship, Enrolment, MountId, Serial, Ticket};
pub use snapshot::{MAX_SNAPSHOTS, Period, SNAPSHOTS_NAME, Schedule, SnapshotInfo};
pub use trash::{Remover, Restored, TrashEntry, TrashListing, Undeleted};
pub use xattr::XattrMode;

use crate::array::Array;
use crate::safety::Rule;
use crate::tree::{Nodes, Tree};
use commit::Commits;
use journal::Journaling;
use layer::Layer;
use read_ahead::ReadAhead;
use reclaim::Orphans;
use roll::Roll;
use snapshot::{Catalog, Head};
use trash::TrashCounters;

pub const MAX_NAME: usize = 255;
pub const MAX_FILE_SIZE: u64 = 1 << 60;
/// Also more than any volume holds.
const MAX_FILE_BLOCKS: u64 = MAX_FILE_SIZE / chunk::BLOCK;

pub type Result<T> = std::result::Result<T, FsError>;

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
    array: Arc<Array>,
    nodes: Nodes,
    read_ahead: ReadAhead,
    options: Options,
    state: Mutex<State>,
    /// Wakes the commit task, the reclaiming task, and those who wait for either.
    changed: Notify,
    /// Held by whoever is writing to the journal.
    logging: tokio::sync::Mutex<()>,
}

struct State {
    /// As last committed.
    tree: Tree,
    catalog: Arc<Catalog>,
    /// Being committed.
    frozen: Option<Arc<Layer>>,
    active: Layer,
    counters: Counters,
    commits: Commits,
    journaling: Journaling,
    /// As of the active layer.
    roll: Roll,
    /// Inodes that the caller has looked up and not forgotten, by the numbers that it knows.
    held: FxHashMap<InodeId, Held>,
    /// Inodes that may have something to reclaim.
    doomed: BTreeSet<InodeId>,
    /// One has been taken from `doomed`, and is not yet freed.
    is_freeing: bool,
    orphans: Orphans,
    has_reclaimer: bool,
    keep_trash: Option<Duration>,
    /// The last commit has begun, so no change is accepted.
    closing: bool,
}

#[derive(Default)]
struct Held {
    lookups: u64,
    opens: u64,
    unlinked: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Counters {
    /// The first number of the next group of inodes.
    next_inode: u64,
    inodes: u64,
    /// Blocks promised by `fallocate` and not yet written.
    reserved: u64,
    trash: TrashCounters,
}

impl Counters {
    /// Whether those that were read from a disk are safe to compute with.
    fn are_sound(&self) -> bool {
        self.reserved <= MAX_FILE_BLOCKS
    }
}

/// What the filesystem keeps in the array's root.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Superblock {
    tree: Tree,
    counters: Counters,
    catalog: Head,
    roll: Roll,
}

impl Superblock {
    fn decode(bytes: &[u8]) -> Result<Superblock> {
        if bytes.is_empty() {
            return Ok(Superblock::default());
        }
        let superblock: Superblock = postcard::from_bytes(bytes)?;
        let Head { serial, inode_base, .. } = superblock.catalog;
        let sound = superblock.counters.are_sound() && serial.max(inode_base) <= view::MAX_INODE;
        op::require(sound, FsError::Malformed)?;
        Ok(superblock)
    }
}

impl Fs {
    /// Opens the filesystem in `array`, or makes an empty one there. Its tasks end with the array.
    pub async fn open(array: Arc<Array>, options: Options) -> Result<Arc<Fs>> {
        let Superblock { tree, counters, catalog, roll } = Superblock::decode(&array.trees())?;
        let nodes = Nodes::new(array.clone(), options.cache_bytes - options.cache_bytes / 8);
        let state = State {
            tree,
            catalog: Arc::new(array.patiently(Catalog::load(&nodes, catalog)).await??),
            frozen: None,
            active: Layer::default(),
            counters,
            commits: Commits::default(),
            journaling: Journaling::default(),
            roll,
            // The caller knows the root without looking it up.
            held: FxHashMap::from_iter([(InodeId::ROOT, Held { lookups: 1, ..Held::default() })]),
            doomed: BTreeSet::new(),
            is_freeing: false,
            orphans: Orphans::Unsought,
            has_reclaimer: false,
            keep_trash: None,
            closing: false,
        };
        let read_ahead = ReadAhead::new(options.cache_bytes / 8);
        let fs = Arc::new(Fs {
            array,
            nodes,
            read_ahead,
            options,
            state: Mutex::new(state),
            changed: Notify::new(),
            logging: Default::default(),
        });
        if Rule::ReplayJournal.holds() {
            fs.replay().await?;
        }
        fs.array.spawn(fs.clone().commit_for_ever());
        if counters.inodes == 0 {
            fs.run(|op| op.make_root(options.owner)).await?;
        }
        fs.close_old_journal().await?;
        fs.attributes(InodeId::ROOT).await?;
        if !fs.enrolments().iter().any(|(_, enrolment)| enrolment.is_present) {
            fs.start_reclaiming();
        }
        Ok(fs)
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
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    async fn wait_until<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = ready(&mut self.state.lock()) {
                return value;
            }
            changed.await;
        }
    }
}
