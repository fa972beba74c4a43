//! A walk over what the servers hold of a tree, which goes on past nodes that are lost.

use std::ops::Range;

use super::store::{Miss, Nodes};
use super::{Entry, Tree};
use crate::array::ArrayError;
use crate::format::Extent;

pub enum Visit<'a> {
    /// A pointer to a node. If the visitor returns false, the node is not entered.
    Node(&'a [Extent]),
    Entry(Entry),
    /// The node that was last pointed to cannot be read.
    Lost,
}

impl Nodes {
    /// Visits the entries with keys in `range`, in order, and the nodes that lead to them.
    pub async fn walk(
        &self,
        tree: &Tree,
        range: Range<&[u8]>,
        mut visit: impl FnMut(Visit<'_>) -> bool,
    ) -> Result<(), ArrayError> {
        let mut pending = Vec::from_iter(Miss::root(tree));
        while let Some(wanted) = pending.pop() {
            if !visit(Visit::Node(&wanted.extents)) {
                continue;
            }
            let node = match self.read(&wanted).await {
                Err(ArrayError::Lost(..) | ArrayError::Damaged(_)) => {
                    visit(Visit::Lost);
                    continue;
                }
                node => node?,
            };
            let within =
                node.start_of(range.start)..node.search(range.end).unwrap_or_else(|after| after);
            if node.level() == 0 {
                within.for_each(|index| _ = visit(Visit::Entry(node.entry(index))));
            } else {
                pending.extend(within.rev().map(|index| Miss::child(&node, index)));
            }
        }
        Ok(())
    }
}
