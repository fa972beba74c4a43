//! A file's map, in chunks of 128 blocks. A chunk that is all hole has no entry.

mod delta;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::compression::{GROUP_BLOCKS, Record};
use super::error::{FsError, Result};
use crate::block::BLOCK_SIZE;
use crate::format::{Extent, VirtualBlock};
use crate::tree::Value;
pub use delta::{ChunkView, Delta};

pub const BLOCK: u64 = BLOCK_SIZE as u64;
pub const CHUNK_BLOCKS: u64 = 128;

/// One bit for each block of a chunk.
pub type Mask = u128;

/// A chunk as it is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Chunk {
    written: Mask,
    /// Promised by `fallocate`. They read as zeros.
    reserved: Mask,
    /// The written blocks that are in no record, in order.
    extents: Vec<Extent>,
    /// Each with the blocks that are read from it. The journal takes none.
    #[serde(skip)]
    records: Vec<(Mask, Arc<Record>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Slot {
    Zeros,
    Page(Bytes),
    Stored(Extent),
    /// With its bit in the group.
    Compressed(Arc<Record>, u8),
}

impl Slot {
    /// What tells a block on the servers from all other content.
    pub fn name(&self) -> Option<Extent> {
        match self {
            Slot::Zeros | Slot::Page(_) => None,
            Slot::Stored(block) => Some(*block),
            Slot::Compressed(record, bit) => Some(record.name_of(*bit)),
        }
    }

    /// What has to be read for it.
    pub fn extents(&self) -> &[Extent] {
        match self {
            Slot::Zeros | Slot::Page(_) => &[],
            Slot::Stored(block) => std::slice::from_ref(block),
            Slot::Compressed(record, _) => &record.extents,
        }
    }
}

/// The blocks of a chunk that could be in one record with `bit`.
pub fn group(bit: u8) -> Mask {
    Mask::from(u32::MAX) << (bit - bit % GROUP_BLOCKS)
}

/// Each of those, lowest first.
pub fn groups() -> impl Iterator<Item = Mask> {
    (0..CHUNK_BLOCKS as u8).step_by(GROUP_BLOCKS.into()).map(group)
}

/// Blocks of one group, as a record lists them.
pub fn within_group(blocks: Mask) -> u32 {
    groups().fold(0, |all, group| all | ((blocks & group) >> group.trailing_zeros()) as u32)
}

/// The blocks of chunk `index` that lie in `blocks` of its file.
pub fn mask(index: u64, blocks: &Range<u64>) -> Mask {
    let below = |block: u64| {
        let count = block.saturating_sub(index * CHUNK_BLOCKS).min(CHUNK_BLOCKS) as u32;
        Mask::MAX.checked_shl(count).map_or(Mask::MAX, |above| !above)
    };
    below(blocks.end) & !below(blocks.start)
}

/// The chunks that hold `blocks`.
pub fn indices(blocks: &Range<u64>) -> Range<u64> {
    if blocks.is_empty() {
        0..0
    } else {
        blocks.start / CHUNK_BLOCKS..blocks.end.div_ceil(CHUNK_BLOCKS)
    }
}

pub fn bits(mut mask: Mask) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as u8)?;
        mask &= mask - 1;
        Some(bit)
    })
}

impl Chunk {
    pub fn decode(value: Option<Value>) -> Result<Chunk> {
        let Some(Value { bytes, extents }) = value else { return Ok(Chunk::default()) };
        let ((written, reserved), rest) = postcard::take_from_bytes(&bytes)?;
        let mut chunk = Chunk { written, reserved, extents, records: Vec::new() };
        if !rest.is_empty() {
            chunk.take_records(rest).ok_or(FsError::Damaged)?;
        }
        Some(chunk).filter(Chunk::is_sound).ok_or(FsError::Damaged)
    }

    /// The extents of the records follow those of the plain blocks.
    fn take_records(&mut self, bytes: &[u8]) -> Option<()> {
        let stored: Vec<(u8, u32, Record)> = postcard::from_bytes(bytes).ok()?;
        let mut above = CHUNK_BLOCKS as u8 / GROUP_BLOCKS;
        for (group, shows, mut record) in stored.into_iter().rev() {
            let is_in_order = group < std::mem::replace(&mut above, group);
            (is_in_order && record.is_sound() && shows != 0 && shows & !record.holds == 0)
                .then_some(())?;
            let mut left = record.stored_blocks() as u32;
            while left > 0 {
                let extent = self.extents.pop()?;
                left = left.checked_sub(extent.len)?;
                record.extents.insert(0, extent);
            }
            self.records.insert(0, (Mask::from(shows) << (group * GROUP_BLOCKS), Arc::new(record)));
        }
        Some(())
    }

