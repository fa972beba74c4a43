//! Sends the data of the active batch before its commit begins, when it arrives fast.
//!
//! The batch keeps every page, so reads and the journal know nothing of this. The commit points to a block
//! that was sent early only if the batch still has that very page, and otherwise writes the page itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::batch::Batch;
use super::compress::are_compressible;
use super::{Fs, FsState};
use crate::array::{EarlyStripes, Loan, Txn};
use crate::format::Extent;
use crate::fs::record::{BLOCK, CHUNK_BLOCKS, Key, KeyChange, Result, keys};

/// Data that arrives more slowly waits for its commit, which lays each file's part out in one run.
const MIN_BYTES_A_SECOND: f64 = (8 << 20) as f64;
/// The steps in which a full batch is sent.
const STEPS: u64 = 48;
/// With so many steps waiting and no stripes for them, a commit is begun, which sets some aside.
const STEPS_FOR_COMMIT: u64 = 8;
/// No more than this share of the free space is set aside.
const FREE_SHARE: u64 = 16;

/// The chunks of the active batch that are unlikely to change again: whole ones, and small files.
#[derive(Default)]
pub struct ReadyChunks {
    /// It is judged when a write goes to another.
    last_written: Option<Key>,
    unsent: BTreeSet<Key>,
    bytes: u64,
    /// Each is sent early once at most.
    known: BTreeSet<Key>,
}

/// What has been sent of one batch.
#[derive(Default)]
pub struct EarlyWrites {
    stripes: Option<EarlyStripes>,
    /// The start of the next stripe.
    pending: Vec<Bytes>,
    sent: SentPages,
}

