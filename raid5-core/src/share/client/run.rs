//! Joins writes that follow each other in a file, so that their whole blocks can be placed. No I/O.

use bytes::Bytes;

use crate::block::BLOCK_SIZE;
use crate::fs::{Applied, InodeId};
use crate::share::wire::PlacedWrite;

pub struct Run {
    inode: InodeId,
    /// Of the first write, with the sequence number and the time of the last.
    applied: Applied,
    end: u64,
    /// The bytes before the first whole block, and those after the last.
    head: Vec<u8>,
    blocks: u32,
    tail: Vec<u8>,
}

impl Run {
    /// It is still empty. A write's outcome is its offset.
    pub fn new(inode: InodeId, applied: Applied) -> Run {
        Run { inode, applied, end: applied.outcome, head: Vec::new(), blocks: 0, tail: Vec::new() }
    }

    pub fn is_continued_at(&self, inode: InodeId, offset: u64) -> bool {
        (self.inode, self.end) == (inode, offset)
    }

    /// The bytes that wait for the rest of their block.
    pub fn kept(&self) -> usize {
        self.tail.len()
    }

    /// Adds a write, and gives the blocks that are complete with it.
    pub fn extend(&mut self, applied: Applied, mut data: Bytes) -> [Bytes; 2] {
        (self.applied.sequence, self.applied.time) = (applied.sequence, applied.time);
        let to_boundary = (self.end.next_multiple_of(BLOCK_SIZE as u64) - self.end) as usize;
        self.end += data.len() as u64;
        let first = data.split_to(to_boundary.min(data.len()));
        let mut joined = Bytes::new();
        if self.tail.is_empty() {
            self.head.extend_from_slice(&first);
        } else {
            self.tail.extend_from_slice(&first);
            if self.tail.len() == BLOCK_SIZE {
                joined = std::mem::take(&mut self.tail).into();
            }
        }
        let whole = data.split_to(data.len() / BLOCK_SIZE * BLOCK_SIZE);
        self.tail.extend_from_slice(&data);
        self.blocks += ((joined.len() + whole.len()) / BLOCK_SIZE) as u32;
        [joined, whole]
    }

    pub fn finish(self) -> PlacedWrite {
        let Run { inode, applied, head, blocks, tail, .. } = self;
        PlacedWrite { inode, applied, head: head.into(), blocks, tail: tail.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Time;

    #[test]
    fn head_blocks_and_tail_are_the_writes_however_those_are_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let size = |random: &mut fastrand::Rng| match random.u8(..3) {
            0 => random.usize(1..3) * BLOCK_SIZE,
            1 => random.usize(1..100),
            _ => random.usize(1..3 * BLOCK_SIZE),
        };
        for _ in 0..2000 {
            let outcome = size(&mut random) as u64;
            let applied = Applied {
                outcome,
                sequence: 0,
                time: Time::default(),
                basis: 0,
                is_private: false,
            };
            let (mut run, mut written, mut placed) =
                (Run::new(InodeId(1), applied), Vec::new(), Vec::new());
            for _ in 0..random.usize(1..6) {
                let mut data = vec![0; size(&mut random)];
                random.fill(&mut data);
                written.extend_from_slice(&data);
                placed.extend(run.extend(applied, data.into()).concat());
            }
            let PlacedWrite { head, blocks, tail, .. } = run.finish();
            assert_eq!([&head[..], &placed, &tail].concat(), written);
            assert_eq!(placed.len(), blocks as usize * BLOCK_SIZE);
            assert!(
                head.len() == written.len()
                    || (outcome as usize + head.len()).is_multiple_of(BLOCK_SIZE)
            );
            assert!(head.len().max(tail.len()) < BLOCK_SIZE);
        }
    }
}
