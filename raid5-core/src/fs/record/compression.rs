//! Records: up to 32 neighbouring blocks of a file, stored compressed.

use std::cell::RefCell;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::BLOCK_SIZE;
use crate::format::{Extent, VirtualBlock};

/// A record's blocks lie in one aligned group of so many.
pub const GROUP_BLOCKS: u8 = 32;
/// With more, a chunk whose records are all but overwritten could outgrow an entry of the tree.
const MAX_STORED_BLOCKS: usize = 24;
const ZSTD_LEVEL: i32 = 3;
/// A sample has so many bytes, in pieces of so many.
const SAMPLE_BYTES: usize = 2048;
const PIECE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Compression {
    Lz4,
    Zstd,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub compression: Compression,
    /// The blocks of its group that it has, as bits.
    pub holds: u32,
    /// Where it starts in its first block, which it may share with other records.
    pub skip: u16,
    pub length: u32,
    /// They are stored with those of the chunk.
    #[serde(skip)]
    pub extents: Vec<Extent>,
}

thread_local! {
    /// Setting zstd up costs more than a small record does.
    static ZSTD_IN: RefCell<zstd::zstd_safe::CCtx<'static>> = RefCell::default();
    static ZSTD_OUT: RefCell<zstd::zstd_safe::DCtx<'static>> = RefCell::default();
}

/// Whether a sample of the blocks is less even than random bytes are. It spares media files the attempt.
pub fn looks_compressible<'a>(blocks: impl ExactSizeIterator<Item = &'a [u8]>) -> bool {
    const PIECES: usize = BLOCK_SIZE / PIECE;
    let (each, mut counts) = ((SAMPLE_BYTES / PIECE / blocks.len().max(1)).max(1), [0u32; 256]);
    // From all over the blocks, and from the same places in four of them, so that one that repeats shows too.
    let sample = blocks.enumerate().flat_map(|(index, block)| {
        let starts =
            (0..each).map(move |piece| (piece * PIECES / each + index / 4 * 23) % PIECES * PIECE);
        starts.flat_map(|start| block.get(start..start + PIECE).unwrap_or_default())
    });
    sample.for_each(|byte| counts[usize::from(*byte)] += 1);
    let pairs = |count: u64| count * count.saturating_sub(1);
    let equal: u64 = counts.iter().map(|count| pairs((*count).into())).sum();
    equal * 256 > pairs(counts.iter().map(|count| u64::from(*count)).sum()) / 4 * 5
}

impl Compression {
    /// `None` unless that saves an eighth, and leaves what fits a record wherever in a block it starts.
    pub(crate) fn compress(self, pages: &[Bytes]) -> Option<Vec<u8>> {
        let plain = pages.concat();
        let most = (plain.len() / 8 * 7).min((MAX_STORED_BLOCKS - 1) * BLOCK_SIZE);
        let stored = match self {
            Compression::Lz4 => lz4_flex::block::compress(&plain),
            Compression::Zstd => {
                let mut stored = Vec::with_capacity(zstd::zstd_safe::compress_bound(plain.len()));
                ZSTD_IN
                    .with_borrow_mut(|zstd| zstd.compress(&mut stored, &plain, ZSTD_LEVEL))
                    .ok()?;
                stored
            }
        };
        // The buffer was made for the worst case.
        (stored.len() <= most).then(|| stored[..].to_vec())
    }
}

impl Record {
    pub fn stored_blocks(&self) -> usize {
        (usize::from(self.skip) + self.length as usize).div_ceil(BLOCK_SIZE)
    }

    pub(super) fn is_sound(&self) -> bool {
        usize::from(self.skip) < BLOCK_SIZE
            && self.length > 0
            && self.stored_blocks() <= MAX_STORED_BLOCKS
    }

