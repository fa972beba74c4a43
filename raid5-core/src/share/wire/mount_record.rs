//! What the superblock holds of each mount that shares the volume.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::lock::{Lock, LockKind, LockOwner};
use crate::fs::{InodeId, Time};

/// A mount's sessions are numbered, and each join starts one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MountRecord {
    pub is_present: bool,
    pub leads: bool,
    /// Its receipts are complete from this session on.
    pub since: u64,
    /// It has been present without a break from this session on.
    pub tenure: u64,
    /// Orders the records by when they last changed.
    pub rank: u64,
}

/// Stands for a mount's name, which tells its machine and its mount point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place(pub u64);

impl Place {
    pub fn of(name: &str) -> Place {
        Place(XxHash3_128::oneshot(name.as_bytes()) as u64)
    }
}

/// Goes with a record, on a volume with the feature `write_back`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountNote {
    pub place: Place,
    /// When the record last changed.
    pub time: Time,
    /// All that has been locked since the mount was marked absent, unless that is too much.
    pub given: Option<Vec<GivenLock>>,
}

/// Stands for every such lock on any part of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GivenLock {
    pub file: InodeId,
    pub is_flock: bool,
    pub is_exclusive: bool,
}

impl GivenLock {
    pub fn of(file: InodeId, lock: Lock) -> GivenLock {
        GivenLock {
            file,
            is_flock: lock.owner.is_flock(),
            is_exclusive: lock.kind == LockKind::Exclusive,
        }
    }

    pub fn lock(self) -> Lock {
        let owner = if self.is_flock { LockOwner::Flock(0) } else { LockOwner::Fcntl(0) };
        Lock {
            kind: if self.is_exclusive { LockKind::Exclusive } else { LockKind::Shared },
            ..Lock::release(owner)
        }
    }
}
