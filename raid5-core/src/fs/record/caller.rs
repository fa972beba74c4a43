//! Who makes a change, as the superblock records it.

use serde::{Deserialize, Serialize};

use super::inode::Time;

/// One of several programs that share the filesystem. It is below 2⁶³.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallerId(pub u64);

/// Names one call of a caller. A slot serves one call at a time, and keeps the last receipt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallId {
    pub slot: u8,
    pub number: u64,
}

/// How a change was made, which is enough to make it again in the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    /// The inode that it handed out, the offset of a write, or 0.
    pub outcome: u64,
    /// Counts the changes of its caller, in the order in which they took effect.
    pub sequence: u64,
    pub time: Time,
    /// A digest of the inodes that it changed, as they were before.
    pub basis: u64,
    /// None of those had a name, so the change matters only to programs that have them open.
    pub is_private: bool,
}
