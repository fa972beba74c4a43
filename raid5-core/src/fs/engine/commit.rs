//! The task that commits batches, one at a time, while the next one fills.
//!
//! A batch is kept until its commit succeeds. So a failed `sync` loses nothing, and a later one
//! succeeds only once the same changes are durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::batch::{Batch, SnapshotOp};
use super::catalog::Catalog;
use super::compress::ChunkWrite;
use super::early::{EarlyWrites, SentPages};
use super::{Fs, FsState, Orphans};
use crate::array::{ArrayError, Loan, Txn};
use crate::format::Inconsistency;
use crate::fs::record::{
    Chunk, Compression, FsError, Key, KeyChange, Result, Superblock, SuperblockKeys,
};
use crate::safety::Bug;
use crate::tree::{LostNode, NodeRef, Tree, Value};

/// With the time that a commit takes, this keeps what a crash loses to about five seconds.
const MAX_AGE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);
const RETRY_RELEASE: Duration = Duration::from_secs(60);

/// Batches are numbered from 1, in the order they are committed.
#[derive(Default)]
pub struct Commits {
    pub done: u64,
    /// Someone is waiting for the batches up to this one.
    wanted: u64,
    /// The last batch with a deletion in it.
    pub freeing_until: u64,
    /// When the active batch got its first change.
    pub dirty_since: Option<Instant>,
    failures: u64,
    pub last_failure: Option<FsError>,
    pub deposed: bool,
    /// Of the frozen batch.
    pub compression: Option<Compression>,
    release_pause: Option<ReleasePause>,
}

/// Freeing a deleted snapshot has made a commit fail, and is left out for a while.
struct ReleasePause {
    until: Instant,
    cause: FsError,
}

impl Commits {
    fn release_pause(&self) -> Option<&ReleasePause> {
        self.release_pause.as_ref().filter(|pause| pause.until > Instant::now())
    }
}

impl FsState {
    /// Whether the next commit frees a part of a deleted snapshot.
    pub(super) fn is_releasing(&self) -> bool {
        !self.catalog.deleted.is_empty() && !self.closing && self.commits.release_pause().is_none()
    }

    /// The trees as last committed, with all else as of the active batch.
    pub(super) fn superblock(&self) -> Superblock {
        Superblock {
            tree: self.tree.clone(),
            counters: self.counters,
            catalog: self.catalog.head.clone(),
            own_keys: self.own_keys.clone(),
        }
    }

    pub(in crate::fs) fn active_number(&self) -> u64 {
        self.commits.done + u64::from(self.frozen.is_some()) + 1
    }
}

impl Fs {
    /// Puts every change so far into the tree, where `sync` may leave some in the journal.
    pub async fn commit(&self) -> Result<()> {
        self.array.with_io_timeout(self.commit_all()).await?
    }

    /// Has the changes so far committed without delay, and does not wait for that.
    pub(crate) fn commit_soon(&self) {
        self.state.update(|state| {
            let last = state.active_number() - u64::from(state.active.is_empty());
            state.commits.wanted = state.commits.wanted.max(last);
        });
    }

    /// About so many blocks, for a caller that writes them itself.
    pub(crate) async fn lend_stripes(&self, blocks: u32) -> Option<Loan> {
        let promised = self.state.lock().promised(self.array.space());
        self.array.spawn(self.array.clone().lend(blocks, promised)).await.ok()??.ok()?
    }

    /// Why a deleted snapshot is not being freed, if one is not.
    pub(in crate::fs) fn release_failure(&self) -> Option<FsError> {
        let state = self.state.lock();
        let pause = state.commits.release_pause().filter(|_| !state.catalog.deleted.is_empty());
        pause.map(|pause| pause.cause.clone())
    }

    /// Why changes cannot be committed, if they cannot.
    pub fn commit_failure(&self) -> Option<FsError> {
        let halted = self
            .array
            .require_running()
            .err()
            .filter(|error| *error != ArrayError::Salvage)
            .map(FsError::from);
        halted.or_else(|| self.state.lock().commits.last_failure.clone())
    }

    pub(super) async fn commit_all(&self) -> Result<()> {
        if self.array.is_salvage() {
            return Ok(());
        }
        let last = {
            let state = self.state.lock();
            state.active_number() - u64::from(state.active.is_empty())
        };
        self.await_commits(last).await
    }

