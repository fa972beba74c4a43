//! A file's map, in chunks of 128 blocks. A chunk that is all hole has no entry.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{FsError, Result};
use crate::block::BLOCK_SIZE;
use crate::format::Extent;
use crate::tree::Value;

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
    /// The written blocks, in order.
    extents: Vec<Extent>,
}

/// Changes to a chunk that are not committed yet. No block is in two of the four.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Delta {
    holes: Mask,
    reserved: Mask,
    pages: BTreeMap<u8, Bytes>,
    /// Blocks of other files, or of a loan. Most changes have none.
    shared: Option<Box<Chunk>>,
}

/// A stored chunk under the changes of each batch, oldest first.
pub struct ChunkView<'a> {
    pub stored: Chunk,
    pub deltas: Vec<&'a Delta>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Slot {
    Zeros,
    Page(Bytes),
    Stored(Extent),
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
        let (written, reserved): (Mask, Mask) = postcard::from_bytes(&bytes)?;
        Some(Chunk { written, reserved, extents }).filter(Chunk::is_sound).ok_or(FsError::Damaged)
    }

    fn is_sound(&self) -> bool {
        let blocks: u64 = self.extents.iter().map(|extent| u64::from(extent.len)).sum();
        blocks == u64::from(self.written.count_ones()) && self.written & self.reserved == 0
    }

    /// Of written blocks only, in any order.
    fn of(blocks: impl Iterator<Item = (u8, Extent)>) -> Chunk {
        let (mut blocks, mut chunk) = (Vec::from_iter(blocks), Chunk::default());
        blocks.sort_unstable_by_key(|(bit, _)| *bit);
        blocks.into_iter().for_each(|(bit, block)| chunk.append(bit, block));
        chunk
    }

    fn append(&mut self, bit: u8, block: Extent) {
        self.written |= 1 << bit;
        block.append_to(&mut self.extents);
    }

    /// The written blocks, and the reserved ones.
    pub(crate) fn masks(&self) -> (Mask, Mask) {
        (self.written, self.reserved)
    }

    /// The written blocks, each with its number in the chunk.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (u8, Extent)> {
        bits(self.written).zip(self.extents.iter().flat_map(|extent| extent.blocks()))
    }

    pub(crate) fn block(&self, bit: u8) -> Option<Extent> {
        let mut skip = (self.written >> bit & 1 == 1)
            .then(|| (self.written & ((1 << bit) - 1)).count_ones())?;
        self.extents.iter().find_map(|extent| {
            let found = (skip < extent.len).then(|| extent.slice(skip, 1));
            skip = skip.saturating_sub(extent.len);
            found
        })
    }

    /// The entry after `delta`, whose pages were written to the next of `places`.
    pub(crate) fn with(
        &self,
        delta: &Delta,
        places: &mut impl Iterator<Item = Extent>,
    ) -> Option<Value> {
        let touched = delta.touched();
        let kept = self.blocks().filter(|(bit, _)| touched >> bit & 1 == 0);
        let placed = delta.pages.keys().copied().zip(places);
        let Chunk { extents, .. } = Chunk::of(kept.chain(placed).chain(delta.shared_blocks()));
        let masks = delta.over((self.written, self.reserved));
        let bytes = postcard::to_stdvec(&masks).expect("masks are plain data").into();
        (masks != (0, 0)).then_some(Value { bytes, extents })
    }
}

impl Delta {
    pub fn holes(holes: Mask) -> Delta {
        Delta { holes, ..Delta::default() }
    }

    pub fn reserving(reserved: Mask) -> Delta {
        Delta { reserved, ..Delta::default() }
    }

    pub fn writing(pages: BTreeMap<u8, Bytes>) -> Delta {
        Delta { pages, ..Delta::default() }
    }

    /// Sets a block that lies after all that it has.
    pub fn append(&mut self, bit: u8, slot: Slot) {
        match slot {
            Slot::Zeros => self.holes |= 1 << bit,
            // Copied, or it would keep its write's whole buffer in memory.
            Slot::Page(page) => _ = self.pages.insert(bit, Bytes::copy_from_slice(&page)),
            Slot::Stored(block) => self.shared.get_or_insert_default().append(bit, block),
        }
    }

    fn shared_blocks(&self) -> impl Iterator<Item = (u8, Extent)> {
        self.shared.iter().flat_map(|shared| shared.blocks())
    }

    fn shared(&self) -> Mask {
        self.shared.as_ref().map_or(0, |shared| shared.written)
    }

    /// What its pointers to shared blocks take.
    pub fn pointer_bytes(&self) -> u64 {
        self.shared.as_ref().map_or(0, |shared| size_of_val(&shared.extents[..]) as u64)
    }

    pub fn pages(&self) -> impl ExactSizeIterator<Item = &Bytes> {
        self.pages.values()
    }

    pub fn is_sound(&self) -> bool {
        let whole =
            |(bit, page): (&u8, &Bytes)| u64::from(*bit) < CHUNK_BLOCKS && page.len() == BLOCK_SIZE;
        self.pages.iter().all(whole)
            && self.shared.as_ref().is_none_or(|shared| shared.is_sound())
            && self.shared() & self.paged() == 0
            && self.holes & self.reserved == 0
            && (self.holes | self.reserved) & self.written() == 0
    }

    pub fn written(&self) -> Mask {
        self.paged() | self.shared()
    }

    pub fn paged(&self) -> Mask {
        self.pages.keys().fold(0, |mask, bit| mask | 1 << bit)
    }

    fn touched(&self) -> Mask {
        self.holes | self.reserved | self.written()
    }

    /// Whether nothing of the stored chunk is left under it.
    pub fn replaces_all(&self) -> bool {
        self.touched() == Mask::MAX
    }

    /// The written and the reserved blocks after this change.
    fn over(&self, (written, reserved): (Mask, Mask)) -> (Mask, Mask) {
        let touched = self.touched();
        (written & !touched | self.written(), reserved & !touched | self.reserved)
    }

    pub fn absorb(&mut self, later: Delta) {
        let (touched, cleared) = (later.touched(), later.holes | later.reserved | later.shared());
        self.holes = self.holes & !touched | later.holes;
        self.reserved = self.reserved & !touched | later.reserved;
        if cleared != 0 {
            self.pages.retain(|bit, _| cleared >> bit & 1 == 0);
        }
        if self.shared() & touched != 0 || later.shared.is_some() {
            let kept = self.shared_blocks().filter(|(bit, _)| touched >> bit & 1 == 0);
            self.shared = Some(Box::new(Chunk::of(kept.chain(later.shared_blocks()))));
        }
        self.pages.extend(later.pages);
    }
}

impl ChunkView<'_> {
    /// The written blocks, and the reserved ones.
    pub fn masks(&self) -> (Mask, Mask) {
        self.deltas
            .iter()
            .fold((self.stored.written, self.stored.reserved), |masks, delta| delta.over(masks))
    }

    pub fn slot(&self, bit: u8) -> Slot {
        for delta in self.deltas.iter().rev() {
            if let Some(page) = delta.pages.get(&bit) {
                return Slot::Page(page.clone());
            }
            if let Some(block) = delta.shared.as_ref().and_then(|shared| shared.block(bit)) {
                return Slot::Stored(block);
            }
            if (delta.holes | delta.reserved) >> bit & 1 == 1 {
                return Slot::Zeros;
            }
        }
        self.stored.block(bit).map_or(Slot::Zeros, Slot::Stored)
    }
}
