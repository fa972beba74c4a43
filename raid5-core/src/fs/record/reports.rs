//! What the operator is told of the filesystem. The names of the fields are keys of the JSON.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{Attr, InodeId, Time};
use super::quota::{Amount, Subject};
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

/// The first of many paths, each from the root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Paths {
    pub first: Vec<Bytes>,
    pub count: u64,
}

impl Paths {
    /// These keep a report within a frame.
    const MAX_PATHS: usize = 1000;
    const MAX_BYTES: usize = 200 << 10;

    pub(crate) fn add(&mut self, path: impl FnOnce() -> Vec<u8>) {
        self.count += 1;
        if self.first.len() < Paths::MAX_PATHS
            && self.first.iter().map(Bytes::len).sum::<usize>() < Paths::MAX_BYTES
        {
            self.first.push(path().into());
        }
    }
}

/// What cutting the lost nodes out of the trees does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amputation {
    pub nodes: u64,
    /// Stands for those nodes, so that no others are cut on the word that was given for these.
    pub token: u64,
    /// Files that go, as some of their content cannot be found.
    pub dropped: Paths,
    /// What has lost its name or its size, by its new path under `lost+found`.
    pub found: Paths,
    /// What stays, and has lost its owner and mode, or its extended attributes.
    pub reset: Paths,
    /// Files of which nothing is left to name them by.
    pub untraced: u64,
    /// A part of the list of snapshots is lost, and the snapshots in it go.
    pub loses_snapshots: bool,
    /// The addresses of servers that have been replaced, are away, and may hold what is missing.
    pub last_hopes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaReport {
    /// A directory has the number that callers know.
    pub subject: Subject,
    /// Of a directory, from the root, unless it is gone.
    pub path: Option<Bytes>,
    pub limit: Amount,
    /// `None` while it is being counted.
    pub used: Option<Amount>,
}

/// In bytes. All but `size` add up to that. The field names are keys of JSON: never rename one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpaceUse {
    /// The content of the files that have a name. A block that several share counts once.
    pub files: u64,
    /// What only the trash, or a deleted file that is open, has of the live tree.
    pub trash: u64,
    /// What only snapshots have, their metadata too.
    pub snapshots: u64,
    /// With the content of the smallest files.
    pub metadata: u64,
    /// Promised by `fallocate`.
    pub preallocated: u64,
    pub free: u64,
    pub reserve: u64,
    pub size: u64,
}
