//! Writes nodes again in a new place, with the same keys.
//!
//! Several trees are rewritten together, so that a node which they share is still one node afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use rustc_hash::{FxHashMap, FxHashSet};

use super::merge::{Item, Merge};
use super::node::{NODE_BLOCKS, Node};
use super::store::{Miss, Nodes};
use super::{Entry, Tree};
use crate::array::{ArrayError, Txn};
use crate::format::Extent;

/// A node, and the key that leads to it. That of a root is empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeRef {
    pub key: Bytes,
    pub first: Extent,
}

/// Collects the nodes to rewrite: those asked for, and all that lead to one.
struct Gathering<'a> {
    nodes: &'a Nodes,
    wanted: FxHashSet<Extent>,
    seen: FxHashSet<Extent>,
    /// By level, and by what they are known by.
    found: BTreeMap<(u8, Extent), (Miss, Arc<Node>)>,
    rewritten: FxHashSet<Extent>,
}

impl Gathering<'_> {
    /// Says whether the node is to be rewritten. `keys` lead to the wanted nodes under it.
    fn visit<'f>(&'f mut self, pointer: Miss, mut keys: &'f [&'f [u8]]) -> BoxFuture<'f, bool> {
        Box::pin(async move {
            let first = pointer.first();
            let mut changes = self.wanted.contains(&first);
            if !self.seen.insert(first) || (pointer.level == Some(0) && !changes) {
                return self.rewritten.contains(&first);
            }
            let Ok(node) = self.nodes.load(&pointer).await else { return false };
            for index in (0..node.count()).filter(|_| node.level() > 0) {
                let is_mine = |key: &&[u8]| index + 1 == node.count() || *key < node.key(index + 1);
                let mine = keys.split_off(..keys.partition_point(is_mine)).unwrap_or_default();
                changes |= !mine.is_empty() && self.visit(Miss::child(&node, index), mine).await;
            }
            if changes {
                self.rewritten.insert(first);
                self.found.insert((node.level(), first), (pointer, node));
            }
            changes
        })
    }
}

impl Nodes {
    /// The first `limit` nodes after `after` whose blocks are `is_wanted`, and whether every branch on the
    /// way could be read. It reads no leaf.
    pub async fn find_nodes(
        &self,
        trees: &[Tree],
        after: Option<&NodeRef>,
        limit: usize,
        is_wanted: impl Fn(&[Extent]) -> bool,
    ) -> (Vec<NodeRef>, bool) {
        let (mut found, mut seen, mut is_whole) =
            (BTreeSet::<NodeRef>::new(), FxHashSet::default(), true);
        let mut pending =
            Vec::from_iter(trees.iter().filter_map(Miss::root).map(|root| (root, Bytes::new())));
        while let Some((pointer, key)) = pending.pop() {
            let is_beyond = found.len() >= limit && found.last().is_none_or(|last| last.key < key);
            let is_leaf = pointer.level == Some(0);
            if is_beyond || (!is_leaf && !seen.insert(pointer.first())) {
                continue;
            }
            let node = NodeRef { key, first: pointer.first() };
            if after.is_none_or(|after| node > *after) && is_wanted(&pointer.extents) {
                found.insert(node);

                if found.len() > limit {
                    found.pop_last();
                }
            }
            if is_leaf {
                continue;
            }
            match self.load(&pointer).await {
                Ok(node) if node.level() > 0 => {
                    let children =
                        node.start_of(after.map_or(&[], |after| &after.key))..node.count();
                    pending.extend(
                        children
                            .rev()
                            .map(|index| (Miss::child(&node, index), node.shared_key(index))),
                    );
                }
                other => is_whole &= other.is_ok(),
            }
            tokio::task::coop::consume_budget().await;
        }
        (found.into_iter().collect(), is_whole)
    }

