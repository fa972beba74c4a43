//! Finds the leaves that several trees have for the same keys.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Miss, Node, NodeRef, Nodes, Tree};
use crate::array::ArrayError;

/// Thousands of snapshots may each have a leaf of their own for one key.
const MAX_LEAVES: usize = 512;

#[derive(Default)]
pub struct Leaves {
    /// Each once, however many trees share it.
    pub found: Vec<(NodeRef, Arc<Node>)>,
    /// If it is there, the search goes on from there. The first key may have had too many leaves to give them all.
    pub end: Option<Bytes>,
}

impl Nodes {
    /// About `limit` of the leaves for `ranges`, which are in order and apart. Lost nodes are left out.
    pub async fn leaves(
        &self,
        trees: &[Tree],
        ranges: &[Range<Bytes>],
        limit: usize,
    ) -> Result<Leaves, ArrayError> {
        let Some(first) = ranges.first() else { return Ok(Leaves::default()) };
        // The least key first, and of equals the highest.
        let place = |key: Bytes, node: Miss| {
            ((key, std::cmp::Reverse(node.level.unwrap_or(u8::MAX)), node.first()), node)
        };
        let mut pending = BTreeMap::from_iter(
            trees.iter().filter_map(Miss::root).map(|root| place(Bytes::new(), root)),
        );
        let (mut found, mut seen) = (Vec::new(), rustc_hash::FxHashSet::default());
        while let Some(((key, _, pointer), wanted)) = pending.pop_first() {
            if found.len() >= MAX_LEAVES || (found.len() >= limit && key > first.start) {
                return Ok(Leaves {
                    found,
                    end: Some(key.max([&first.start[..], &[0]].concat().into())),
                });
            }
            // The root of one tree may be a child in another.
            if !seen.insert(pointer) {
                continue;
            }
            let node = match self.load(&wanted).await {
                Err(error) if error.is_loss() => continue,
                node => node?,
            };
            if node.level() == 0 {
                found.push((NodeRef { key: node.shared_key(0), first: pointer }, node));
                continue;
            }
            for index in 0..node.count() {
                let next = ranges.get(ranges.partition_point(|range| range.end <= node.key(index)));
                if next.is_some_and(|range| {
                    index + 1 == node.count() || range.start < node.key(index + 1)
                }) {
                    pending.extend([place(node.shared_key(index), Miss::child(&node, index))]);
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(Leaves { found, end: None })
    }
}
