//! Giving up a whole tree, and measuring what that would free.
//!
//! A tree is given up from its least key on, over many commits. The nodes on the way from its root
//! to the first key that is left have no other owner and can gain none, so that key alone says how
//! far the work has come.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;

use super::Tree;
use super::store::{Miss, Nodes};
use crate::array::{ArrayError, Txn};
use crate::format::{Extent, VirtualBlock};

/// The work of reading a node, where that of giving up one block is 1.
pub const NODE_WORK: u64 = 4096;
/// An extent may lie in a zone whose map has to be read and written.
const EXTENT_WORK: u64 = 32;
/// Bounds the memory of a measurement. Beyond it, a block that one tree has twice can be missed.
const MAX_EDGES: usize = 1 << 20;

struct Release<'a, 't> {
    nodes: &'a Nodes,
    txn: &'a mut Txn<'t>,
    from: &'a [u8],
    work: u64,
}

/// How many pointers lead to each block, as the changes of that number along the blocks.
#[derive(Default)]
struct Pointers(BTreeMap<VirtualBlock, i64>);

impl Nodes {
    /// Gives up what `tree` holds from the key `from` on, for about `work`. Returns the key to go
    /// on from, or `None` once only the pointer to the root is left, which is the caller's to drop.
    pub async fn release(
        &self,
        txn: &mut Txn<'_>,
        tree: &Tree,
        from: &[u8],
        work: u64,
    ) -> Result<Option<Bytes>, ArrayError> {
        let Some(root) = Miss::root(tree) else { return Ok(None) };
        Release { nodes: self, txn, from, work: work.max(1) }.empty(root).await
    }

    /// The blocks that nothing but `trees` points to. Commits that run beside it may blur the count.
    pub async fn exclusive_blocks(&self, trees: &[Tree]) -> Result<u64, ArrayError> {
        self.exclusive(trees, vec![&[][..]..&[u8::MAX][..]], true).await
    }

    /// The blocks that nothing but the entries in `ranges` of `tree` points to.
    pub async fn exclusive_data(
        &self,
        tree: &Tree,
        ranges: Vec<Range<&[u8]>>,
    ) -> Result<u64, ArrayError> {
        self.exclusive(std::slice::from_ref(tree), ranges, false).await
    }

    async fn exclusive(
        &self,
        trees: &[Tree],
        ranges: Vec<Range<&[u8]>>,
        with_nodes: bool,
    ) -> Result<u64, ArrayError> {
        let (mut pointers, mut blocks) = (Pointers::default(), 0);
        for range in ranges {
            let mut pending = Vec::from_iter(trees.iter().filter_map(Miss::root));
            // A node is theirs alone once all its pointers have been met.
            let mut met = BTreeMap::<VirtualBlock, u32>::new();
            while let Some(wanted) = pending.pop() {
                let count = met.remove(&wanted.first_block()).unwrap_or(0) + 1;
                if self.array.blocks_owned_by(wanted.first_block(), 1, count).await? == 0 {
                    met.extend(
                        (trees.len() > 1 && met.len() < MAX_EDGES)
                            .then_some((wanted.first_block(), count)),
                    );
                    continue;
                }
                let node = self.load(&wanted).await?;
                if with_nodes {
                    blocks +=
                        wanted.extents.iter().map(|extent| u64::from(extent.len)).sum::<u64>();
                }
                for index in
                    node.start_of(range.start)..node.search(range.end).unwrap_or_else(|after| after)
                {
                    match node.level() {
                        0 => pointers.add(&node.extents(index)),
                        _ => pending.push(Miss::child(&node, index)),
                    }
                }
                if pointers.0.len() > MAX_EDGES {
                    blocks += self.held_only_by(std::mem::take(&mut pointers)).await?;
                }
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(blocks + self.held_only_by(pointers).await?)
    }

    async fn held_only_by(&self, pointers: Pointers) -> Result<u64, ArrayError> {
        let (mut blocks, mut count, mut start) = (0, 0, VirtualBlock(0));
        for (edge, change) in pointers.0.into_iter().filter(|(_, change)| *change != 0) {
            if count > 0 {
                blocks += self.array.blocks_owned_by(start, edge.0 - start.0, count as u32).await?;
            }
            (start, count) = (edge, count + change);
        }
        Ok(blocks)
    }
}

impl Pointers {
    fn add(&mut self, extents: &[Extent]) {
        for extent in extents {
            *self.0.entry(extent.start).or_default() += 1;
            *self.0.entry(extent.slice(extent.len, 0).start).or_default() -= 1;
        }
    }
}

impl Release<'_, '_> {
    /// Gives up a node's own pointers, unless it has another owner and so needs them.
    fn empty(&mut self, wanted: Miss) -> BoxFuture<'_, Result<Option<Bytes>, ArrayError>> {
        Box::pin(async move {
            if self.txn.owners(wanted.first_block()).await? > 1 {
                return Ok(None);
            }
            let node = match self.nodes.load(&wanted).await {
                Err(error @ (ArrayError::Lost(..) | ArrayError::Damaged(_))) => {
                    log::error!("some space of a deleted snapshot cannot be freed: {error}");
                    return Ok(None);
                }
                node => node?,
            };
            for index in node.start_of(self.from)..node.count() {
                if node.level() > 0 {
                    if self.work == 0 {
                        return Ok(Some(Bytes::copy_from_slice(node.key(index))));
                    }
                    if let Some(next) = self.empty(Miss::child(&node, index)).await? {
                        return Ok(Some(next));
                    }
                }
                for extent in node.extents(index) {
                    self.txn.change_owners(extent, -1).await?;
                    self.work = self.work.saturating_sub(EXTENT_WORK + u64::from(extent.len));
                }
            }
            self.work = self.work.saturating_sub(NODE_WORK);
            Ok(None)
        })
    }
}
