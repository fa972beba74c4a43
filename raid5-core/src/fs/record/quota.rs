//! The records of quotas. They lie in the superblock, where no snapshot holds them and no rollback undoes them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::caller::CallerId;
use super::inode::{Inode, InodeId, Time};
use super::keys::{self, Key};
use super::superblock::SuperblockKeys;

/// They take up to 70 bytes each, in every root.
pub const MAX_QUOTAS: usize = 1000;
/// No mount draws this number.
const QUOTAS: CallerId = CallerId((1 << 63) + 1);

/// What a quota is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Directory(InodeId),
    User(u32),
    Group(u32),
}

/// A change to a quota. A limit that is not given stays.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub bytes: Option<u64>,
    pub files: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amount {
    pub bytes: u64,
    pub files: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub limit: Amount,
    pub used: Amount,
    /// Of a directory, whose number a rollback can give to another.
    pub born: Option<Time>,
    /// The next directory above it that has a quota.
    pub within: Option<InodeId>,
}

/// How far the quotas have been counted. It is there for as long as any quota is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accounting {
    /// Of the tree that the counts are for. A rollback raises it.
    pub inode_base: u64,
    /// Rises whenever the counting starts over.
    pub round: u64,
    pub counted_below: InodeId,
}

impl Accounting {
    pub const ALL: InodeId = InodeId(u64::MAX);

    pub fn key() -> Key {
        SuperblockKeys::key(QUOTAS, &[0])
    }

    /// Notes a directory that has moved while the projects were being assigned. Its value is its number.
    pub fn moved(directory: InodeId) -> Key {
        SuperblockKeys::key(QUOTAS, &[&[2][..], &directory.0.to_be_bytes()].concat())
    }

    pub fn all_moved() -> Range<Key> {
        SuperblockKeys::key(QUOTAS, &[2])..SuperblockKeys::key(QUOTAS, &[3])
    }

    pub fn next_round(self, inode_base: u64) -> Accounting {
        Accounting { inode_base, round: self.round.wrapping_add(1), counted_below: InodeId(0) }
    }
}

impl Subject {
    pub(crate) fn key(self) -> Key {
        SuperblockKeys::key(QUOTAS, &postcard::to_stdvec(&(1u8, self)).expect("it is plain data"))
    }

    pub(crate) fn all_keys() -> Range<Key> {
        SuperblockKeys::key(QUOTAS, &[1])..SuperblockKeys::key(QUOTAS, &[2])
    }

    pub(crate) fn of_key(key: &[u8]) -> Option<Subject> {
        postcard::from_bytes(keys::rest(key).get(1..)?).ok()
    }
}

impl Amount {
    pub const UNLIMITED: Amount = Amount { bytes: u64::MAX, files: u64::MAX };

    /// What an inode counts for. A copy counts in full, and one without a name not at all.
    pub(crate) fn of(inode: &Inode) -> Amount {
        if inode.links == 0 {
            Amount::default()
        } else {
            Amount { bytes: Amount::bytes_of(inode), files: 1 }
        }
    }

    pub(crate) fn bytes_of(inode: &Inode) -> u64 {
        inode.attr(InodeId::ROOT).allocated.saturating_add(inode.xattr_values.into())
    }

    pub fn plus(self, other: Amount) -> Amount {
        Amount {
            bytes: self.bytes.saturating_add(other.bytes),
            files: self.files.saturating_add(other.files),
        }
    }

    pub fn less(self, other: Amount) -> Amount {
        Amount {
            bytes: self.bytes.saturating_sub(other.bytes),
            files: self.files.saturating_sub(other.files),
        }
    }
}
