//! A walk over what the servers hold of a tree, which goes on past nodes that are lost.

use std::ops::Range;

use bytes::Bytes;

use super::relocate::NodeRef;
use super::store::{Miss, Nodes};
use super::{Entry, Tree};
use crate::array::ArrayError;
use crate::format::Extent;

pub enum Visit<'a> {
    /// A pointer to a node. If the visitor returns false, the node is not entered.
    Node(&'a [Extent]),
    Entry(Entry),
    /// The node that was last pointed to cannot be read.
    Lost(LostNode),
}

#[derive(Clone, Debug)]
pub struct LostNode {
    pub node: NodeRef,
    /// Its keys were below this one. They begin at that of `node`.
    pub end: Option<Bytes>,
}

impl LostNode {
    /// Whether `key` was its to hold.
    pub fn held(&self, key: &[u8]) -> bool {
        self.node.key <= key && self.end.as_ref().is_none_or(|end| key < end)
    }

    /// Whether it may have held a key of `range`.
    pub fn overlaps(&self, range: Range<&[u8]>) -> bool {
        self.node.key < range.end && self.end.as_ref().is_none_or(|end| range.start < end)
    }
}

impl Nodes {
    /// Visits the entries with keys in `range`, in order, and the nodes that lead to them.
    pub async fn walk(
        &self,
        tree: &Tree,
        range: Range<&[u8]>,
        mut visit: impl FnMut(Visit<'_>) -> bool,
    ) -> Result<(), ArrayError> {
        let mut pending = Vec::from_iter(Miss::root(tree).map(|root| (root, Bytes::new(), None)));
        while let Some((wanted, key, end)) = pending.pop() {
            if !visit(Visit::Node(&wanted.extents)) {
                continue;
            }
            let node = match self.read(&wanted).await {
                Err(error) if error.is_loss() => {
                    visit(Visit::Lost(LostNode {
                        node: NodeRef { key, first: wanted.first() },
                        end,
                    }));
                    continue;
                }
                node => node?,
            };
            let within =
                node.start_of(range.start)..node.search(range.end).unwrap_or_else(|after| after);
            if node.level() == 0 {
                within.for_each(|index| _ = visit(Visit::Entry(node.entry(index))));
            } else {
                let key = |index| (index < node.count()).then(|| node.shared_key(index));
                let child = |index| {
                    (
                        Miss::child(&node, index),
                        node.shared_key(index),
                        key(index + 1).or(end.clone()),
                    )
                };
                pending.extend(within.rev().map(child));
            }
        }
        Ok(())
    }
}

impl Nodes {
    /// Whether any of these nodes is part of `tree`. It reads only the branches that lead to them.
    pub async fn reaches_any(&self, tree: &Tree, lost: &[LostNode]) -> bool {
        for LostNode { node: NodeRef { key, first }, .. } in lost {
            let mut next = Miss::root(tree);
            while let Some(wanted) = next.take() {
                if wanted.first() == *first {
                    return true;
                }
                if wanted.level != Some(0) {
                    let Ok(node) = self.load(&wanted).await else { return true };
                    next = (node.level() > 0).then(|| Miss::child(&node, node.start_of(key)));
                }
            }
        }
        false
    }
}
