//! Closes the gaps within stripes, by moving the blocks of sparse zones into the free space of others.
//!
//! A pass goes through the chunks of all trees at once, in the order of their keys. A block moves only in a
//! commit that changes every pointer to it. So what snapshots and copies share stays shared, wherever a crash falls.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::array::{Evacuation, RoomRequest};
use crate::format::Extent;
use crate::fs::engine::Fs;
use crate::fs::record::{BLOCK, FsError, Result, Slot, Table, keys, require};
use crate::maintenance::Progress;
use crate::tree::{Entry, Node, NodeRef};

/// Changes wait while so many blocks are written.
const BLOCKS_PER_STEP: u64 = 1024;
const LEAVES_PER_STEP: usize = 16;
/// A block stays if its pointers are in more chunks, or in more leaves than one search gives.
const MAX_KEYS: usize = 8192;
/// What it takes to remember that a chunk points to a block.
const POINTER_BYTES: u64 = 160;
const NODES_PER_STEP: u64 = 64;
/// Passes end when one closes less than this share of the gaps.
const LEAST_GAIN: u64 = 32;
const BUSY_REST: Duration = Duration::from_secs(1);
/// After a pass that has made no room, for so many times as long as it took.
const REST_FACTOR: u32 = 20;

struct Pass<'a> {
    fs: &'a Fs,
    evacuation: Evacuation<'a>,
    /// The blocks that have owners which the pass has not come to, each with the chunks that it has.
    waiting: FxHashMap<Extent, BTreeSet<Bytes>>,
    pointers: u64,
    /// It waits for streams to end. A move may find other room meanwhile.
    is_patient: bool,
}

/// The next blocks to move, in the order of their files.
#[derive(Default)]
struct Step {
    blocks: Vec<Extent>,
    holders: FxHashMap<Extent, BTreeSet<Bytes>>,
    next: Option<Bytes>,
}

fn chunks(leaf: &Node) -> impl Iterator<Item = Entry> {
    (0..leaf.count())
        .map(|index| leaf.entry(index))
        .filter(|it| Table::of_key(&it.key) == Some(Table::Chunk))
}

impl Pass<'_> {
    /// `go_on` is told how many blocks are left.
    async fn run(&mut self, go_on: &(impl Fn(u64) -> bool + Sync)) -> Result<()> {
        let (fs, mut from) = (self.fs, Some(Bytes::from(Table::Chunk.whole().start)));
        let is_on = |pass: &Pass| pass.evacuation.is_on() && go_on(pass.evacuation.left());
        while let Some(key) = from.clone().filter(|_| is_on(self)) {
            // A snapshot that is being freed still points to blocks, and its tree cannot be changed.
            if !fs.catalog().deleted.is_empty() {
                fs.settle().await?;
                fs.release_failure().map_or(Ok(()), Err)?;
            }
            let step = self.plan(key).await?;
            match self.take(&step).await {
                Err(FsError::Busy) if let Some(error) = fs.commit_failure() => return Err(error),
                Err(FsError::Busy) if self.is_patient => sleep(BUSY_REST).await,
                taken => from = taken.map(|()| step.next)?,
            }
        }
        let (mut after, is_due) =
            (None, |node: &[Extent]| node.iter().any(|it| self.evacuation.covers(it)));
        while is_on(self) {
            let limit = (fs.array().space().free / 64).clamp(1, NODES_PER_STEP) as usize;
            let (nodes, _) =
                fs.nodes().find_nodes(&fs.trees(), after.as_ref(), limit, is_due).await;
            let Some(last) = nodes.last().cloned() else { break };
            fs.relocate(nodes).await?;
            after = Some(last);
        }
        Ok(())
    }

    /// Reads beside commits, so what it finds is only a guess.
    async fn plan(&self, from: Bytes) -> Result<Step> {
        let (fs, range) = (self.fs, from..Bytes::from(Table::Chunk.whole().end));
        let leaves =
            fs.nodes().leaves(&fs.trees(), std::slice::from_ref(&range), LEAVES_PER_STEP).await?;
        let is_due = |entry: &Entry| {
            entry.key >= range.start
                && leaves.end.as_ref().is_none_or(|end| entry.key < end)
                && entry.value.extents.iter().any(|it| self.evacuation.covers(it))
        };
        let mut entries =
            Vec::from_iter(leaves.found.iter().flat_map(|(_, leaf)| chunks(leaf)).filter(is_due));
        entries.sort_by(|one, other| one.key.cmp(&other.key));
        let most = BLOCKS_PER_STEP
            .min(fs.array().space().free / 8)
            .min(fs.array().memory().batch() / 2 / BLOCK);
        let mut step = Step { next: leaves.end.clone(), ..Step::default() };
        for versions in entries.chunk_by(|one, other| one.key == other.key) {
            let key = Bytes::copy_from_slice(&versions[0].key);
            if step.blocks.len() as u64 >= most.max(1) {
                return Ok(Step { next: Some(key), ..step });
            }
            let extents = versions
                .iter()
                .flat_map(|it| &it.value.extents)
                .filter(|it| self.evacuation.covers(it));
            for block in extents.flat_map(|extent| extent.blocks()) {
                // A chunk may have a version in each of thousands of snapshots.
                if step.blocks.len() as u64 >= 4 * BLOCKS_PER_STEP {
                    break;
                }
                let earlier = || self.waiting.get(&block).cloned().unwrap_or_default();
                step.blocks.extend((!step.holders.contains_key(&block)).then_some(block));
                step.holders.entry(block).or_insert_with(earlier).insert(key.clone());
            }
        }
        Ok(step)
    }

    async fn take(&mut self, step: &Step) -> Result<()> {
        let fs = self.fs;
        require(fs.may_change_places().is_some(), FsError::Busy)?;
        // Before changes are stopped, as a pointer's content never changes.
        let (ready, _) = self.owned(step).await?;
        let mut contents = self.read(&ready).await?;
        let mut moved = BTreeSet::new();
        if !contents.is_empty() {
            let (_places, start) = (fs.may_change_places().ok_or(FsError::Busy)?, Instant::now());
            let operating = fs.begin_operating().await?;
            require(fs.catalog().deleted.is_empty(), FsError::Busy)?;
            let (ready, leaves) = self.owned(step).await?;
            let blocks =
                Vec::from_iter(ready.into_iter().filter_map(|block| contents.remove_entry(&block)));
            moved.extend(blocks.iter().map(|(block, _)| *block));
            let has_any = |leaf: &Node| {
                chunks(leaf)
                    .flat_map(|it| it.value.extents)
                    .flat_map(Extent::blocks)
                    .any(|it| moved.contains(&it))
            };
            let leaves = Vec::from_iter(
                leaves.into_iter().filter(|(_, leaf)| has_any(leaf)).map(|(name, _)| name),
            );
            match blocks.is_empty() {
                true => drop(operating),
                false => operating.move_blocks(blocks, &leaves).await?,
            }
            drop(_places);
            // Applications get at least half of the time.
            sleep(start.elapsed()).await;
        }
        for (block, holders) in &step.holders {
            self.pointers -= self.waiting.remove(block).map_or(0, |earlier| earlier.len() as u64);
            let fits = (self.pointers + holders.len() as u64) * POINTER_BYTES
                <= fs.array().memory().streams();
            if !moved.contains(block) && fits {
                self.pointers += holders.len() as u64;
                self.waiting.insert(*block, holders.clone());
            }
        }
        Ok(())
    }

    /// Those of the blocks whose every pointer is in the leaves of their known chunks, and those leaves.
    async fn owned(&self, step: &Step) -> Result<(Vec<Extent>, Vec<(NodeRef, Arc<Node>)>)> {
        let (fs, keys) = (self.fs, BTreeSet::from_iter(step.holders.values().flatten()));
        let only = |key: &Bytes| -> Range<Bytes> { key.clone()..keys::after(key).into() };
        let ranges = Vec::from_iter(keys.into_iter().take(MAX_KEYS).map(only));
        let leaves = fs.nodes().leaves(&fs.trees(), &ranges, usize::MAX).await?.found;
        let (mut counts, mut ready) = (FxHashMap::<Extent, u32>::default(), Vec::new());
        let extents =
            leaves.iter().flat_map(|(_, leaf)| chunks(leaf)).flat_map(|it| it.value.extents);
        for block in extents.filter(|it| self.evacuation.covers(it)).flat_map(Extent::blocks) {
            if step.holders.contains_key(&block) {
                *counts.entry(block).or_default() += 1;
            }
        }
        for block in &step.blocks {
            if let Some(count) = counts.get(block)
                && fs.array().blocks_owned_by(block.start, 1, *count).await? == 1
            {
                ready.push(*block);
            }
        }
        Ok((ready, leaves))
    }

    /// Leaves out those that are lost, or have been freed.
    async fn read(&self, blocks: &[Extent]) -> Result<FxHashMap<Extent, Bytes>> {
        let slots = blocks.iter().copied().map(Slot::Stored).collect();
        let found = blocks.iter().zip(self.fs.read_what_is_left(slots).await?);
        Ok(found.filter_map(|(block, content)| Some((*block, content?))).collect())
    }
}