    async fn gather(
        &self,
        trees: &[Tree],
        wanted: &[NodeRef],
    ) -> BTreeMap<(u8, Extent), (Miss, Arc<Node>)> {
        let mut keys = Vec::from_iter(wanted.iter().map(|node| &node.key[..]));
        keys.sort_unstable();
        let (wanted, (seen, found, rewritten)) =
            (wanted.iter().map(|node| node.first).collect(), Default::default());
        let mut gathering = Gathering { nodes: self, wanted, seen, found, rewritten };
        for root in trees.iter().filter_map(Miss::root) {
            gathering.visit(root, &keys).await;
        }
        gathering.found
    }

    /// Reads what `relocate` will need, so that its commit does not wait for that. Says if there is any.
    pub async fn prepare_relocation(&self, trees: &[Tree], wanted: &[NodeRef]) -> bool {
        !self.gather(trees, wanted).await.is_empty()
    }

    /// Rewrites those of `wanted` that the trees have and that can be read, and moves one pointer from
    /// each tree to its result. It does nothing if the transaction has too little room to spare.
    /// Each entry of a leaf passes through `edit`, which may give it other blocks.
    pub async fn relocate(
        &self,
        txn: &mut Txn<'_>,
        trees: &[Tree],
        wanted: &[NodeRef],
        edit: &(dyn Fn(Entry) -> Entry + Sync),
    ) -> Result<Vec<Tree>, ArrayError> {
        let old = self.gather(trees, wanted).await;
        // Each may split, and each level ends in a stripe that is partly empty.
        let cost = old.values().map(|(_, node)| node.blocks().count() + 1).sum::<usize>()
            + 4 * NODE_BLOCKS;
        let Some(&(top, _)) = old.keys().next_back().filter(|_| cost as u64 <= txn.spare()) else {
            return Ok(trees.to_vec());
        };
        txn.hold_back(cost as u64);
        let mut merge = Merge::new(self, txn);
        merge.written = Some(FxHashMap::default());
        // The entries that take the place of each old node's.
        let mut new = FxHashMap::<Extent, Vec<Entry>>::default();
        for level in 0..=top {
            let mut packed = Vec::new();
            for ((_, first), (_, node)) in old.iter().filter(|((own, _), _)| *own == level) {
                let replace = |entry: Entry| {
                    if level == 0 {
                        return vec![edit(entry)];
                    }
                    let child = entry.value.extents.first();
                    child.and_then(|child| new.get(child)).cloned().unwrap_or_else(|| vec![entry])
                };
                let entries = (0..node.count()).map(|index| node.entry(index)).flat_map(replace);
                packed.push((*first, merge.pack(level, entries.map(Item::Ready).collect())));
            }
            merge.write_level(level).await?;
            for (first, items) in packed {
                new.insert(first, items.into_iter().map(|item| merge.resolve(item)).collect());
            }
        }
        // How many of its owners each old node loses.
        let (mut left, mut results) = (FxHashMap::<Extent, u32>::default(), Vec::new());
        for tree in trees {
            let Some((first, entries)) =
                tree.0.first().and_then(|first| Some((*first, new.get_mut(first)?)))
            else {
                results.push(tree.clone());
                continue;
            };
            if entries.len() > 1 {
                let level =
                    (0..=top).find(|level| old.contains_key(&(*level, first))).unwrap_or(top) + 1;
                let root = merge.pack(level, entries.iter().cloned().map(Item::Ready).collect());
                merge.write_level(level).await?;
                *entries = root.into_iter().map(|item| merge.resolve(item)).collect();
            }
            *left.entry(first).or_default() += 1;
            merge.count(&tree.0, -1);
            merge.count(&entries[0].value.extents, 1);
            results.push(Tree(entries[0].value.extents.clone()));
        }
        for ((level, first), (pointer, node)) in old.iter().rev() {
            if merge.txn.owners(first.start).await? == left.get(first).copied().unwrap_or(0) {
                self.supersede(pointer);
                for extents in (0..node.count()).map(|index| node.extents(index)) {
                    merge.count(&extents, -1);
                    extents
                        .first()
                        .filter(|_| *level > 0)
                        .inspect(|child| *left.entry(**child).or_default() += 1);
                }
            }
        }
        self.keep_until_committed(merge.written.take().unwrap_or_default());
        merge.settle_owners().await?;
        Ok(results)
    }
}
