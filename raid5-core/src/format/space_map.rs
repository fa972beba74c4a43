//! Which blocks of a zone are live, and how many owners each has.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bitmap(Vec<u64>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpaceMap {
    pub live: Bitmap,
    /// Runs of blocks with several owners, by their first: the end, and the owners beyond one.
    /// Neighbours with the same count are one run.
    shares: BTreeMap<u32, (u32, u32)>,
    /// The stripes that the layout counts as unallocated.
    pub unallocated: Bitmap,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    live: Bytes,
    /// Runs of shared blocks: the gap since the last run, the length, the further owners.
    shares: Vec<(u32, u32, u32)>,
    unallocated: Bytes,
}

impl Bitmap {
    pub fn get(&self, bit: u32) -> bool {
        self.0.get(bit as usize / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }

    pub fn set(&mut self, bit: u32, value: bool) {
        let index = bit as usize / 64;
        if self.0.len() <= index {
            self.0.resize(index + 1, 0);
        }
        self.0[index] = self.0[index] & !(1 << (bit % 64)) | u64::from(value) << (bit % 64);
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub fn add_all(&mut self, other: &Bitmap) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }

    /// The bits of one stripe of `k` data blocks, lowest column first.
    pub fn row(&self, row: u32, k: u32) -> u32 {
        let word = |index: usize| u128::from(self.0.get(index).copied().unwrap_or(0));
        let (index, shift) = ((row * k) as usize / 64, row * k % 64);
        ((word(index + 1) << 64 | word(index)) >> shift) as u32 & ((1 << k) - 1)
    }

    /// One past the highest bit that is set.
    pub fn end(&self) -> u32 {
        let last = self.0.iter().rposition(|word| *word != 0);
        last.map_or(0, |last| (last as u32 + 1) * 64 - self.0[last].leading_zeros())
    }

    /// Lowest bit first, without the zeros at the end.
    fn encode(&self) -> Bytes {
        let bytes = self.0.iter().flat_map(|word| word.to_le_bytes());
        bytes.take(self.end().div_ceil(8) as usize).collect()
    }

    fn decode(bytes: &[u8], most_bits: u32) -> Option<Bitmap> {
        let word =
            |bytes: &[u8]| bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let fits = bytes.len() <= most_bits.div_ceil(8) as usize;
        fits.then(|| Bitmap(bytes.chunks(8).map(word).collect()))
    }
}

impl SpaceMap {
    /// A map in which `blocks` blocks have more owners than can ever give them up.
    pub fn all_taken(blocks: u32) -> SpaceMap {
        let mut map = SpaceMap::default();
        map.set_run(0..blocks, 1 << 24);
        map
    }

    pub fn owners(&self, offset: u32) -> u32 {
        let run = self.shares.range(..=offset).next_back().filter(|(_, (end, _))| offset < *end);
        u32::from(self.live.get(offset)) + run.map_or(0, |(_, (_, further))| *further)
    }

    /// The first blocks of `blocks` that have the same number of owners, and that number.
    pub fn run(&self, Range { start, end }: Range<u32>) -> (Range<u32>, u32) {
        match self.shares.range(..=start).next_back() {
            Some((_, &(last, further))) if start < last => (start..end.min(last), further + 1),
            _ => {
                let end = self.shares.range(start..end).next().map_or(end, |(next, _)| *next);
                let live = self.live.get(start);
                let end = (start..end).find(|offset| self.live.get(*offset) != live).unwrap_or(end);
                (start..end, live.into())
            }
        }
    }

    pub fn set_run(&mut self, blocks: Range<u32>, owners: u32) {
        let Range { mut start, mut end } = blocks;
        blocks.clone().for_each(|offset| self.live.set(offset, owners > 0));
        let (further, mut remnants) = (owners.saturating_sub(1), Vec::new());
        while let Some((&first, &(last, count))) = self.shares.range(..=blocks.end).next_back()
            && last >= blocks.start
        {
            self.shares.remove(&first);
            if count == further {
                (start, end) = (start.min(first), end.max(last));
            } else {
                remnants.extend([(first, (blocks.start, count)), (blocks.end, (last, count))]);
            }
        }
        let runs = remnants.into_iter().chain([(start, (end, further))]);
        self.shares.extend(runs.filter(|(start, (end, further))| start < end && *further > 0));
    }

    pub fn encode(&self) -> Vec<u8> {
        let (mut shares, mut end) = (Vec::new(), 0);
        for (&first, &(last, count)) in &self.shares {
            shares.push((first - end, last - first, count));
            end = last;
        }
        let stored =
            Stored { live: self.live.encode(), shares, unallocated: self.unallocated.encode() };
        postcard::to_stdvec(&stored).expect("a map is plain data")
    }

    /// Decodes the map of a zone of `blocks` blocks.
    pub fn decode(bytes: &[u8], blocks: u32) -> Option<SpaceMap> {
        let stored: Stored = postcard::from_bytes(bytes).ok()?;
        let (live, unallocated) =
            (Bitmap::decode(&stored.live, blocks)?, Bitmap::decode(&stored.unallocated, blocks)?);
        let (mut shares, mut end) = (BTreeMap::new(), 0u32);
        for (gap, length, count) in stored.shares {
            let start = end.checked_add(gap)?;
            end = start.checked_add(length)?;
            if length == 0
                || count == 0
                || count == u32::MAX
                || !(start..end).all(|offset| live.get(offset))
            {
                return None;
            }
            shares.insert(start, (end, count));
        }
        Some(SpaceMap { live, shares, unallocated })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn map_keeps_every_count_through_its_encoding() {
        let mut random = fastrand::Rng::with_seed(1);
        let owners: Vec<u32> = (0..1000).map(|_| [0, 1, 1, 2, 2, 900][random.usize(..6)]).collect();
        let mut map = SpaceMap::default();
        (0..).zip(&owners).for_each(|(offset, &count)| map.set_run(offset..offset + 1, count));
        let map = SpaceMap::decode(&map.encode(), 1000).unwrap();
        assert_eq!((0..1000).map(|offset| map.owners(offset)).collect::<Vec<_>>(), owners);
        for (row, owners) in (0..).zip(owners.chunks(7)) {
            let bits = owners.iter().rev().fold(0, |bits, &count| bits << 1 | u32::from(count > 0));
            assert_eq!(map.live.row(row, 7), bits);
        }
        assert!(SpaceMap::decode(&map.encode(), 900).is_none());
    }

    #[test]
    fn runs_are_split_and_joined() {
        let (mut random, mut map) = (fastrand::Rng::with_seed(1), SpaceMap::default());
        let mut owners = [0; 60];
        for _ in 0..2000 {
            let (start, count) = (random.u32(..50), random.u32(..4));
            let end = start + random.u32(1..=10);
            map.set_run(start..end, count);
            owners[start as usize..end as usize].fill(count);
            let mut start = 0;
            for same in owners.chunk_by(|a, b| a == b) {
                let end = start + same.len() as u32;
                assert_eq!(map.run(start..60), (start..end, same[0]));
                start = end;
            }
        }
    }
}
