//! `sync` through the journal: the changes since the last record are the next record.
//!
//! Batch `n` is segment `n`. Where the changes are too large for a record, or the journal cannot
//! take one, the batch's commit serves instead.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::batch::Batch;
use super::context::Authorship;
use super::{Fs, FsState};
use crate::array::ArrayError;
use crate::block::BLOCK_SIZE;
use crate::format::Inconsistency;
use crate::fs::record::{
    BatchRecord, CallerId, Counters, FsError, InodeId, Key, KeyChange, Result, keys, require,
};
use crate::safety::Rule;

/// For more data than a record takes, a commit's one copy and parity cost less than several copies.
const MAX_RECORD_BYTES: usize = 512 << 10;
/// Other changes make up to so many, since their commit may rewrite a whole node for each.
const MAX_RECORDS: usize = 8;
/// A record takes no more for a change, beside its key and its value.
const CHANGE_BYTES: usize = 64;
/// Inodes share so many records of their last change. A prime, as their numbers come in regular groups.
const BUCKETS: u64 = 4093;

/// The changes of one batch that are in no record yet.
#[derive(Default)]
pub struct Unlogged {
    /// Those that came first and fill a record, each with the number of its last operation.
    whole: VecDeque<(BatchRecord, u64)>,
    changes: FxHashMap<Key, KeyChange>,
    bytes: usize,
    /// Of all of them.
    pages: usize,
    /// They grew too large or point into a loan or to a compressed record, and were dropped. So this batch gets no further record.
    overflowed: bool,
}

/// Counts operations, to say which are durable.
#[derive(Default)]
pub struct Journaling {
    pub applied: u64,
    pub durable: u64,
    authorship: Authorship,
    /// The same for the inodes of each bucket.
    by_inode: FxHashMap<u64, Authorship>,
    has_gap: bool,
    active: Unlogged,
    /// The end of the frozen batch, with the operations and the counters at its end.
    frozen: Option<(Unlogged, u64, Counters)>,
}

/// The most bytes that a change takes in a record, and its pages.
fn size(key: &Key, change: &KeyChange) -> (usize, usize) {
    let (bytes, pages) = match change {
        KeyChange::Put(bytes) => (bytes.len(), 0),
        KeyChange::Delete => (0, 0),
        KeyChange::Chunk(delta) => (delta.pointer_bytes() as usize, delta.pages().len()),
    };
    (CHANGE_BYTES + key.len() + bytes + pages * BLOCK_SIZE, pages)
}

impl Unlogged {
    /// Says whether it fits. `last` are the counters and the number of the operation before it.
    fn add(&mut self, operation: &Batch, last: (Counters, u64)) -> bool {
        let most = operation.changes.iter().map(|(key, change)| size(key, change).0).sum::<usize>();
        if most > MAX_RECORD_BYTES {
            return false;
        }
        if self.bytes + most > MAX_RECORD_BYTES {
            let record = self.take_record(last.0);
            self.whole.push_back((record, last.1));
        }
        for (key, change) in &operation.changes {
            let (before, after) = match self.changes.entry(key.clone()) {
                Entry::Vacant(entry) => ((0, 0), size(key, entry.insert(change.clone()))),
                Entry::Occupied(mut entry) => {
                    let before = size(key, entry.get());
                    entry.get_mut().absorb(change.clone());
                    (before, size(key, entry.get()))
                }
            };
            (self.bytes, self.pages) =
                (self.bytes + after.0 - before.0, self.pages + after.1 - before.1);
        }
        self.pages * BLOCK_SIZE <= MAX_RECORD_BYTES && self.whole.len() < MAX_RECORDS
    }

    fn take_record(&mut self, counters: Counters) -> BatchRecord {
        let mut changes = Vec::from_iter(self.changes.drain());
        changes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        self.bytes = 0;
        BatchRecord { counters, changes }
    }
}

impl Journaling {
    /// `before` are the counters as of the last operation.
    pub fn note(&mut self, operation: &Batch, author: Option<Option<CallerId>>, before: Counters) {
        self.applied += 1;
        if let Some(author) = author {
            self.authorship.note(author, self.applied);
            for key in operation.changes.keys() {
                self.by_inode
                    .entry(keys::inode(key).0 % BUCKETS)
                    .or_default()
                    .note(author, self.applied);
            }
        }
        let is_placed = !operation.loans.is_empty() && Rule::CommitPlacedWrites.holds();
        let shares_records = |change: &KeyChange| matches!(change, KeyChange::Chunk(delta) if delta.shares_records());
        if self.active.overflowed
            || is_placed
            || operation.changes.values().any(shares_records)
            || !self.active.add(operation, (before, self.applied - 1))
        {
            self.active = Unlogged { overflowed: true, ..Unlogged::default() };
        }
    }

    /// Returns the number of the last operation in the batch that is being frozen.
    pub fn freeze(&mut self, counters: Counters) -> u64 {
        self.frozen = Some((std::mem::take(&mut self.active), self.applied, counters));
        self.applied
    }

    /// Follows a commit that has taken both batches.
    pub fn all_committed(&mut self) {
        (self.active, self.frozen, self.durable) = (Unlogged::default(), None, self.applied);
    }

    pub fn committed(&mut self, operations: u64) {
        (self.frozen, self.durable) = (None, self.durable.max(operations));
    }
}

/// The oldest changes that are in no record.
struct Piece {
    batch: u64,
    closes: bool,
    operations: u64,
    record: Option<BatchRecord>,
}

