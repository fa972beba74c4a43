//! The task that commits layers, one at a time, while the next one fills.
//!
//! A layer is kept until its commit succeeds. So a failed `sync` loses nothing, and a later one
//! succeeds only once the same changes are durable.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout_at};

use super::batch::{Layer, Order};
use super::catalog::Catalog;
use super::{Fs, Orphans, State};
use crate::array::{ArrayError, Txn};
use crate::format::Extent;
use crate::fs::record::{Change, Chunk, FsError, Result, Roll, Superblock};
use crate::tree::{Tree, Value};

/// With the time that a commit takes, this keeps what a crash loses to about five seconds.
const MAX_AGE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);
const RETRY_RELEASE: Duration = Duration::from_secs(60);

/// Layers are numbered from 1, in the order they are committed.
#[derive(Default)]
pub struct Commits {
    pub done: u64,
    /// Someone is waiting for the layers up to this one.
    wanted: u64,
    /// The last layer with a deletion in it.
    pub freeing_until: u64,
    /// When the active layer got its first change.
    pub dirty_since: Option<Instant>,
    failures: u64,
    last_failure: Option<FsError>,
    pub deposed: bool,
    /// Freeing a deleted snapshot has made a commit fail, and is left out until then.
    no_release_until: Option<Instant>,
}

impl State {
    /// Whether the next commit frees a part of a deleted snapshot.
    pub(super) fn is_releasing(&self) -> bool {
        !self.catalog.deleted.is_empty()
            && !self.closing
            && self.commits.no_release_until.is_none_or(|time| time <= Instant::now())
    }

    pub(in crate::fs) fn active_number(&self) -> u64 {
        self.commits.done + u64::from(self.frozen.is_some()) + 1
    }
}

impl Fs {
    /// Puts every change so far into the tree, where `sync` may leave some in the journal.
    pub async fn commit(&self) -> Result<()> {
        self.array.patiently(self.commit_all()).await?
    }

    /// Why the last attempt to commit failed, if it did.
    pub fn commit_failure(&self) -> Option<FsError> {
        self.state.lock().commits.last_failure.clone()
    }

    pub(super) async fn commit_all(&self) -> Result<()> {
        let last = {
            let state = self.state.lock();
            state.active_number() - u64::from(state.active.is_empty())
        };
        self.await_commits(last).await
    }

    /// Waits until layer `number` is committed, or the next attempt to commit fails.
    pub(in crate::fs) async fn await_commits(&self, number: u64) -> Result<()> {
        let failures = self.state.update(|state| {
            state.commits.wanted = state.commits.wanted.max(number);
            state.commits.failures
        });
        let outcome = |State { commits, .. }: &mut State| match &commits.last_failure {
            _ if commits.done >= number => Some(Ok(())),
            _ if commits.deposed => Some(Err(ArrayError::Deposed.into())),
            Some(error) if commits.failures > failures => Some(Err(error.clone())),
            _ => None,
        };
        self.state.wait_until(outcome).await
    }

    pub(super) async fn commit_for_ever(self: Arc<Self>) {
        tokio::select! {
            biased;
            () = self.array.servers().deposed() => {}
            () = async { loop { self.commit_next().await } } => {}
        }
        self.state.update(|state| state.commits.deposed = true);
    }

    async fn commit_next(&self) {
        let due = |state: &mut State| {
            state.commits.dirty_since.or_else(|| state.is_releasing().then(Instant::now))
        };
        // Nothing announces the end of a pause in freeing, and an idle volume must go on with it.
        let pause = self.state.lock().commits.no_release_until.filter(|end| *end > Instant::now());
        let since = match pause {
            Some(end) => match timeout_at(end, self.state.wait_until(due)).await {
                Ok(since) => since,
                Err(_) => return,
            },
            None => self.state.wait_until(due).await,
        };
        let pressing = |state: &mut State| {
            let is_wanted =
                state.commits.wanted > state.commits.done || state.active.order.is_some();
            (is_wanted || state.is_ripe() || state.is_releasing()).then_some(())
        };
        tokio::select! { biased;
        _ = timeout_at(since + MAX_AGE, self.state.wait_until(pressing)) => {}
        () = self.array.servers().commit_needed() => {}
        }
        let (layer, operations, base, catalog) = {
            let mut state = self.state.lock();
            let layer = Arc::new(std::mem::take(&mut state.active));
            (state.frozen, state.commits.dirty_since) = (Some(layer.clone()), None);
            let counters = state.counters;
            (
                layer,
                state.journaling.freeze(counters),
                Superblock {
                    tree: state.tree.clone(),
                    counters,
                    catalog: state.catalog.head.clone(),
                    roll: state.roll.clone(),
                },
                state.catalog.clone(),
            )
        };
        let (next, catalog) = loop {
            let release = self.state.lock().is_releasing();
            match self.write_layer(&layer, base.clone(), &catalog, release).await {
                Ok(written) => break written,
                Err(error) => self.state.update(|State { commits, .. }| {
                    if release {
                        commits.no_release_until = Some(Instant::now() + RETRY_RELEASE);
                    }
                    if commits.last_failure.replace(error.clone()).is_none() {
                        log::error!("cannot commit, and will keep trying: {error}");
                    }
                    commits.failures += 1;
                }),
            }
            sleep(RETRY).await;
        };
        self.state.update(|state| {
            if matches!(layer.order, Some(Order::RollBack { .. })) {
                // The snapshot has the orphans of its time, which nobody holds now.
                (state.counters, state.orphans) = (next.counters, Orphans::Unsought);
            }
            if state.orphans == Orphans::Stranded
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

    async fn write_layer(
        &self,
        layer: &Layer,
        mut next: Superblock,
        catalog: &Arc<Catalog>,
        release: bool,
    ) -> Result<(Superblock, Arc<Catalog>)> {
        let mut txn = self.array.begin().await;
        if !layer.changes.keys().all(|key| Roll::holds(key)) {
            next.tree = self.write_changes(&mut txn, layer, &next.tree).await?;
        }
        let work = (layer.order.as_ref(), release);
        let catalog = self.write_catalog(&mut txn, catalog, work, &mut next).await?;
        txn.commit(postcard::to_stdvec(&next)?.into()).await?;
        Ok((next, catalog))
    }

    async fn write_changes(&self, txn: &mut Txn<'_>, layer: &Layer, base: &Tree) -> Result<Tree> {
        let mut pages = Vec::new();
        for change in layer.changes.values() {
            if let Change::Chunk(delta) = change {
                pages.extend(delta.pages().cloned());
            }
        }
        let mut places = txn.write(&pages).await?.into_iter().flat_map(Extent::blocks);
        let mut changes = Vec::with_capacity(layer.changes.len());
        for (key, change) in layer.changes.iter().filter(|(key, _)| !Roll::holds(key)) {
            let value = match change {
                Change::Put(bytes) => Some(Value { bytes: bytes.clone(), extents: Vec::new() }),
                Change::Delete => None,
                Change::Chunk(delta) if delta.replaces_all() => {
                    Chunk::default().with(delta, &mut places)
                }
                Change::Chunk(delta) => {
                    Chunk::decode(self.nodes.get(base, key).await?)?.with(delta, &mut places)
                }
            };
            changes.push((Bytes::copy_from_slice(key), value));
        }
        Ok(self.nodes.merge(txn, base, &changes).await?)
    }
}
