//! What the operator is told of the filesystem. The names of the fields are keys of the JSON.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{Attr, InodeId, Time};
use super::snapshot::Period;
use super::trash::Remover;
use crate::format::Extent;

/// Where the bytes of a file from `offset` on are stored.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FileExtent {
    pub offset: u64,
    pub extent: Extent,
}

/// How the tree compares with the space map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audit {
    /// Blocks whose count of owners is wrong.
    pub miscounted: u64,
    pub lost_nodes: u64,
}

/// What is beyond saving.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedFiles {
    /// Files with a block that cannot be read, by their paths from the root.
    pub files: Vec<Vec<u8>>,
    /// There are more such files than are named.
    pub more_files: bool,
    /// Nodes of the tree that cannot be read. Each held the names or attributes of some files.
    pub lost_nodes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: Bytes,
    pub time: Time,
    /// Of the schedule, if that took it.
    pub period: Option<Period>,
    pub root: InodeId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashEntry {
    /// From the root, without a slash in front.
    pub path: Bytes,
    pub attr: Attr,
    pub time: Time,
    pub by: Remover,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashListing {
    /// Newest first.
    pub entries: Vec<TrashEntry>,
    /// Older ones that did not fit.
    pub more: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undeleted {
    pub restored: u64,
    /// These stay in the trash, as their names are in use.
    pub taken: u64,
    /// These stay too: they were removed before the directory around them, by another program.
    pub earlier: u64,
}
