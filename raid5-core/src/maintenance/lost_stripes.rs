//! Where the stripes lie that have more damage than parity covers.

use std::ops::Range;

use crate::format::{Extent, Row, VirtualBlock};

const MAX_RANGES: usize = 100_000;
const MAX_LOGGED: u64 = 20;

/// To stay within a bound it may take in sound stripes, but it never leaves a lost one out.
#[derive(Clone, Debug, Default)]
pub struct LostStripes {
    pub count: u64,
    /// In order, and apart from each other.
    blocks: Vec<Range<VirtualBlock>>,
}

pub fn blocks_of(row: &Row) -> Range<VirtualBlock> {
    row.first_block()..row.block(row.k())
}

impl LostStripes {
    pub fn add(&mut self, row: &Row) {
        if self.count < MAX_LOGGED {
            log::error!(
                "the stripe of block {} has more damage than parity covers",
                row.first_block()
            );
        }
        self.add_blocks(blocks_of(row));
    }

    pub fn add_blocks(&mut self, new: Range<VirtualBlock>) {
        self.count += 1;
        let first = self.blocks.partition_point(|old| old.end < new.start);
        let end = self.blocks.partition_point(|old| old.start <= new.end).max(first);
        let join = |all: Range<VirtualBlock>, old: &Range<_>| {
            all.start.min(old.start)..all.end.max(old.end)
        };
        let joined = self.blocks[first..end].iter().fold(new, join);
        self.blocks.splice(first..end, [joined]);
        if self.blocks.len() > MAX_RANGES {
            self.blocks = self.ranges(MAX_RANGES / 2);
        }
    }

    /// At most `limit` ranges that cover all the stripes. The nearest neighbours are joined first.
    pub fn ranges(&self, limit: usize) -> Vec<Range<VirtualBlock>> {
        let gap = |index: &usize| {
            self.blocks[*index].start.0.saturating_sub(self.blocks[index - 1].end.0)
        };
        let mut breaks = Vec::from_iter(1..self.blocks.len());
        breaks.sort_by_key(|index| std::cmp::Reverse(gap(index)));
        breaks.truncate(limit.saturating_sub(1));
        breaks.extend([0, self.blocks.len()]);
        breaks.sort_unstable();
        breaks.dedup();
        breaks
            .windows(2)
            .map(|ends| self.blocks[ends[0]].start..self.blocks[ends[1] - 1].end)
            .collect()
    }

    /// Every range, as exactly as it is known.
    pub fn all_ranges(&self) -> &[Range<VirtualBlock>] {
        &self.blocks
    }

    pub fn covers(&self, blocks: &Range<VirtualBlock>) -> bool {
        let next = self.blocks.partition_point(|lost| lost.end < blocks.end);
        self.blocks.get(next).is_some_and(|lost| lost.start <= blocks.start)
    }

    /// Whether any block of `extent` is in one of them.
    pub fn touch(&self, extent: Extent) -> bool {
        self.meets(extent.start..extent.slice(extent.len, 0).start)
    }

    pub fn meets(&self, blocks: Range<VirtualBlock>) -> bool {
        let next = self.blocks.partition_point(|lost| lost.end <= blocks.start);
        self.blocks.get(next).is_some_and(|lost| lost.start < blocks.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fewer_ranges_still_cover_every_stripe() {
        let mut lost = LostStripes::default();
        let found = |lost: &LostStripes, limit| {
            Vec::from_iter(lost.ranges(limit).into_iter().map(|range| (range.start.0, range.end.0)))
        };
        assert_eq!(found(&lost, 4), []);
        for (start, end) in [(50, 53), (0, 3), (9, 12), (3, 6), (50, 53), (20, 23)] {
            lost.add_blocks(VirtualBlock(start)..VirtualBlock(end));
        }
        assert_eq!(found(&lost, 9), [(0, 6), (9, 12), (20, 23), (50, 53)]);
        assert_eq!(found(&lost, 3), [(0, 12), (20, 23), (50, 53)]);
        assert_eq!(found(&lost, 1), [(0, 53)]);
    }
}