/// By the address of each page, which is kept so that no other gets that address.
#[derive(Default)]
pub struct SentPages(FxHashMap<usize, (Bytes, Extent)>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stripes {
    #[default]
    None,
    InHand,
    /// The commit in progress has taken them.
    Renewing,
    /// They were used up, or not to be had. Only a commit that comes in any case asks again.
    Exhausted,
}

impl FsState {
    fn step(&self) -> u64 {
        self.memory.batch() / STEPS
    }

    fn pages_of(&self, key: &Key) -> impl Iterator<Item = &Bytes> {
        self.active.changes.get(key).into_iter().flat_map(KeyChange::pages)
    }

    /// Follows each write to a chunk.
    pub(super) fn note_written(&mut self, key: &Key) {
        if self.ready.last_written.as_ref() == Some(key) {
            return;
        }
        let Some(last) = self.ready.last_written.replace(key.clone()) else { return };
        let pages = self.pages_of(&last).count() as u64;
        if (pages == CHUNK_BLOCKS || keys::number(&last) == 0)
            && self.ready.known.insert(last.clone())
        {
            self.ready.unsent.insert(last);
            self.ready.bytes += pages * BLOCK;
        }
    }

    fn has_ready(&self, steps: u64) -> bool {
        let is_fast = |since: tokio::time::Instant| {
            self.active.cost.memory as f64 >= since.elapsed().as_secs_f64() * MIN_BYTES_A_SECOND
        };
        self.ready.bytes >= steps * self.step() && self.commits.dirty_since.is_some_and(is_fast)
    }

    pub(super) fn can_send_early(&self) -> bool {
        self.stripes == Stripes::InHand && self.has_ready(1)
    }

    pub(super) fn wants_stripes(&self) -> bool {
        self.stripes == Stripes::None && self.has_ready(STEPS_FOR_COMMIT)
    }

    /// Takes up to a few steps, in the order of the files.
    fn take_ready(&mut self, pages: &mut Vec<Bytes>) {
        while (pages.len() as u64 * BLOCK) < 4 * self.step()
            && let Some(key) = self.ready.unsent.pop_first()
        {
            let count = self.pages_of(&key).count() as u64;
            // The commit makes records of such pages.
            if !(self.compresses() && are_compressible(self.pages_of(&key))) {
                pages.extend(self.pages_of(&key).cloned());
            }
            self.ready.bytes = self.ready.bytes.saturating_sub(count * BLOCK);
        }
        if self.ready.unsent.is_empty() {
            self.ready.bytes = 0;
        }
    }

    /// Follows the freezing of the active batch. Its commit sets stripes aside afresh.
    pub(super) fn freeze_early(&mut self) {
        self.ready = ReadyChunks::default();
        if self.stripes == Stripes::InHand {
            self.stripes = Stripes::Renewing;
        }
    }
}

impl EarlyWrites {
    /// Comes first in the batch's transaction. The loan is kept until that has ended.
    pub fn redeem(self, txn: &Txn<'_>) -> (SentPages, Option<Arc<Loan>>) {
        match self.stripes.and_then(|stripes| stripes.redeem(txn)) {
            Some(loan) => (self.sent, Some(loan)),
            None => Default::default(),
        }
    }
}

impl SentPages {
    pub fn has(&self, page: &Bytes) -> bool {
        self.0.contains_key(&page.as_ptr().addr())
    }

    /// The place of each page, once those that have none yet have been written.
    pub async fn place(mut self, txn: &mut Txn<'_>, pages: Vec<&Bytes>) -> Result<Vec<Extent>> {
        let (mut places, mut unsent) = (Vec::new(), Vec::new());
        for page in pages {
            let place = self.0.remove(&page.as_ptr().addr()).map(|(_, place)| place);
            unsent.extend(place.is_none().then(|| page.clone()));
            places.push(place);
        }
        let mut written = txn.write(&unsent).await?.into_iter().flat_map(Extent::blocks);
        Ok(places.into_iter().filter_map(|place| place.or_else(|| written.next())).collect())
    }
}

impl Fs {
    /// Runs in the task that commits, so that no batch is frozen in the middle of a step.
    pub(super) async fn send_early_for_ever(&self, early: &Mutex<EarlyWrites>) {
        loop {
            self.state.wait_until(|state| state.can_send_early().then_some(())).await;
            if self.array.servers().until_hungry().await.is_err() {
                return;
            }
            self.send_step(&mut early.lock());
            tokio::task::yield_now().await;
        }
    }

    fn send_step(&self, EarlyWrites { stripes, pending, sent }: &mut EarlyWrites) {
        match &mut *self.state.lock() {
            state if state.can_send_early() => state.take_ready(pending),
            _ => return,
        }
        let Some(places) = stripes.as_mut().and_then(|stripes| stripes.fill(pending)) else {
            pending.clear();
            self.state.lock().stripes = Stripes::Exhausted;
            return;
        };
        for (page, place) in pending.drain(..places.len()).zip(places) {
            sent.0.insert(page.as_ptr().addr(), (page, place));
        }
    }

    /// Comes last in the transaction of `batch`. Where there has been data, more may follow.
    pub(super) async fn set_stripes_aside(
        &self,
        txn: &mut Txn<'_>,
        batch: &Batch,
        early: &Mutex<EarlyWrites>,
    ) {
        let (most, written) = (self.array.memory().batch(), batch.pages().count() as u64 * BLOCK);
        let blocks = (most / BLOCK).min(txn.spare() / FREE_SHARE);
        if written == 0 && self.state.lock().stripes != Stripes::Renewing {
            return;
        }
        let mut stripes = None;
        if blocks * BLOCK >= most / STEPS {
            stripes = txn.set_aside(&self.array, blocks as u32, written >= most / STEPS * 4).await;
        }
        self.hold_stripes(early, stripes);
    }

    pub(super) fn hold_stripes(&self, early: &Mutex<EarlyWrites>, stripes: Option<EarlyStripes>) {
        let held = if stripes.is_some() { Stripes::InHand } else { Stripes::Exhausted };
        *early.lock() = EarlyWrites { stripes, ..EarlyWrites::default() };
        self.state.update(|state| state.stripes = held);
    }
}
