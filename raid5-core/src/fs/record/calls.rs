//! The arguments and the results of calls that cross the network from one mount to another.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{Attr, Time};

/// `None` leaves a field as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetAttr {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Clears setuid, and setgid if the group may execute, as a write or a change of owner must.
    pub drop_privileges: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Creator {
    pub uid: u32,
    pub gid: u32,
    pub umask: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DirEntry {
    pub name: Bytes,
    /// Stays the same for as long as the name exists, and rises with each new one.
    pub cookie: u64,
    pub attr: Attr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    /// Leaves the device 0:0 at the old name, with this owner. An overlay marks a removal that way.
    Whiteout {
        uid: u32,
        gid: u32,
        replaces: bool,
    },
}

impl RenameMode {
    /// Whether an inode that has the new name loses it.
    pub(crate) fn replaces(self) -> bool {
        matches!(self, RenameMode::Replace | RenameMode::Whiteout { replaces: true, .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Whence {
    Data,
    Hole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

/// What `df` shows, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub total: u64,
    pub used: u64,
    pub free: u64,
    pub inodes: u64,
}