impl Fs {
    /// Must not be cancelled, unless the array stops. `go_on` gets how far it has come.
    async fn compact_once(
        &self,
        for_a_move: bool,
        go_on: impl Fn(Progress) -> bool + Sync,
    ) -> Result<()> {
        let _turn = self.compacting_turn().await;
        self.array().require_running()?;
        // The snapshots that are not listed have pointers too.
        require(!self.is_catalog_damaged(), FsError::Damaged)?;
        self.settle().await?;
        let Some(evacuation) = self.array().begin_evacuation(for_a_move) else { return Ok(()) };
        let total = evacuation.left();
        let mut pass = Pass {
            fs: self,
            evacuation,
            waiting: FxHashMap::default(),
            pointers: 0,
            is_patient: !for_a_move,
        };
        pass.run(&|left| go_on(Progress { done: total.saturating_sub(left), total })).await
    }

    /// Makes passes for as long as they gain much, and returns the bytes of the gaps that it has closed.
    /// Must not be cancelled, unless the array stops.
    pub async fn compact(&self, show: impl Fn(Progress) + Sync) -> Result<u64> {
        self.settle().await?;
        let start = self.array().gaps();
        loop {
            let before = self.array().gaps();
            self.compact_once(false, |progress| (show(progress), true).1).await?;
            let now = self.array().gaps();
            if now + before / LEAST_GAIN >= before {
                return Ok(start.saturating_sub(now) * BLOCK);
            }
        }
    }

    pub(super) async fn make_room_on_request(
        self: Arc<Self>,
        mut requests: mpsc::Receiver<RoomRequest>,
    ) {
        let mut rest_until = Instant::now();
        while let Some(request) = requests.recv().await {
            let (before, start) = (self.array().blocks_to_move(), Instant::now());
            let passed = match start >= rest_until {
                true => self.compact_once(true, |_| !request.is_closed()).await,
                false => Ok(()),
            };
            passed.unwrap_or_else(|error| log::debug!("the compaction has to wait: {error}"));
            let has_helped = self.array().blocks_to_move() < before;
            if !has_helped && !request.is_closed() {
                rest_until = rest_until.max(Instant::now() + start.elapsed() * REST_FACTOR);
            }
            let _ = request.send(has_helped);
        }
    }
}
