//! The entries of the trash.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::InodeId;

/// Tells the removals of one program from those of another. 0 is nobody's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remover(pub u32);

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashCounters {
    pub next: u64,
    pub entries: u64,
    /// The most that emptying it can free.
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Removed {
    pub directory: InodeId,
    pub name: Bytes,
    pub inode: InodeId,
    pub by: Remover,
    /// Both in seconds since 1970.
    pub time: i64,
    pub expires: i64,
    pub bytes: u64,
}
