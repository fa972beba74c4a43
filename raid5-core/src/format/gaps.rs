//! What a server may lack: for each stretch of the array, every write from some stamp on.
//!
//! A member's `behind_since` is the oldest of these stamps. So a mount that lacks the details is safe, and
//! only checks more.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::address::VirtualBlock;
use crate::block::Stamp;

/// Beyond this, the narrowest stretch is joined to its neighbour.
const MAX_STRETCHES: usize = 16;
pub const WHOLE_ARRAY: Range<VirtualBlock> = VirtualBlock(0)..VirtualBlock(u64::MAX);

/// The start of each stretch, in order, with its stamp. Nothing is lacking before the first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gaps(Vec<(VirtualBlock, Option<Stamp>)>);

fn older(one: Option<Stamp>, other: Option<Stamp>) -> Option<Stamp> {
    one.into_iter().chain(other).min()
}

impl Gaps {
    pub fn everywhere(since: Option<Stamp>) -> Gaps {
        Gaps(Vec::from_iter(since.map(|since| (VirtualBlock(0), Some(since)))))
    }

    pub fn since(&self) -> Option<Stamp> {
        self.stretches().map(|(_, since)| since).min()
    }

    /// Those in which something may be lacking.
    pub fn stretches(&self) -> impl Iterator<Item = (Range<VirtualBlock>, Stamp)> {
        let ends = self.0.iter().skip(1).map(|(start, _)| *start).chain([WHOLE_ARRAY.end]);
        self.0.iter().zip(ends).filter_map(|((start, since), end)| Some((*start..end, (*since)?)))
    }

    pub fn mark(&mut self, blocks: Range<VirtualBlock>, since: Stamp) {
        self.change(blocks, |old| older(old, Some(since)));
    }

    pub fn clear(&mut self, blocks: Range<VirtualBlock>) {
        self.change(blocks, |_| None);
    }

    fn change(
        &mut self,
        blocks: Range<VirtualBlock>,
        change: impl Fn(Option<Stamp>) -> Option<Stamp>,
    ) {
        let at = |block: VirtualBlock| {
            self.0.iter().rfind(|(start, _)| *start <= block).and_then(|(_, since)| *since)
        };
        let mut starts = Vec::from_iter(
            self.0.iter().map(|(start, _)| *start).chain([blocks.start, blocks.end]),
        );
        starts.retain(|start| *start < WHOLE_ARRAY.end);
        starts.sort_unstable();
        let changed = |start: VirtualBlock| {
            (start, if blocks.contains(&start) { change(at(start)) } else { at(start) })
        };
        self.0 = starts.into_iter().map(changed).skip_while(|(_, since)| since.is_none()).collect();
        self.0.dedup_by_key(|(_, since)| *since);
        while self.0.len() > MAX_STRETCHES {
            let width = |index: &usize| self.0[index + 1].0.0 - self.0[*index].0.0;
            let index = (0..self.0.len() - 1).min_by_key(width).unwrap_or(0);
            let (_, next) = self.0.remove(index + 1);
            self.0[index].1 = older(self.0[index].1, next);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Epoch;

    #[test]
    fn nothing_that_is_lacking_is_ever_forgotten_and_few_stretches_are_exact() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in [MAX_STRETCHES - 1, 200].repeat(50) {
            let (mut gaps, mut model) = (Gaps::default(), vec![None; size]);
            for _ in 0..100 {
                let start = random.usize(..size);
                let (end, since) = (
                    size.min(start + random.usize(1..9)),
                    Stamp { epoch: Epoch(1), counter: random.u64(..9) },
                );
                let blocks = VirtualBlock(start as u64)..VirtualBlock(end as u64);
                if random.bool() {
                    gaps.mark(blocks, since);
                    model[start..end].iter_mut().for_each(|old| *old = older(*old, Some(since)));
                } else {
                    gaps.clear(blocks);
                    model[start..end].fill(None);
                }
                for (block, lacking) in (0..).map(VirtualBlock).zip(&model) {
                    let found = gaps
                        .stretches()
                        .find(|(blocks, _)| blocks.contains(&block))
                        .map(|(_, since)| since);
                    assert!(
                        older(found, *lacking) == found
                            && (size > MAX_STRETCHES || found == *lacking)
                    );
                }
                assert!(gaps.0.len() <= MAX_STRETCHES);
            }
            gaps.clear(WHOLE_ARRAY);
            assert_eq!(gaps, Gaps::default());
        }
    }
}
