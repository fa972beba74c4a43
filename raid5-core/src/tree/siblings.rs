//! Reads a node's siblings along with it, when lookups keep coming to their parent.
//!
//! Nodes that were written together lie together, so a hundred take a disk little longer than one. How many
//! are read follows from what the last ones took, so that slow links and scattered nodes get few.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::node::{self, Node};
use super::store::{Miss, Nodes};
use crate::array::ArrayError;

/// So many children of the parent have been needed before.
const KNOWN_SIBLINGS: usize = 2;
const MIN_SIBLINGS: usize = 2;
const MAX_SIBLINGS: usize = 256;
/// A read with siblings may take so many times as long as one without.
const MAX_SLOWDOWN: u32 = 4;

pub(super) struct Pace {
    /// What a node alone has lately taken.
    alone: Duration,
    siblings: usize,
}

impl Default for Pace {
    fn default() -> Pace {
        Pace { alone: Duration::ZERO, siblings: 4 * MIN_SIBLINGS }
    }
}

impl Pace {
    fn note_alone(&mut self, took: Duration) {
        self.alone = if self.alone.is_zero() { took } else { (3 * self.alone + took) / 4 };
    }

    fn note_run(&mut self, nodes: usize, took: Duration) {
        if took > self.alone * MAX_SLOWDOWN {
            self.siblings = (nodes / 2).max(MIN_SIBLINGS);
        } else if took < self.alone * MAX_SLOWDOWN / 2 {
            self.siblings = (nodes * 2).clamp(self.siblings, MAX_SIBLINGS);
        }
    }
}

impl Nodes {
    /// Like `load`. Trouble with a sibling is not the caller's.
    pub(super) async fn load_with_siblings(&self, wanted: &Miss) -> Result<Arc<Node>, ArrayError> {
        let (start, run) = (Instant::now(), self.run_around(wanted));
        if run.len() > 1 {
            self.read_run(&run).await;
            self.pace.lock().note_run(run.len(), start.elapsed());
            return self.load(wanted).await;
        }
        self.load(wanted).await.inspect(|_| self.pace.lock().note_alone(start.elapsed()))
    }

    /// The siblings that memory lacks, mostly after `wanted`, with itself. None if they would push others out.
    fn run_around(&self, wanted: &Miss) -> Vec<Miss> {
        let Some(parent) = wanted.parent.as_ref().filter(|_| self.has_room()) else {
            return Vec::new();
        };
        let children = (0..parent.count()).map(|index| Miss::child(parent, index));
        let mut missing = Vec::from_iter(children.filter(|child| !self.knows(child)));
        let index = missing.iter().position(|child| child.first() == wanted.first());
        let Some(index) = index.filter(|_| parent.count() - missing.len() >= KNOWN_SIBLINGS) else {
            return Vec::new();
        };
        let count = self.pace.lock().siblings.min(missing.len());
        let first = index.min(missing.len() - count);
        missing.drain(first..first + count).collect()
    }

    async fn read_run(&self, run: &[Miss]) -> Option<()> {
        run.iter().all(|miss| node::is_node_pointer(&miss.extents)).then_some(())?;
        let extents = Vec::from_iter(run.iter().flat_map(|miss| miss.extents.clone()));
        let blocks = self.array.read_if_available(&extents).await?;
        let mut blocks = &blocks[..];
        for miss in run {
            let count = miss.extents.iter().map(|extent| extent.len as usize).sum();
            let node = Node::decode(blocks.split_off(..count)?.concat().into());
            self.remember(miss.first(), Arc::new(node.filter(|node| miss.fits(node))?));
        }
        Some(())
    }
}
