//! Stores the pages of a commit, and those that compress as records.
//!
//! Admission has charged each page in full, and a record never takes more than its pages would.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::early::SentPages;
use super::{Fs, FsState, Op};
use crate::array::Txn;
use crate::block::BLOCK_SIZE;
use crate::format::Extent;
use crate::fs::record::{
    BLOCK, Chunk, Compression, Delta, GROUP_BLOCKS, InodeId, KeyChange, Mask, Record, Result, Slot,
    Table, chunk, looks_compressible,
};
use crate::tree::Value;

/// A shorter record starts where the last has ended, and a longer one in a block of its own.
const SHARES_BLOCKS_BELOW: usize = 4 * BLOCK_SIZE;
/// Groups that are written again get no more than this share of the free space.
const REWRITE_SHARE: u64 = 16;
const READS_IN_FLIGHT: usize = 16;
/// What a thread is given at once.
const GROUPS_PER_JOB: usize = 32;

/// A chunk that a commit changes.
pub struct ChunkWrite<'a> {
    stored: Chunk,
    delta: Cow<'a, Delta>,
    /// The groups that are written again as a whole.
    rewritten: Mask,
    records: Vec<(Mask, Arc<Record>)>,
}

/// Records, end to end.
#[derive(Default)]
struct Packing {
    blocks: Vec<Bytes>,
    last: Vec<u8>,
}

impl Packing {
    /// Returns the number of its first block, and where it starts in that.
    fn add(&mut self, mut record: &[u8]) -> (usize, u16) {
        if record.len() >= SHARES_BLOCKS_BELOW {
            self.close_block();
        }
        let start = (self.blocks.len(), self.last.len() as u16);
        while let Some(part) = record
            .split_off(..record.len().min(BLOCK_SIZE - self.last.len()))
            .filter(|it| !it.is_empty())
        {
            self.last.reserve_exact(BLOCK_SIZE - self.last.len());
            self.last.extend_from_slice(part);
            if self.last.len() == BLOCK_SIZE {
                self.close_block();
            }
        }
        start
    }

    fn close_block(&mut self) {
        if !self.last.is_empty() {
            self.last.resize(BLOCK_SIZE, 0);
            self.blocks.push(std::mem::take(&mut self.last).into());
        }
    }
}

pub fn are_compressible<'a>(pages: impl Iterator<Item = &'a Bytes>) -> bool {
    looks_compressible(Vec::from_iter(pages.map(|page| &page[..])).into_iter())
}

impl<'a> ChunkWrite<'a> {
    pub fn new(stored: Chunk, delta: &'a Delta) -> ChunkWrite<'a> {
        ChunkWrite { stored, delta: Cow::Borrowed(delta), rewritten: 0, records: Vec::new() }
    }

    fn written(&self) -> Mask {
        self.delta.over(self.stored.masks()).0
    }

    /// The stored blocks of a group that the change leaves.
    fn kept(&self, group: Mask) -> Mask {
        self.stored.masks().0 & !self.delta.touched() & group
    }

    /// Whether half of the group's record is dead now, or a file that grows has just filled the group.
    fn is_worth_rewriting(&self, group: Mask, compresses: bool) -> bool {
        let (kept, last) = (self.kept(group), group & !(group >> 1));
        let is_spent = |(shows, record): &(Mask, Arc<Record>)| {
            let left = shows & kept;
            left != 0 && left != *shows && 2 * left.count_ones() <= record.holds.count_ones()
        };
        let is_filled = || {
            self.written() & group == group
                && last & self.delta.paged() & !self.delta.in_place() & !self.stored.masks().0 != 0
                && are_compressible(self.delta.pages_in(group))
        };
        kept != 0
            && self.delta.shared() & group == 0
            && (self.stored.records().iter().any(is_spent) || (compresses && is_filled()))
    }

    /// The pages of a group, if they are all of it and may become a record.
    fn candidate(&self, group: Mask, sent: &SentPages) -> Option<Vec<Bytes>> {
        let (paged, pages) = (self.delta.paged() & group, || self.delta.pages_in(group));
        let is_free = self.delta.in_place() & group & !self.rewritten == 0;
        (paged != 0
            && paged == self.written() & group
            && is_free
            && !pages().any(|page| sent.has(page))
            && are_compressible(pages()))
        .then(|| pages().cloned().collect())
    }

    fn plain_pages(&self, compressed: Mask) -> impl Iterator<Item = &Bytes> {
        self.delta.pages_in(self.delta.paged() & !compressed)
    }

    /// The chunk's new entry. Its plain pages were written to the next of `places`.
    pub fn entry(&self, places: &mut impl Iterator<Item = Extent>) -> Option<Value> {
        let place = |bit: u8| match self.records.iter().find(|(blocks, _)| blocks >> bit & 1 == 1) {
            Some((_, record)) => Some(Slot::Compressed(record.clone(), bit % GROUP_BLOCKS)),
            None => places.next().map(Slot::Stored),
        };
        self.stored.with(&self.delta, &mut chunk::bits(self.delta.paged()).map_while(place))
    }
}

/// Each group of so many chunks, with the index of its chunk.
fn groups_of(chunks: usize) -> impl Iterator<Item = (usize, Mask)> {
    (0..chunks).flat_map(|index| chunk::groups().map(move |group| (index, group)))
}

/// On other threads, unless the runtime has only one: the simulator must repeat itself.
async fn compress_all(compression: Compression, groups: Vec<Vec<Bytes>>) -> Vec<Option<Vec<u8>>> {
    let compress = move |groups: &[Vec<Bytes>]| {
        Vec::from_iter(groups.iter().map(|it| compression.compress(it)))
    };
    if groups.is_empty() || Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return compress(&groups);
    }
    let jobs = Vec::from_iter(groups.chunks(GROUPS_PER_JOB).map(<[_]>::to_vec));
    let run = async |job: Vec<Vec<Bytes>>| {
        let plain = vec![None; job.len()];
        tokio::task::spawn_blocking(move || compress(&job)).await.unwrap_or(plain)
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    stream::iter(Vec::from_iter(jobs.into_iter().map(run))).buffered(threads).concat().await
}

impl FsState {
    pub(super) fn compresses(&self) -> bool {
        self.compression.is_some()
    }
}

impl Op<'_> {
    /// Whether the commit in progress may free blocks of this `stored` chunk that the file still has, by
    /// writing them again. A later batch must not point to those.
    pub fn may_be_rewritten(&self, file: InodeId, index: u64, stored: &Chunk) -> bool {
        let change = self
            .state
            .frozen
            .as_ref()
            .and_then(|it| it.changes.get(&Table::Chunk.numbered(file, index)));
        self.is_live()
            && matches!(change, Some(KeyChange::Chunk(_)))
            && stored.masks().0 != 0
            && (self.state.commits.compression.is_some() || stored.compressed() != 0)
    }
}

