//! What the filesystem keeps in the array's root.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::caller::CallerId;
use super::error::{FsError, Result, require};
use super::ids::MAX_INODE;
use super::inode::{InodeId, MAX_FILE_BLOCKS};
use super::keys::{self, Key, Table};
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

/// The keys that the superblock holds in place of the tree: for each caller, a record and a note of the
/// layer above, a receipt for each slot, and a sequence number. The volume's settings lie here too.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SuperblockKeys(pub BTreeMap<Key, Bytes>);

/// Mounts draw their numbers below this one. raid5 0.1 carries its keys along, and ignores them.
const SETTINGS: CallerId = CallerId(1 << 63);

impl SuperblockKeys {
    /// `name` must not be empty, or the key would pass for a mount's record.
    pub fn setting(name: &str) -> Key {
        SuperblockKeys::key(SETTINGS, name.as_bytes())
    }

    /// The volume's settings, as text by name.
    pub fn settings(&self) -> BTreeMap<String, String> {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).ok();
        let stored = self.0.range(Table::Superblock.of(InodeId(SETTINGS.0)));
        stored.filter_map(|(key, value)| Some((text(keys::rest(key))?, text(value)?))).collect()
    }

    /// Holds the sequence number of the caller's last change.
    pub fn sequence(caller: CallerId) -> Key {
        SuperblockKeys::key(caller, &[0, 0])
    }

    /// Holds what the layer above has added to the caller's record, which cannot grow.
    pub fn note(caller: CallerId) -> Key {
        SuperblockKeys::key(caller, &[0, 1])
    }

    pub fn holds(key: &[u8]) -> bool {
        key.first() == Some(&(Table::Superblock as u8))
    }

    pub fn key(caller: CallerId, rest: &[u8]) -> Key {
        Table::Superblock.key(InodeId(caller.0), rest)
    }
}
