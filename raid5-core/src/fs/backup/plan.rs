//! Turns the differences of two snapshots into the records of a stream. It reads no file's blocks.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::error::Result;
use super::reading::{Differences, Pair};
use super::sharing::{KnownBlocks, Source};
use super::stream::{ChunkChange, Record, Share};
use crate::format::Extent;
use crate::fs::engine::Fs;
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, Chunk, FilePlace, Gaps, Inode, Key, Slot, Snapshot, Table, keys,
};
use crate::tree::Difference;

/// What the entries of a file take, for an estimate.
const BYTES_PER_INODE: u64 = 96;

/// A record, with the blocks that are to follow it.
pub type Planned = (Record, Vec<Slot>);

pub struct Planner {
    /// The ranges of keys in turn, each with whether its chunks go whole.
    parts: VecDeque<(Differences, bool)>,
    known: KnownBlocks,
}

fn place_of(key: &[u8]) -> FilePlace {
    (keys::inode(key), keys::number(key))
}

/// The written blocks, each with its bit and its name.
fn named(chunk: &Chunk) -> impl Iterator<Item = (u8, Slot, Extent)> {
    chunk.slots().filter_map(|(bit, slot)| slot.name().map(|name| (bit, slot, name)))
}

/// Leaves out what has a meaning only on the volume that wrote it.
fn portable(inode: &[u8]) -> Result<Bytes> {
    let mut inode = Inode::decode(inode)?;
    (inode.era, inode.next_child, inode.extras.project) = (0, 0, None);
    Ok(postcard::to_stdvec(&inode.stored()).expect("records are plain data").into())
}

impl Planner {
    pub fn new(fs: &Fs, pair: Pair, whole: &Gaps) -> Planner {
        let (mut parts, mut from) = (VecDeque::new(), Key::new());
        let key = |(file, index): &FilePlace| Table::Chunk.numbered(*file, *index);
        for range in whole.ranges() {
            let range = key(range.start())..keys::after(&key(range.end()));
            let before = std::mem::replace(&mut from, range.end.clone())..range.start.clone();
            parts.extend([
                (Differences::new(pair, before), false),
                (Differences::new(pair, range).with_equal(), true),
            ]);
        }
        parts.push_back((Differences::new(pair, from..keys::EVERYTHING.end.to_vec()), false));
        let known = KnownBlocks::within(fs.array().memory().streams() / 2);
        Planner { parts, known }
    }

    pub async fn next(&mut self, fs: &Fs) -> Result<Option<Planned>> {
        while let Some((differences, is_whole)) = self.parts.front_mut() {
            let is_whole = *is_whole;
            match differences.next(fs).await? {
                Some(difference) => {
                    if let Some(planned) = self.plan(difference, is_whole)? {
                        return Ok(Some(planned));
                    }
                }
                None => _ = self.parts.pop_front(),
            }
        }
        Ok(None)
    }

    fn plan(
        &mut self,
        Difference { key, old, new }: Difference,
        is_whole: bool,
    ) -> Result<Option<Planned>> {
        let record = match (Table::of_key(&key), new) {
            (_, None) => Record::Delete(key),
            (Some(Table::Chunk), new) => {
                let chunks = (Chunk::decode(old)?, Chunk::decode(new)?);
                return Ok(Some(self.plan_chunk(place_of(&key), chunks, is_whole)));
            }
            (Some(Table::Inode), Some(new)) => {
                let new = portable(&new.bytes)?;
                if old.map(|old| portable(&old.bytes)).transpose()?.is_some_and(|old| old == new) {
                    return Ok(None);
                }
                Record::Put(key, new)
            }
            (_, Some(new)) => Record::Put(key, new.bytes),
        };
        Ok(Some((record, Vec::new())))
    }

    /// Until the blocks have been read, `unread` has those of `written` that are as in the base.
    fn plan_chunk(
        &mut self,
        chunk: FilePlace,
        (old, new): (Chunk, Chunk),
        is_whole: bool,
    ) -> Planned {
        let ((was_written, was_reserved), (written, reserved)) = (old.masks(), new.masks());
        let holes = (was_written | was_reserved) & !(written | reserved);
        let mut change =
            ChunkChange { holes, reserved: reserved & !was_reserved, ..ChunkChange::of(chunk) };
        let mut slots = Vec::new();
        for (bit, slot, block) in named(&new) {
            if old.slot(bit).as_ref() == Some(&slot) {
                if is_whole {
                    (change.written, change.unread) =
                        (change.written | 1 << bit, change.unread | 1 << bit);
                    slots.push(slot);
                }
                continue;
            }
            let Some(Source { is_of_base, place }) = self.known.find(block.start) else {
                let place = (chunk.0, chunk.1 * CHUNK_BLOCKS + u64::from(bit));
                self.known.add(block.start, Source { is_of_base: false, place });
                change.written |= 1 << bit;
                slots.push(slot);
                continue;
            };
            let goes_on = |last: &&mut Share| {
                (last.first + last.count, last.is_of_base) == (bit, is_of_base)
                    && (last.source.0, last.source.1 + u64::from(last.count)) == place
            };
            match change.shares.last_mut().filter(goes_on) {
                Some(last) => last.count += 1,
                None => {
                    change.shares.push(Share { first: bit, count: 1, is_of_base, source: place })
                }
            }
        }
        (Record::Chunk(change), slots)
    }

    /// Goes through an incremental stream on paper, and returns about how long it is. Blocks that are older
    /// than the base may be copies of its files, and are sought there if that costs less than sending them.
    pub async fn survey(
        &mut self,
        fs: &Fs,
        base: &Arc<Snapshot>,
        new: u64,
        whole: &Gaps,
    ) -> Result<u64> {
        let mut trial = Planner::new(fs, (Some(base.label.serial), new), whole);
        let taken = base.tree.0.first().map(|root| root.birth);
        let (mut bytes, mut old_bytes) = (0, 0);
        while let Some((record, slots)) = trial.next(fs).await? {
            bytes += postcard::to_stdvec(&record).map_or(0, |bytes| bytes.len() as u64) + 16;
            for extent in slots.iter().filter_map(Slot::name) {
                bytes += u64::from(extent.len) * BLOCK;
                old_bytes +=
                    if Some(extent.birth) < taken { u64::from(extent.len) * BLOCK } else { 0 };
            }
        }
        if old_bytes < base.counters.inodes.saturating_mul(BYTES_PER_INODE) {
            return Ok(bytes);
        }
        let mut chunks = Differences::new((None, base.label.serial), Table::Chunk.whole());
        while let Some(Difference { key, new, .. }) = chunks.next(fs).await? {
            let chunk = place_of(&key);
            let is_wanted = new
                .iter()
                .flat_map(|value| &value.extents)
                .any(|extent| trial.known.touches(*extent));
            let new = Chunk::decode(new)?;
            if !(is_wanted || new.compressed() != 0) || whole.contains(chunk) {
                continue;
            }
            for (bit, _, block) in named(&new) {
                if trial.known.find(block.start).is_some() && self.known.find(block.start).is_none()
                {
                    let place = (chunk.0, chunk.1 * CHUNK_BLOCKS + u64::from(bit));
                    self.known.add(block.start, Source { is_of_base: true, place });
                    bytes = bytes.saturating_sub(BLOCK);
                }
            }
        }
        Ok(bytes)
    }
}
