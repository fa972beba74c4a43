//! Makes a new tree from an old one and a sorted batch of changes.
//!
//! Owners are counted as in Rodeh's "B-trees, shadowing, and clones": a new node is one more
//! owner of all it points to, and an old node gives its claims up only if it dies. The two mostly
//! cancel, so they are summed here before the space maps see them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use rustc_hash::FxHashMap;

use super::node::{CAPACITY, MAX_ENTRY_SIZE, NODE_BLOCKS, Node, entry_size};
use super::store::{Miss, Nodes};
use super::walk::LostNode;
use super::{Entry, Tree, Value};
use crate::array::{ArrayError, Txn};
use crate::format::{Extent, Inconsistency};

/// A node smaller than this takes in a neighbour.
const MIN_FILL: usize = CAPACITY / 4;
/// Leaves are written once there are this many, as scattered changes can touch all of a large tree.
const LEAF_BATCH: usize = 256;

/// A key, and its new value or `None` to remove it.
type Edit = (Bytes, Option<Value>);

/// An entry of a node that is not written yet.
pub(super) enum Item {
    Ready(Entry),
    /// The least key and the number of a child that is not written yet either.
    Child(Bytes, usize),
}

struct PendingNode {
    level: u8,
    items: Vec<Item>,
    extents: Vec<Extent>,
}

pub(super) struct Merge<'a, 't> {
    nodes: &'a Nodes,
    pub txn: &'a mut Txn<'t>,
    /// Nodes that count as empty.
    lost: BTreeSet<Extent>,
    /// If it is there, it collects the nodes that are written.
    pub written: Option<FxHashMap<Extent, Arc<Node>>>,
    pending: Vec<PendingNode>,
    unwritten_leaves: usize,
    owners: BTreeMap<Extent, i32>,
}

impl Item {
    fn key(&self) -> &Bytes {
        match self {
            Item::Ready(Entry { key, .. }) | Item::Child(key, _) => key,
        }
    }

    fn size(&self) -> usize {
        match self {
            Item::Ready(Entry { key, value }) => {
                entry_size(key.len(), value.extents.len(), value.bytes.len())
            }
            Item::Child(key, _) => entry_size(key.len(), NODE_BLOCKS, 0),
        }
    }
}

fn size(items: &[Item]) -> usize {
    items.iter().map(Item::size).sum()
}

impl Nodes {
    /// Applies `changes`, which are in order of key, and moves one pointer from `tree` to the
    /// result. The result can be read once `txn` has committed.
    pub async fn merge(
        &self,
        txn: &mut Txn<'_>,
        tree: &Tree,
        changes: &[Edit],
    ) -> Result<Tree, ArrayError> {
        Merge::new(self, txn).apply(tree, changes).await
    }

    /// Like `merge`, and cuts the `lost` nodes out. Whatever only they pointed to keeps its owners.
    pub async fn merge_without(
        &self,
        txn: &mut Txn<'_>,
        tree: &Tree,
        changes: Vec<Edit>,
        lost: &[LostNode],
    ) -> Result<Tree, ArrayError> {
        // A removal of its first key leads the merge to each of them.
        let removals = lost.iter().map(|lost| (lost.node.key.clone(), None));
        let changes = Vec::from_iter(BTreeMap::from_iter(removals.chain(changes)));
        let lost = lost.iter().map(|lost| lost.node.first).collect();
        Merge { lost, ..Merge::new(self, txn) }.apply(tree, &changes).await
    }
}

impl<'a, 't> Merge<'a, 't> {
    pub fn new(nodes: &'a Nodes, txn: &'a mut Txn<'t>) -> Merge<'a, 't> {
        let (lost, written, pending, unwritten_leaves, owners) = Default::default();
        Merge { nodes, txn, lost, written, pending, unwritten_leaves, owners }
    }

    async fn apply(mut self, tree: &Tree, changes: &[Edit]) -> Result<Tree, ArrayError> {
        assert!(changes.is_sorted_by(|a, b| a.0 < b.0));
        self.count(&tree.0, -1);
        let (mut level, mut items) = match Miss::root(tree) {
            Some(root) => self.rewrite(root, true, changes).await?,
            None => (0, merge_leaf(Vec::new(), changes)),
        };
        // A root with one child gives way to it.
        while level > 0
            && let [Item::Child(_, only)] = items[..]
        {
            (level, items) = (level - 1, std::mem::take(&mut self.pending[only].items));
        }
        while items.len() > 1 || (level == 0 && !items.is_empty()) {
            (level, items) = (level + 1, self.pack(level, items));
        }
        for level in 0..level {
            self.write_level(level).await?;
        }
        let root = items.pop().map(|item| self.resolve(item).value.extents).unwrap_or_default();
        self.count(&root, 1);
        self.settle_owners().await?;
        Ok(Tree(root))
    }
}

fn merge_leaf(old: Vec<Entry>, changes: &[Edit]) -> Vec<Item> {
    let (mut old, mut items) = (old.into_iter().peekable(), Vec::new());
    for (key, value) in changes {
        items.extend(std::iter::from_fn(|| old.next_if(|entry| entry.key < key)).map(Item::Ready));
        old.next_if(|entry| entry.key == key);
        if let Some(value) = value.clone() {
            items.push(Item::Ready(Entry { key: key.clone(), value }));
            assert!(size(&items[items.len() - 1..]) <= MAX_ENTRY_SIZE);
        }
    }
    items.extend(old.map(Item::Ready));
    items
}

impl Merge<'_, '_> {
    pub fn count(&mut self, extents: &[Extent], change: i32) {
        extents.iter().for_each(|extent| *self.owners.entry(*extent).or_default() += change);
    }