    fn encode(&self, masks: (Mask, Mask)) -> Value {
        let (mut bytes, mut extents) = (postcard::to_stdvec(&masks), self.extents.clone());
        if !self.records.is_empty() {
            let stored = self.records.iter().map(|(shows, record)| {
                extents.extend(&record.extents);
                (shows.trailing_zeros() as u8 / GROUP_BLOCKS, within_group(*shows), record)
            });
            bytes = postcard::to_stdvec(&(masks, Vec::from_iter(stored)));
        }
        Value { bytes: bytes.expect("masks are plain data").into(), extents }
    }

    fn is_sound(&self) -> bool {
        let blocks: u64 = self.extents.iter().map(|extent| u64::from(extent.len)).sum();
        blocks == u64::from(self.plain().count_ones())
            && self.written & self.reserved == 0
            && self.compressed() & !self.written == 0
    }

    /// Of blocks that are on the servers, in any order.
    fn of(blocks: impl Iterator<Item = (u8, Slot)>) -> Chunk {
        let (mut blocks, mut chunk) = (Vec::from_iter(blocks), Chunk::default());
        blocks.sort_unstable_by_key(|(bit, _)| *bit);
        blocks.into_iter().for_each(|(bit, slot)| chunk.append(bit, slot));
        chunk
    }

    fn append(&mut self, bit: u8, slot: Slot) {
        self.written |= 1 << bit;
        match (slot, self.records.last_mut()) {
            (Slot::Stored(block), _) => block.append_to(&mut self.extents),
            (Slot::Compressed(_, within), _) if within != bit % GROUP_BLOCKS => {
                unreachable!("a block of a record keeps its place in the group")
            }
            (Slot::Compressed(record, _), Some((shows, last)))
                if *last == record && *shows & group(bit) != 0 =>
            {
                *shows |= 1 << bit
            }
            (Slot::Compressed(record, _), _) => self.records.push((1 << bit, record)),
            (Slot::Zeros | Slot::Page(_), _) => unreachable!("it is on the servers"),
        }
    }

    /// The blocks that are read from records.
    pub(crate) fn compressed(&self) -> Mask {
        self.records.iter().fold(0, |all, (shows, _)| all | shows)
    }

    fn plain(&self) -> Mask {
        self.written & !self.compressed()
    }

    pub(crate) fn records(&self) -> &[(Mask, Arc<Record>)] {
        &self.records
    }

    /// The written blocks, and the reserved ones.
    pub(crate) fn masks(&self) -> (Mask, Mask) {
        (self.written, self.reserved)
    }

    /// The written blocks, each with its number in the chunk.
    pub(crate) fn slots(&self) -> impl Iterator<Item = (u8, Slot)> {
        let mut plain = self.extents.iter().flat_map(|extent| extent.blocks()).map(Slot::Stored);
        bits(self.written)
            .map_while(move |bit| Some((bit, self.in_record(bit).or_else(|| plain.next())?)))
    }

    fn in_record(&self, bit: u8) -> Option<Slot> {
        let (_, record) = self.records.iter().find(|(shows, _)| shows >> bit & 1 == 1)?;
        Some(Slot::Compressed(record.clone(), bit % GROUP_BLOCKS))
    }

    /// `None` unless it is written.
    pub(crate) fn slot(&self, bit: u8) -> Option<Slot> {
        let plain = self.plain();
        if plain >> bit & 1 == 0 {
            return self.in_record(bit);
        }
        let mut skip = (plain & ((1 << bit) - 1)).count_ones();
        self.extents.iter().find_map(|extent| {
            let found = (skip < extent.len).then(|| Slot::Stored(extent.slice(skip, 1)));
            skip = skip.saturating_sub(extent.len);
            found
        })
    }

    /// Each block of the array that it points to, with the first of its own that needs that.
    pub(crate) fn pointers(&self) -> impl Iterator<Item = (u8, Extent)> {
        let of_records = self.records.iter().flat_map(|(shows, record)| {
            let blocks = record.extents.iter().flat_map(|extent| extent.blocks());
            blocks.map(|block| (shows.trailing_zeros() as u8, block))
        });
        bits(self.plain())
            .zip(self.extents.iter().flat_map(|extent| extent.blocks()))
            .chain(of_records)
    }

    /// The entry with each block of the array at its new `place`.
    pub(crate) fn moved(&self, place: impl Fn(Extent) -> Extent) -> Value {
        let moved = |old: &[Extent]| {
            let mut new = Vec::new();
            old.iter()
                .flat_map(|extent| extent.blocks())
                .for_each(|block| place(block).append_to(&mut new));
            new
        };
        let record = |(shows, record): &(Mask, Arc<Record>)| {
            (*shows, Arc::new(Record { extents: moved(&record.extents), ..**record }))
        };
        let (extents, records) = (moved(&self.extents), self.records.iter().map(record).collect());
        Chunk { extents, records, ..*self }.encode(self.masks())
    }

    /// Whether it takes that block of the array to read `bit`.
    pub(crate) fn needs(&self, bit: u8, block: VirtualBlock) -> bool {
        let holds = |extent: &Extent| extent.blocks().any(|it| it.start == block);
        self.slot(bit).is_some_and(|slot| slot.extents().iter().any(holds))
    }
}
