//! An ordered copy-on-write map over the array. It does not know what its keys mean.
//!
//! Invariants:
//! - A node never changes once written, and all leaves are at level 0.
//! - A branch entry holds the least key of its child, and the child's blocks as its extents.
//! - Each extent in a live node counts as one owner of its blocks, as does the root pointer. So a
//!   second pointer to a root is a snapshot, and a second pointer to an extent is a clone.

mod cursor;
mod diff;
mod leaves;
mod merge;
mod node;
mod release;
mod relocate;
mod siblings;
mod store;
mod walk;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::format::Extent;

pub use cursor::{Cursor, Reader};
pub use diff::Difference;
pub use node::{MAX_ENTRY_SIZE, NODE_BLOCKS, Node};
pub use release::NODE_WORK;
pub use relocate::NodeRef;
pub use store::{FetchedNodes, Miss, Nodes};
pub use walk::{LostNode, Visit};

/// The blocks of a tree's root node. An empty tree has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree(pub Vec<Extent>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Value {
    pub bytes: Bytes,
    /// Blocks that stay live for as long as the value is in a tree.
    pub extents: Vec<Extent>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Bytes,
    pub value: Value,
}
