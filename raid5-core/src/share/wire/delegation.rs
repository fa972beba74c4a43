//! How a mount gets inodes to itself, and how it sends what it has done with them.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::call::{Call, Handle, Version};
use crate::block::Stamp;
use crate::fs::{Applied, Extras, Inode, InodeId, Names, Time};

/// Counts the delegations of a session, from 1. A mount has one at a time, and returns it whole.
pub type Serial = u64;

/// Asks that more inodes become part of a delegation, which this may also begin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DelegationRequest {
    pub serial: Serial,
    pub inode: InodeId,
    pub purpose: Purpose,
}

/// Says what comes with the inode.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Purpose {
    Change,
    /// The first names of the directory, and so many numbers for new inodes.
    Create {
        name: Bytes,
        numbers: u16,
    },
    /// The inode of this name, and those of the names after it.
    Remove {
        name: Bytes,
    },
    /// The file's content, and of so many inodes after it the small files, with theirs.
    Read {
        ahead: u16,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delegated {
    pub inodes: Vec<DelegatedInode>,
    /// Of the directory that was asked for.
    pub names: Names,
    pub numbers: Range<u64>,
    /// The bytes that changes may take while they are on their way.
    pub room: u64,
    /// That of the mount's last change.
    pub sequence: u64,
    /// By the leader's clock.
    pub time: Time,
    pub keeps_access_times: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DelegatedInode {
    pub id: InodeId,
    pub inode: Inode,
    pub extras: Extras,
    pub has_acl: bool,
    pub version: Version,
    pub content: Option<Bytes>,
}

/// What a mount has done under a delegation, and has told its application of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Deferred {
    Change {
        call: Call,
        applied: Applied,
        /// The file that it takes a name from.
        unlinked: Option<InodeId>,
    },
    Open(Handle, InodeId),
    Close(Handle),
    Access(InodeId, Time),
    Placed(PlacedWrite),
}

/// Writes that followed each other in a file. Their whole blocks are the next of their batch's loan.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlacedWrite {
    pub inode: InodeId,
    /// That of the first, whose outcome is its offset, with the sequence number and the time of the last.
    pub applied: Applied,
    pub head: Bytes,
    pub blocks: u32,
    pub tail: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteBehind {
    pub serial: Serial,
    pub deferred: Vec<Deferred>,
    /// Every server has flushed the blocks that the batch has placed in this loan.
    pub loan: Option<Stamp>,
    /// With this the delegation ends. The mount's kernel may still cache these inodes for a lease's time.
    pub returns: Option<Vec<InodeId>>,
}

impl Deferred {
    /// About the bytes that it takes on its way.
    pub fn size(&self) -> usize {
        match self {
            Deferred::Change { call, .. } => call.action.size(),
            Deferred::Placed(write) => 64 + write.head.len() + write.tail.len(),
            _ => 64,
        }
    }
}
