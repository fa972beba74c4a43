//! What the filesystem keeps in the array's root.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::caller::CallerId;
use super::error::{FsError, Result, require};
use super::ids::MAX_INODE;
use super::inode::{InodeId, MAX_FILE_BLOCKS};
use super::keys::{Key, Table};
use super::snapshot::Head;
use super::trash::TrashCounters;
use crate::tree::Tree;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// The first number of the next group of inodes.
    pub next_inode: u64,
    pub inodes: u64,
    /// Blocks promised by `fallocate` and not yet written.
    pub reserved: u64,
    pub trash: TrashCounters,
}

impl Counters {
    /// Whether those that were read from a disk are safe to compute with.
    pub fn are_sound(&self) -> bool {
        self.reserved <= MAX_FILE_BLOCKS
    }
}

/// What the filesystem keeps in the array's root.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Superblock {
    pub tree: Tree,
    pub counters: Counters,
    pub catalog: Head,
    pub own_keys: SuperblockKeys,
}

impl Superblock {
    pub fn decode(bytes: &[u8]) -> Result<Superblock> {
        if bytes.is_empty() {
            return Ok(Superblock::default());
        }
        let superblock: Superblock = postcard::from_bytes(bytes)?;
        let Head { serial, inode_base, .. } = superblock.catalog;
        let sound = superblock.counters.are_sound() && serial.max(inode_base) <= MAX_INODE;
        require(sound, FsError::Damaged)?;
        Ok(superblock)
    }
}

/// The keys that the superblock holds in place of the tree: for each caller, a record of the layer
/// above, and a receipt for each slot.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SuperblockKeys(pub BTreeMap<Key, Bytes>);

impl SuperblockKeys {
    pub fn holds(key: &[u8]) -> bool {
        key.first() == Some(&(Table::Superblock as u8))
    }

    pub fn key(caller: CallerId, rest: &[u8]) -> Key {
        Table::Superblock.key(InodeId(caller.0), rest)
    }
}