    /// Waits until batch `number` is committed, or the next attempt to commit fails, or it is held up
    /// by full disks.
    pub(in crate::fs) async fn await_commits(&self, number: u64) -> Result<()> {
        let failures = self.state.update(|state| {
            state.commits.wanted = state.commits.wanted.max(number);
            state.commits.failures
        });
        let outcome = |FsState { commits, .. }: &mut FsState| match &commits.last_failure {
            _ if commits.done >= number => Some(Ok(())),
            _ if commits.deposed => Some(Err(ArrayError::Deposed.into())),
            Some(error) if commits.failures > failures => Some(Err(error.clone())),
            _ => None,
        };
        let mut outcome = std::pin::pin!(self.state.wait_until(outcome));
        loop {
            match timeout(RETRY, &mut outcome).await {
                Ok(outcome) => return outcome,
                Err(_) if self.array.is_stopped_by_full_disks() => {
                    return Err(ArrayError::Full.into());
                }
                Err(_) => {}
            }
        }
    }

    pub(super) async fn commit_for_ever(self: Arc<Self>) {
        let early = Mutex::default();
        tokio::select! {
            biased;
            () = self.array.servers().deposed() => {}
            () = async { loop { self.commit_next(&early).await } } => {}
            () = self.send_early_for_ever(&early) => {}
        }
        self.state.update(|state| state.commits.deposed = true);
    }

    async fn commit_next(&self, early: &Mutex<EarlyWrites>) {
        let due = |state: &mut FsState| {
            state.commits.dirty_since.or_else(|| state.is_releasing().then(Instant::now))
        };
        // Nothing announces the end of a pause in freeing, and an idle volume must go on with it.
        let pause = self.state.lock().commits.release_pause().map(|pause| pause.until);
        let since = match pause {
            Some(end) => match timeout_at(end, self.state.wait_until(due)).await {
                Ok(since) => since,
                Err(_) => return,
            },
            None => self.state.wait_until(due).await,
        };
        let pressing = |state: &mut FsState| {
            let is_wanted =
                state.commits.wanted > state.commits.done || state.active.snapshot_op.is_some();
            (is_wanted || state.is_full() || state.wants_stripes() || state.is_releasing())
                .then_some(())
        };
        tokio::select! { biased;
        _ = timeout_at(since + MAX_AGE, self.state.wait_until(pressing)) => {}
        () = self.array.servers().commit_needed() => {}
        }
        let mut turn = self.committing.lock().await;
        let (mut sent, batch, operations, base, mut relocations) = {
            let (mut early, mut state) = (early.lock(), self.state.lock());
            let batch = Arc::new(std::mem::take(&mut state.active));
            (state.frozen, state.commits.dirty_since) = (Some(batch.clone()), None);
            let counters = state.counters;
            state.commits.compression = state.compression;
            state.freeze_early();
            (
                std::mem::take(&mut *early),
                batch,
                state.journaling.freeze(counters),
                state.superblock(),
                std::mem::take(&mut state.relocations),
            )
        };
        let (next, catalog) = loop {
            let catalog = self.catalog();
            let release = self.state.lock().is_releasing();
            // A failure that they cause must not hold the batch up, so they get one attempt.
            let relocations = std::mem::take(&mut relocations);
            let (work, sent) = ((release, &relocations[..]), std::mem::take(&mut sent));
            let written =
                self.write_batch(&batch, (base.clone(), catalog), work, (sent, early)).await;
            if written.is_err() {
                self.hold_stripes(early, None);
            }
            match written.inspect_err(|_| self.nodes.keep_superseded()) {
                Err(_) if !relocations.is_empty() => continue,
                Ok(written) => break written,
                Err(error) => self.state.update(|FsState { commits, .. }| {
                    if release {
                        let until = Instant::now() + RETRY_RELEASE;
                        commits.release_pause = Some(ReleasePause { until, cause: error.clone() });
                    }
                    if commits.last_failure.replace(error.clone()).is_none() && !error.is_halt() {
                        log::error!("cannot commit, and will keep trying: {error}");
                    }
                    commits.failures += 1;
                }),
            }
            drop(turn);
            sleep(RETRY).await;
            turn = self.committing.lock().await;
            // It has been committed as its lost nodes were cut out.
            if self.state.lock().frozen.is_none() {
                return;
            }
        };
        self.state.update(|state| {
            if batch.snapshot_op.as_ref().is_some_and(SnapshotOp::replaces_live_tree) {
                // The snapshot has the orphans of its time, which nobody holds now.
                (state.counters, state.orphans) = (next.counters, Orphans::Unsought);
            }
            if state.catalog.shown.is_some() && catalog.shown.is_none() {
                // A replica could not free them.
                state.orphans = Orphans::Unsought;
            }
            if state.orphans == Orphans::WaitingForRoom
                && catalog.deleted.len() < state.catalog.deleted.len()
            {
                state.orphans = Orphans::Unsought;
            }
            (state.tree, state.catalog) = (next.tree, catalog);
            (state.frozen, state.commits.last_failure) = (None, None);
            state.commits.done += 1;
            state.journaling.committed(operations);
        });
        self.nodes.forget_superseded();
    }