impl Fs {
    /// For what is written from now on. The volume must have the feature.
    pub fn set_compression(&self, compression: Option<Compression>) {
        self.state.lock().compression = compression;
    }

    pub(crate) fn compresses(&self) -> bool {
        self.state.lock().compresses()
    }

    /// Writes the pages of `chunks`, and returns the places of those that stay plain.
    pub(super) async fn store_pages(
        &self,
        txn: &mut Txn<'_>,
        chunks: &mut [ChunkWrite<'_>],
        sent: SentPages,
    ) -> Result<Vec<Extent>> {
        let compression = self.state.lock().commits.compression;
        self.read_for_rewrites(txn, chunks, compression.is_some()).await;
        let (mut packing, mut packed, mut in_records) =
            (Packing::default(), Vec::new(), vec![0; chunks.len()]);
        if let Some(compression) = compression {
            let groups = groups_of(chunks.len());
            let candidate = |(index, group): (usize, Mask)| {
                let chunk = &chunks[index];
                Some(((index, chunk.delta.paged() & group), chunk.candidate(group, &sent)?))
            };
            let (places, pages): (Vec<_>, Vec<_>) = groups.filter_map(candidate).unzip();
            for ((index, blocks), stored) in
                places.into_iter().zip(compress_all(compression, pages).await)
            {
                let Some(stored) = stored else { continue };
                let ((first, skip), length) = (packing.add(&stored), stored.len() as u32);
                let record = Record {
                    compression,
                    holds: chunk::within_group(blocks),
                    skip,
                    length,
                    extents: Vec::new(),
                };
                in_records[index] |= blocks;
                packed.push((index, blocks, first, record));
            }
            packing.close_block();
        }
        let plain = chunks
            .iter()
            .zip(in_records)
            .flat_map(|(chunk, compressed)| chunk.plain_pages(compressed));
        let mut places = sent.place(txn, plain.chain(&packing.blocks).collect()).await?;
        let of_records = places.split_off(places.len() - packing.blocks.len());
        for (index, blocks, first, mut record) in packed {
            let own = &of_records[first..][..record.stored_blocks()];
            own.iter().for_each(|block| block.append_to(&mut record.extents));
            chunks[index].records.push((blocks, Arc::new(record)));
        }
        Ok(places)
    }

    /// Makes pages of the rest of each group that is worth it. One that cannot be read stays as it is.
    async fn read_for_rewrites(
        &self,
        txn: &mut Txn<'_>,
        chunks: &mut [ChunkWrite<'_>],
        compresses: bool,
    ) {
        let groups = groups_of(chunks.len());
        let mut due = Vec::from_iter(
            groups.filter(|(index, group)| chunks[*index].is_worth_rewriting(*group, compresses)),
        );
        if due.is_empty() || !self.array.has_room_to_spare() {
            return;
        }
        let blocks = (txn.spare() / REWRITE_SHARE).min(self.array.memory().batch() / 4 / BLOCK);
        due.truncate((blocks / u64::from(GROUP_BLOCKS)) as usize);
        let read = |(index, group): &(usize, Mask)| {
            let chunk = &chunks[*index];
            let slots = Vec::from_iter(
                chunk::bits(chunk.kept(*group)).filter_map(|bit| chunk.stored.slot(bit)),
            );
            async move {
                let stored = self.array.read_if_available(&super::extents_of(&slots)).await?;
                self.contents(&slots, stored).ok()
            }
        };
        let found: Vec<_> = stream::iter(Vec::from_iter(due.iter().map(read)))
            .buffered(READS_IN_FLIGHT)
            .collect()
            .await;
        for ((index, group), pages) in due.into_iter().zip(found) {
            let (chunk, Some(pages)) = (&mut chunks[index], pages) else { continue };
            txn.hold_back(pages.len() as u64);
            let rest = Delta::writing(chunk::bits(chunk.kept(group)).zip(pages).collect());
            chunk.delta.to_mut().absorb(rest);
            chunk.rewritten |= group;
        }
    }
}