    /// Names one of its blocks as a pointer names a plain one: no other content ever has this name. The
    /// address lies outside the array.
    pub fn name_of(&self, bit: u8) -> Extent {
        let (first, within) =
            (self.extents[0], u64::from(self.skip) << 5 | u64::from(bit % GROUP_BLOCKS));
        Extent {
            start: VirtualBlock(1 << 62 | (first.start.0 % (1 << 44)) << 17 | within),
            len: 1,
            ..first
        }
    }

    /// Its blocks with their bits in the group, from its `stored` ones. `None` if those make no sense.
    pub fn decompress(
        &self,
        stored: &[Bytes],
    ) -> Option<impl Iterator<Item = (u8, Bytes)> + use<>> {
        let stored = stored.concat();
        let stored = stored.get(self.skip.into()..)?.get(..self.length as usize)?;
        let mut plain = vec![0; self.holds.count_ones() as usize * BLOCK_SIZE];
        let length = match self.compression {
            Compression::Lz4 => lz4_flex::block::decompress_into(stored, &mut plain).ok()?,
            Compression::Zstd => {
                ZSTD_OUT.with_borrow_mut(|zstd| zstd.decompress(&mut plain[..], stored)).ok()?
            }
        };
        let (mut plain, holds) = (Bytes::from(plain), self.holds);
        let bits = (0..GROUP_BLOCKS).filter(move |bit| holds >> bit & 1 == 1);
        (length == plain.len()).then(|| bits.map(move |bit| (bit, plain.split_to(BLOCK_SIZE))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of bytes that take `values` values.
    fn pages(random: &mut fastrand::Rng, count: usize, values: u16) -> Vec<Bytes> {
        (0..count).map(|_| (0..BLOCK_SIZE).map(|_| random.u16(..values) as u8).collect()).collect()
    }

    #[test]
    fn sample_tells_random_bytes_from_others() {
        let (mut random, looks) = (fastrand::Rng::with_seed(1), |pages: &[Bytes]| {
            looks_compressible(pages.iter().map(|it| &it[..]))
        });
        for count in [1, 2, 7, 32, 128] {
            assert!(!looks(&pages(&mut random, count, 256)));
            assert!(looks(&pages(&mut random, count, 64)));
            for start in (0..3500).step_by(250) {
                let padded =
                    |page: Bytes| [&page[..start], &[0; 500], &page[start + 500..]].concat().into();
                assert!(looks(&Vec::from_iter(
                    pages(&mut random, count, 256).into_iter().map(padded)
                )));
            }
        }
        assert!(looks(&vec![pages(&mut random, 1, 256).remove(0); 32]));
    }

    #[test]
    fn record_gives_its_blocks_back_and_damage_never_gives_too_few() {
        let mut random = fastrand::Rng::with_seed(2);
        for compression in [Compression::Lz4, Compression::Zstd] {
            assert_eq!(compression.compress(&pages(&mut random, 32, 256)), None);
            let plain = pages(&mut random, 3, 2);
            let stored = [&[9; 100][..], &compression.compress(&plain).unwrap()].concat();
            let length = stored.len() as u32 - 100;
            let record = Record {
                compression,
                holds: 1 << 31 | 0b101,
                skip: 100,
                length,
                extents: Vec::new(),
            };
            let read = |record: &Record, stored: &[u8]| {
                record.decompress(&[stored.to_vec().into()]).map(Vec::from_iter)
            };
            assert_eq!(read(&record, &stored), Some([0, 2, 31].into_iter().zip(plain).collect()));
            for holds in [0b11, 0b1111] {
                assert_eq!(read(&Record { holds, ..record.clone() }, &stored), None);
            }
            assert_eq!(read(&record, &stored[..stored.len() - 1]), None);
            for _ in 0..500 {
                let mut damaged = stored.clone();
                damaged[random.usize(100..stored.len())] = random.u8(..);
                assert!(read(&record, &damaged).is_none_or(|blocks| blocks.len() == 3));
            }
        }
    }
}