    async fn write_batch(
        &self,
        batch: &Batch,
        (mut next, mut catalog): (Superblock, Arc<Catalog>),
        (release, relocations): (bool, &[NodeRef]),
        (sent, early): (EarlyWrites, &Mutex<EarlyWrites>),
    ) -> Result<(Superblock, Arc<Catalog>)> {
        if Bug::FailRelease.is_planted() && release && batch.is_empty() {
            return Err(FsError::NoSpace);
        }
        let mut txn = self.begin().await?;
        let (sent, _loan) = sent.redeem(&txn);
        if !relocations.is_empty() {
            catalog = self
                .write_relocations(&mut txn, &catalog, (relocations, &|entry| entry), &mut next)
                .await?;
        }
        if !batch.changes.keys().all(|key| SuperblockKeys::holds(key)) {
            next.tree =
                self.write_changes(&mut txn, (&batch.changes, sent), (&next.tree, &[])).await?;
        }
        let work = (batch.snapshot_op.as_ref(), release);
        let catalog = self.write_catalog(&mut txn, &catalog, work, &mut next).await?;
        self.set_stripes_aside(&mut txn, batch, early).await;
        txn.commit(self.encode_superblock(&next)?).await?;
        Ok((next, catalog))
    }

    pub(super) async fn begin(&self) -> Result<Txn<'_>> {
        self.array.require_running()?;
        let mut txn = self.array.begin().await;
        txn.hold_back(self.state.lock().promised(self.array.space()));
        Ok(txn)
    }

    pub(super) fn encode_superblock(&self, next: &Superblock) -> Result<Bytes> {
        let superblock = postcard::to_stdvec(next)?;
        if Superblock::decode(&superblock).is_err() {
            return Err(self
                .array
                .halt(Inconsistency("the superblock does not decode again"))
                .into());
        }
        Ok(superblock.into())
    }

    /// Also cuts the `lost` nodes out.
    pub(super) async fn write_changes(
        &self,
        txn: &mut Txn<'_>,
        (batch, sent): (&BTreeMap<Key, KeyChange>, SentPages),
        (base, lost): (&Tree, &[LostNode]),
    ) -> Result<Tree> {
        let mut chunks = Vec::new();
        for (key, change) in batch {
            let KeyChange::Chunk(delta) = change else { continue };
            let is_new = delta.replaces_all() || lost.iter().any(|lost| lost.held(key));
            let stored = if is_new { None } else { self.nodes.get(base, key).await? };
            chunks.push(ChunkWrite::new(Chunk::decode(stored)?, delta));
        }
        let mut places = self.store_pages(txn, &mut chunks, sent).await?.into_iter();
        let (mut chunks, mut changes) = (chunks.into_iter(), Vec::with_capacity(batch.len()));
        for (key, change) in batch.iter().filter(|(key, _)| !SuperblockKeys::holds(key)) {
            let value = match change {
                KeyChange::Put(bytes) => Some(Value { bytes: bytes.clone(), extents: Vec::new() }),
                KeyChange::Delete => None,
                KeyChange::Chunk(_) => {
                    let value = chunks.next().expect("one for each chunk").entry(&mut places);
                    if Chunk::decode(value.clone()).is_err() {
                        return Err(self
                            .array
                            .halt(Inconsistency("a chunk does not decode again"))
                            .into());
                    }
                    value
                }
            };
            changes.push((Bytes::copy_from_slice(key), value));
        }
        Ok(match lost {
            [] => self.nodes.merge(txn, base, &changes).await?,
            lost => self.nodes.merge_without(txn, base, changes, lost).await?,
        })
    }
}
