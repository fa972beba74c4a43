//! Lookups and scans that never wait. Where a node is not in memory, they say which.

use std::ops::Range;
use std::sync::Arc;

use super::node::Node;
use super::store::{FetchedNodes, Miss, Nodes};
use super::{Entry, Tree, Value};
use crate::array::ArrayError;
use crate::block::BLOCK_SIZE;
use crate::format::VirtualBlock;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub nodes: &'a Nodes,
    pub tree: &'a Tree,
    pub fetched: &'a FetchedNodes,
}

/// The entries of a range of keys, in order. After a miss it goes on with the next node.
pub struct Cursor<'a> {
    reader: Reader<'a>,
    range: Range<&'a [u8]>,
    descend: Option<Miss>,
    /// The path from the root, each node with its next entry.
    path: Vec<(Arc<Node>, usize)>,
}

impl<'a> Reader<'a> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>, Miss> {
        self.find(key, |_, leaf, index| leaf.value(index))
    }

    /// The block that holds byte `offset` of the value under `key`.
    pub fn locate(&self, key: &[u8], offset: usize) -> Result<Option<VirtualBlock>, Miss> {
        let block = |pointer: &Miss, leaf: &Node, index| {
            let mut blocks = pointer.extents.iter().flat_map(|extent| extent.blocks());
            Some(blocks.nth((leaf.value_offset(index) + offset) / BLOCK_SIZE)?.start)
        };
        Ok(self.find(key, block)?.flatten())
    }

    fn find<T>(
        &self,
        key: &[u8],
        take: impl FnOnce(&Miss, &Node, usize) -> T,
    ) -> Result<Option<T>, Miss> {
        let Some(mut wanted) = Miss::root(self.tree) else { return Ok(None) };
        let mut parent = None;
        loop {
            let Some(node) = self.nodes.cached(&wanted, self.fetched) else {
                return Err(Miss { parent, ..wanted });
            };
            match (node.level(), node.search(key)) {
                (0, Ok(index)) => return Ok(Some(take(&wanted, &node, index))),
                (0, Err(_)) | (_, Err(0)) => return Ok(None),
                (_, found) => wanted = Miss::child(&node, found.unwrap_or_else(|after| after - 1)),
            }
            parent = Some(node);
        }
    }

    pub fn scan(self, range: Range<&'a [u8]>) -> Cursor<'a> {
        Cursor { reader: self, range, descend: Miss::root(self.tree), path: Vec::new() }
    }
}

impl Iterator for Cursor<'_> {
    type Item = Result<Entry, Miss>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(wanted) = self.descend.take() {
                match self.reader.nodes.cached(&wanted, self.reader.fetched) {
                    Some(node) => self.path.push((node.clone(), node.start_of(self.range.start))),
                    None => {
                        let parent = self.path.last().map(|(node, _)| node.clone());
                        return Some(Err(Miss { parent, ..wanted }));
                    }
                }
            }
            let (node, next) = self.path.last_mut()?;
            let index = std::mem::replace(next, *next + 1);
            if index >= node.count() || node.key(index) >= self.range.end {
                self.path.pop();
            } else if node.level() == 0 {
                return Some(Ok(node.entry(index)));
            } else {
                self.descend = Some(Miss::child(node, index));
            }
        }
    }
}

impl Nodes {
    /// A lookup that waits for the nodes it needs.
    pub async fn get(&self, tree: &Tree, key: &[u8]) -> Result<Option<Value>, ArrayError> {
        let mut fetched = FetchedNodes::default();
        loop {
            match (Reader { nodes: self, tree, fetched: &fetched }).get(key) {
                Ok(value) => return Ok(value),
                Err(miss) => self.fetch(&miss, &mut fetched).await?,
            }
        }
    }
}