impl FsState {
    fn take_unlogged(&mut self) -> Piece {
        let (active, journaling) = (self.active_number(), &mut self.journaling);
        let closes = journaling.frozen.is_some();
        if !closes && self.active.changes.is_empty() {
            // The frozen batch's last record failed, and nothing has changed since.
            return Piece { batch: active - 1, closes, operations: 0, record: None };
        }
        let (unlogged, operations, counters) = match &mut journaling.frozen {
            Some((unlogged, operations, counters)) => (unlogged, *operations, *counters),
            None => (&mut journaling.active, journaling.applied, self.counters),
        };
        if let Some((record, operations)) = unlogged.whole.pop_front() {
            return Piece {
                batch: active - u64::from(closes),
                closes: false,
                operations,
                record: Some(record),
            };
        }
        let record = (!unlogged.overflowed).then(|| std::mem::take(unlogged).take_record(counters));
        journaling.frozen.take_if(|_| record.is_some());
        Piece { batch: active - u64::from(closes), closes, operations, record }
    }
}

impl Fs {
    /// Makes every change so far durable. Calls that overlap share their records.
    pub async fn sync(&self) -> Result<()> {
        let wanted = self.state.lock().journaling.applied;
        self.sync_through(wanted).await
    }

    /// The number of the last change that an application made, leaving out those that `caller` could
    /// make again.
    pub(crate) fn last_change(&self, caller: Option<CallerId>) -> u64 {
        self.state.lock().journaling.authorship.last_except(caller)
    }

    /// Like [`Fs::last_change`], of the changes to these inodes, and now and then to others.
    pub(crate) fn last_change_to(
        &self,
        inodes: impl Iterator<Item = InodeId>,
        caller: Option<CallerId>,
    ) -> u64 {
        let state = self.state.lock();
        let Journaling { authorship, by_inode, .. } = &state.journaling;
        let record = |id: InodeId| match state.catalog.live().inner(id) {
            Some(inner) if !id.is_in_snapshots() => by_inode.get(&(inner.0 % BUCKETS)),
            _ => Some(authorship),
        };
        inodes.filter_map(record).map(|record| record.last_except(caller)).max().unwrap_or(0)
    }

    /// Changes up to this number are durable.
    pub fn durable(&self) -> u64 {
        self.state.lock().journaling.durable
    }

    pub(crate) async fn sync_through(&self, wanted: u64) -> Result<()> {
        if self.durable() >= wanted {
            return Ok(());
        }
        let log = async {
            let _turn = self.logging.lock().await;
            loop {
                let piece = match &mut *self.state.lock() {
                    state if state.journaling.durable >= wanted => return Ok(()),
                    state => state.take_unlogged(),
                };
                let payload = piece.record.and_then(|record| self.encode_record(&record));
                if let Some(payload) = payload
                    && self.array.servers().log(piece.batch, payload.into(), piece.closes).await
                {
                    let journaling = &mut self.state.lock().journaling;
                    journaling.durable = journaling.durable.max(piece.operations);
                } else {
                    self.array.require_running()?;
                    require(!self.array.is_stopped_by_full_disks(), ArrayError::Full.into())?;
                    self.await_commits(piece.batch).await?;
                }
            }
        };
        self.array.with_io_timeout(log).await?
    }

    /// A record that a replay would refuse would keep the volume from being mounted. Without it
    /// the journal has a gap, so it takes no more.
    fn encode_record(&self, record: &BatchRecord) -> Option<Vec<u8>> {
        let payload = postcard::to_stdvec(record).ok().filter(|_| record.is_sound());
        if payload.is_none() {
            self.array.halt(Inconsistency("a record of the journal could not be replayed"));
            self.state.lock().journaling.has_gap = true;
        }
        payload.filter(|_| !self.state.lock().journaling.has_gap)
    }

    /// Puts what the last mount logged into the active batch.
    pub(crate) async fn replay(&self) -> Result<()> {
        let payloads = self.array.with_io_timeout(self.array.servers().unreplayed()).await?;
        let payloads = payloads.map_err(ArrayError::from)?;
        let mut state = self.state.lock();
        for payload in payloads {
            let BatchRecord { counters, changes } =
                BatchRecord::decode(&payload).ok_or(FsError::Damaged)?;
            state.counters = counters;
            changes.into_iter().for_each(|(key, change)| state.record(key, change));
        }
        if !state.active.changes.is_empty() {
            state.active.cost = Batch::default().cost_of(&state.active);
            state.commits.dirty_since = Some(tokio::time::Instant::now());
            state.journaling.applied += 1;
        }
        Ok(())
    }

    /// Commits what was replayed, and starts this mount's own journal.
    pub(in crate::fs) async fn close_old_journal(&self) -> Result<()> {
        match self.commit().await {
            Ok(()) => {
                // A batch that frees a snapshot may be frozen already, and be the next to commit.
                let start = async {
                    let _turn = self.committing.lock().await;
                    let first = self.state.lock().commits.done + 1;
                    self.array.start_journal(first).await
                };
                Ok(self.array.with_io_timeout(start).await??)
            }
            Err(error) if error.is_timeout() || error == ArrayError::Deposed.into() => Err(error),
            // Damage beyond parity must not keep people from the files that are left.
            Err(error) => {
                log::warn!(
                    "mounting without a journal, as the last one cannot be committed: {error}"
                );
                Ok(())
            }
        }
    }
}