    /// A node's level, and its entries after `changes`. They may fill no node, or many.
    fn rewrite<'f>(
        &'f mut self,
        wanted: Miss,
        parent_dies: bool,
        changes: &'f [Edit],
    ) -> BoxFuture<'f, Result<(u8, Vec<Item>), ArrayError>> {
        Box::pin(async move {
            if self.lost.contains(&wanted.first()) {
                let level = wanted.level.unwrap_or(0);
                let items = (0..level)
                    .fold(merge_leaf(Vec::new(), changes), |items, level| self.pack(level, items));
                return Ok((level, items));
            }
            let node = self.nodes.load(&wanted).await?;
            let dies = parent_dies && self.txn.owners(wanted.first_block()).await? == 1;
            let entries: Vec<_> = (0..node.count()).map(|index| node.entry(index)).collect();
            if dies {
                self.nodes.supersede(&wanted);
                entries.iter().for_each(|entry| self.count(&entry.value.extents, -1));
            }
            match node.level() {
                0 => Ok((0, merge_leaf(entries, changes))),
                level => Ok((level, self.merge_branch(&node, dies, changes).await?)),
            }
        })
    }

    async fn merge_branch(
        &mut self,
        node: &Node,
        dies: bool,
        mut changes: &[Edit],
    ) -> Result<Vec<Item>, ArrayError> {
        // The entries of consecutive changed children are pooled, and cut into nodes afresh.
        let (mut items, mut pool) = (Vec::new(), Vec::new());
        let mut last_kept = None;
        for index in 0..node.count() {
            let is_mine =
                |(key, _): &Edit| index + 1 == node.count() || &key[..] < node.key(index + 1);
            let mine = changes.split_off(..changes.partition_point(is_mine)).unwrap_or_default();
            let child = Miss::child(node, index);
            if !mine.is_empty() || self.should_take_in(&pool, &child).await {
                pool.extend(self.rewrite(child, dies, mine).await?.1);
            } else {
                items.extend(self.pack(node.level() - 1, std::mem::take(&mut pool)));
                items.push(Item::Ready(node.entry(index)));
                last_kept = Some(child);
            }
        }
        if let Some(child) = last_kept
            && self.should_take_in(&pool, &child).await
        {
            items.pop();
            pool.splice(..0, self.rewrite(child, dies, &[]).await?.1);
        }
        items.extend(self.pack(node.level() - 1, pool));
        if self.unwritten_leaves >= LEAF_BATCH {
            self.unwritten_leaves = 0;
            self.write_level(0).await?;
        }
        Ok(items)
    }

    /// A neighbour that is lost must not stop changes to the keys beside it.
    async fn should_take_in(&self, pool: &[Item], neighbour: &Miss) -> bool {
        (1..MIN_FILL).contains(&size(pool)) && self.nodes.load(neighbour).await.is_ok()
    }

    /// Cuts `items` into few nodes of like size, and returns their parent's entries.
    pub fn pack(&mut self, level: u8, items: Vec<Item>) -> Vec<Item> {
        let (mut left, mut items, mut parents) =
            (size(&items), items.into_iter().peekable(), Vec::new());
        while left > 0 {
            let (share, mut filled, mut taken) =
                (left.div_ceil(left.div_ceil(CAPACITY)), 0, Vec::new());
            while let Some(item) =
                items.next_if(|item| filled < share && filled + item.size() <= CAPACITY)
            {
                filled += item.size();
                taken.push(item);
            }
            left -= filled;
            self.unwritten_leaves += usize::from(level == 0);
            parents.push(Item::Child(taken[0].key().clone(), self.pending.len()));
            self.pending.push(PendingNode { level, items: taken, extents: Vec::new() });
        }
        parents
    }

    pub fn resolve(&mut self, item: Item) -> Entry {
        match item {
            Item::Ready(entry) => entry,
            Item::Child(key, index) => Entry {
                key,
                value: Value {
                    bytes: Bytes::new(),
                    extents: std::mem::take(&mut self.pending[index].extents),
                },
            },
        }
    }

    /// Writes the unwritten nodes of one level together, so that they share stripes.
    pub async fn write_level(&mut self, level: u8) -> Result<(), ArrayError> {
        let mut nodes = Vec::new();
        for index in 0..self.pending.len() {
            if self.pending[index].level == level && !self.pending[index].items.is_empty() {
                let items = std::mem::take(&mut self.pending[index].items);
                let entries: Vec<_> = items.into_iter().map(|item| self.resolve(item)).collect();
                entries.iter().for_each(|entry| self.count(&entry.value.extents, 1));
                let node = Node::encode(level, &entries);
                if !node.decodes_again() {
                    return Err(self
                        .nodes
                        .array
                        .halt(Inconsistency("a node does not decode again")));
                }
                nodes.push((index, Arc::new(node)));
            }
        }
        let blocks: Vec<_> = nodes.iter().flat_map(|(_, node)| node.blocks()).collect();
        let mut places =
            self.txn.write_metadata(&blocks).await?.into_iter().flat_map(Extent::blocks);
        for (index, node) in nodes {
            let extents = &mut self.pending[index].extents;
            places.by_ref().take(node.blocks().count()).for_each(|block| block.append_to(extents));
            self.written
                .iter_mut()
                .for_each(|written| _ = written.insert(extents[0], node.clone()));
            self.nodes.remember(extents[0], node);
        }
        Ok(())
    }

    /// Gains go first, so that a block that only changes hands is never without an owner.
    pub async fn settle_owners(self) -> Result<(), ArrayError> {
        for sign in [1, -1] {
            for (extent, change) in self.owners.iter().filter(|(_, change)| change.signum() == sign)
            {
                self.txn.change_owners(*extent, *change).await?;
            }
        }
        Ok(())
    }
}
