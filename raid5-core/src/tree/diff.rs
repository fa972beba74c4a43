//! The entries in which two trees differ. A subtree that both point to is passed over unread, so the work
//! follows the change.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::node::Node;
use super::store::{Miss, Nodes};
use super::{Tree, Value};
use crate::array::ArrayError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    pub key: Bytes,
    pub old: Option<Value>,
    pub new: Option<Value>,
}

/// The path from a root to what comes next, each node with its next entry.
struct Side(Vec<(Arc<Node>, usize)>);

impl Side {
    async fn start(nodes: &Nodes, tree: &Tree, from: &[u8]) -> Result<Side, ArrayError> {
        let Some(root) = Miss::root(tree) else { return Ok(Side(Vec::new())) };
        let root = nodes.load(&root).await?;
        let first = root.start_of(from);
        Ok(Side(vec![(root, first)]))
    }

    /// The next entry that begins below `end`. It is a leaf's, or points to a subtree.
    fn next(&mut self, end: &[u8]) -> Option<(&Node, usize)> {
        while self.0.pop_if(|(node, index)| *index >= node.count()).is_some() {}
        let (node, index) = self.0.last().filter(|(node, index)| node.key(*index) < end)?;
        Some((node, *index))
    }

    fn pass(&mut self) {
        self.0.last_mut().into_iter().for_each(|(_, index)| *index += 1);
    }

    fn take(&mut self) -> Option<(Bytes, Value)> {
        let entry =
            self.0.last().map(|(node, index)| (node.shared_key(*index), node.value(*index)));
        self.pass();
        entry
    }

    async fn descend(&mut self, nodes: &Nodes, from: &[u8]) -> Result<(), ArrayError> {
        let Some((parent, index)) = self.0.last().cloned() else { return Ok(()) };
        let wanted = Miss { parent: Some(parent.clone()), ..Miss::child(&parent, index) };
        let child = nodes.load_in_order(&wanted).await?;
        let first = child.start_of(from);
        self.pass();
        self.0.push((child, first));
        Ok(())
    }
}

impl Nodes {
    /// The first `limit` differences in a range of keys, in order. With an empty tree as `old`, it is a scan.
    pub async fn diff(
        &self,
        (old, new): (&Tree, &Tree),
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Difference>, ArrayError> {
        let mut found = Vec::new();
        if old == new {
            return Ok(found);
        }
        let mut sides =
            [Side::start(self, old, keys.start).await?, Side::start(self, new, keys.start).await?];
        while found.len() < limit {
            let [left, right] = &mut sides;
            let next = [left.next(keys.end), right.next(keys.end)];
            // Of two that begin alike, the taller is opened first, as the other may be a part of it.
            let (order, is_same) = match next {
                [None, None] => break,
                [Some(_), None] => (Ordering::Less, false),
                [None, Some(_)] => (Ordering::Greater, false),
                [Some((one, at)), Some((other, there))] => {
                    let order =
                        one.key(at).cmp(other.key(there)).then(other.level().cmp(&one.level()));
                    (order, order.is_eq() && one.value(at) == other.value(there))
                }
            };
            let first = usize::from(order.is_gt());
            let is_subtree = next[first].is_some_and(|(node, _)| node.level() > 0);
            if is_same {
                sides.iter_mut().for_each(Side::pass);
            } else if is_subtree {
                sides[first].descend(self, keys.start).await?;
            } else {
                let old = order.is_le().then(|| sides[0].take()).flatten();
                let new = order.is_ge().then(|| sides[1].take()).flatten();
                let key =
                    old.iter().chain(&new).map(|(key, _)| key.clone()).next().unwrap_or_default();
                let [old, new] = [old, new].map(|entry| entry.map(|(_, value)| value));
                found.push(Difference { key, old, new });
            }
        }
        Ok(found)
    }

    /// A walk that has needed the last two children will need the next ones too.
    async fn load_in_order(&self, wanted: &Miss) -> Result<Arc<Node>, ArrayError> {
        let follows_two = |parent: &Arc<Node>| {
            let children = (0..parent.count()).map(|index| Miss::child(parent, index));
            let before =
                Vec::from_iter(children.take_while(|child| child.first() != wanted.first()));
            before.last_chunk::<2>().is_some_and(|last| last.iter().all(|child| self.knows(child)))
        };
        if !self.knows(wanted) && wanted.parent.as_ref().is_some_and(follows_two) {
            self.load_with_siblings(wanted).await
        } else {
            self.load(wanted).await
        }
    }
}
