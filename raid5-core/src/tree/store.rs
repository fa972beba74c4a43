//! Nodes from the array, through a bounded cache.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::node::{self, Node};
use super::relocate::NodeRef;
use super::siblings::Pace;
use crate::array::{Array, ArrayError};
use crate::block::BLOCK_SIZE;
use crate::format::{Extent, VirtualBlock};

/// A node is known by its first extent, whose birth is never reused. So the cache is never stale.
pub struct Nodes {
    pub(super) array: Arc<Array>,
    cache: Cache<Extent, Arc<Node>, BySize, FxBuildHasher>,
    /// Nodes that a merge has replaced. Readers need them until it is committed.
    superseded: Mutex<FxHashSet<Extent>>,
    /// Nodes that have been relocated. The rest of their transaction needs them, and cannot read them yet.
    unreadable_yet: Mutex<FxHashMap<Extent, Arc<Node>>>,
    pub(super) pace: Mutex<Pace>,
}

/// A node that a lookup needs and memory lacks.
#[derive(Clone)]
pub struct Miss {
    pub(super) extents: Vec<Extent>,
    /// What its parent says that it is. Levels only fall, so no descent can loop.
    pub(super) level: Option<u8>,
    /// Known for the lookups of applications.
    pub(super) parent: Option<Arc<Node>>,
}

/// The nodes fetched for one caller, safe from eviction until it has finished.
#[derive(Default)]
pub struct FetchedNodes(FxHashMap<Extent, Arc<Node>>);

#[derive(Clone)]
struct BySize;

impl Weighter<Extent, Arc<Node>> for BySize {
    fn weight(&self, _: &Extent, node: &Arc<Node>) -> u64 {
        node.size() as u64
    }
}

impl Miss {
    pub(super) fn root(tree: &super::Tree) -> Option<Miss> {
        (!tree.0.is_empty()).then(|| Miss { extents: tree.0.clone(), level: None, parent: None })
    }

    pub(super) fn child(parent: &Node, index: usize) -> Miss {
        Miss { extents: parent.extents(index), level: Some(parent.level() - 1), parent: None }
    }

    /// What the node is known by.
    pub fn first(&self) -> Extent {
        self.extents[0]
    }

    pub(super) fn first_block(&self) -> VirtualBlock {
        self.extents[0].start
    }

    pub(super) fn fits(&self, node: &Node) -> bool {
        self.level.is_none_or(|level| level == node.level())
    }
}

impl Nodes {
    pub fn new(array: Arc<Array>, cache_bytes: u64) -> Nodes {
        let nodes = cache_bytes as usize / (2 * BLOCK_SIZE);
        let lifecycle = DefaultLifecycle::default();
        Nodes {
            array,
            cache: Cache::with(
                nodes.clamp(1, 1 << 16),
                cache_bytes,
                BySize,
                FxBuildHasher,
                lifecycle,
            ),
            superseded: Mutex::default(),
            unreadable_yet: Mutex::default(),
            pace: Mutex::default(),
        }
    }

    pub(super) fn cached(&self, wanted: &Miss, fetched: &FetchedNodes) -> Option<Arc<Node>> {
        let node = self
            .cache
            .get(&wanted.extents[0])
            .or_else(|| fetched.0.get(&wanted.extents[0]).cloned());
        node.filter(|node| wanted.fits(node))
    }

    pub(super) fn remember(&self, first: Extent, node: Arc<Node>) {
        self.cache.insert(first, node);
    }

    pub(super) fn keep_until_committed(&self, nodes: FxHashMap<Extent, Arc<Node>>) {
        self.unreadable_yet.lock().extend(nodes);
    }

    /// Whether memory has the node, whatever has become of it on the servers.
    pub fn has(&self, node: &NodeRef) -> bool {
        self.cache.contains_key(&node.first)
    }

    pub(super) fn knows(&self, node: &Miss) -> bool {
        self.cache.contains_key(&node.first())
    }

    pub(super) fn has_room(&self) -> bool {
        self.cache.weight() < self.cache.capacity() / 4 * 3
    }

    pub(super) fn supersede(&self, node: &Miss) {
        self.superseded.lock().insert(node.extents[0]);
    }

    /// For after a commit. They were used last, and so would push live nodes out of the cache.
    pub fn forget_superseded(&self) {
        self.unreadable_yet.lock().clear();
        let superseded = std::mem::take(&mut *self.superseded.lock());
        superseded.iter().for_each(|first| _ = self.cache.remove(first));
    }

    /// For after a commit that has failed.
    pub fn keep_superseded(&self) {
        self.superseded.lock().clear();
    }

    /// Makes later reads go to the servers.
    pub fn forget_all(&self) {
        self.cache.clear();
    }

    pub(super) async fn load(&self, wanted: &Miss) -> Result<Arc<Node>, ArrayError> {
        let node = self
            .cache
            .get(&wanted.first())
            .or_else(|| self.unreadable_yet.lock().get(&wanted.first()).cloned());
        match node.filter(|node| wanted.fits(node)) {
            Some(node) => Ok(node),
            None => self
                .read(wanted)
                .await
                .inspect(|node| self.remember(wanted.extents[0], node.clone())),
        }
    }

    /// Reads a node from the servers, past the cache.
    pub(super) async fn read(&self, wanted: &Miss) -> Result<Arc<Node>, ArrayError> {
        let malformed = ArrayError::Damaged(wanted.first_block());
        if !node::is_node_pointer(&wanted.extents) {
            return Err(malformed);
        }
        let node = Node::decode(self.array.read(&wanted.extents).await?.concat().into());
        node.filter(|node| wanted.fits(node)).map(Arc::new).ok_or(malformed)
    }

    /// Gets what a lookup missed, so that it can be tried again.
    pub async fn fetch(&self, miss: &Miss, fetched: &mut FetchedNodes) -> Result<(), ArrayError> {
        fetched.0.insert(miss.extents[0], self.load_with_siblings(miss).await?);
        Ok(())
    }
}
