//! A lock on a range of bytes.

use serde::{Deserialize, Serialize};

/// A process or an open file, among those of one mount. The two families never exclude each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LockOwner {
    Fcntl(u64),
    Flock(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    Unlocked,
    Shared,
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub owner: LockOwner,
    pub kind: LockKind,
    pub first: u64,
    pub last: u64,
    pub pid: u32,
}

impl LockOwner {
    pub const FIRST: LockOwner = LockOwner::Fcntl(0);
    pub const LAST: LockOwner = LockOwner::Flock(u64::MAX);

    pub fn is_flock(self) -> bool {
        matches!(self, LockOwner::Flock(_))
    }
}

impl Lock {
    /// Gives up all that `owner` holds of a file.
    pub fn release(owner: LockOwner) -> Lock {
        Lock { owner, kind: LockKind::Unlocked, first: 0, last: u64::MAX, pid: 0 }
    }

    pub fn excludes(&self, other: &Lock) -> bool {
        use LockKind::*;
        matches!((self.kind, other.kind), (Exclusive, Shared | Exclusive) | (Shared, Exclusive))
            && self.owner.is_flock() == other.owner.is_flock()
            && self.first <= other.last
            && other.first <= self.last
    }
}
