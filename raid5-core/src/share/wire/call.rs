//! What a mount asks of the filesystem. Variants are only ever appended: their order is the wire format.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::lock::{Lock, LockKind};
use crate::array::BlockMap;
use crate::block::Epoch;
use crate::fs::{
    Attr, Creator, DirEntry, InodeFlags, InodeId, Kind, Remover, RenameMode, SetAttr, Time, Usage,
    Whence, XattrMode,
};
use crate::protocol::ProtocolRevision;
use crate::protocol::codec::shared_bytes;

/// Names an open file among those of one mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Handle(pub u64);

/// Rises whenever another mount changes a file, and now and then when none has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub(crate) epoch: Epoch,
    pub(crate) number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    /// The file, or the directory of a name.
    pub inode: InodeId,
    /// The open file that the call comes through, or that it opens.
    pub handle: Option<Handle>,
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Lookup(Bytes),
    Attributes,
    SetAttributes(SetAttr),
    ReadLink,
    Create {
        name: Option<Bytes>,
        kind: Kind,
        mode: u16,
        device: u32,
        target: Bytes,
        by: Creator,
    },
    Link {
        directory: InodeId,
        name: Bytes,
    },
    Remove {
        name: Bytes,
        as_directory: bool,
        by: Remover,
    },
    Rename {
        name: Bytes,
        to: (InodeId, Bytes),
        mode: RenameMode,
    },
    Open,
    Close,
    /// If `directly`, the answer may be a block map.
    Read {
        offset: u64,
        length: u32,
        directly: bool,
    },
    /// For an append, `offset` is where the mount believes the end to be.
    Write {
        offset: u64,
        #[serde(deserialize_with = "shared_bytes")]
        data: Bytes,
        appends: bool,
    },
    Copy {
        from: (InodeId, u64),
        to: u64,
        length: u64,
    },
    Allocate {
        bytes: (u64, u64),
        keep_size: bool,
        zero: bool,
    },
    Punch {
        offset: u64,
        length: u64,
    },
    Seek {
        offset: u64,
        whence: Whence,
    },
    Sync,
    Bounds,
    List {
        cookies: Range<u64>,
        limit: u32,
    },
    Usage,
    Xattr(Bytes),
    XattrNames,
    /// `groups` are those that the caller acts for. Root has `None`, and acts for all.
    SetXattr {
        name: Bytes,
        value: Bytes,
        mode: XattrMode,
        groups: Option<Vec<u32>>,
    },
    RemoveXattr(Bytes),
    TestLock(Lock),
    /// If it `waits`, a conflict is answered only after a moment.
    SetLock {
        lock: Lock,
        waits: bool,
    },
    /// Like `Attributes`, with the birth time.
    Birth,
    SetFlags {
        flags: InodeFlags,
        may_protect: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Attr(Attr),
    /// The name does not exist. While the mount is alone, that stays so for the cache time.
    Missing {
        is_exclusive: bool,
    },
    /// Unless `was_shared`, no other mount has ever changed anything that this one has seen.
    Opened {
        attr: Attr,
        version: Version,
        was_shared: bool,
    },
    Data(#[serde(deserialize_with = "shared_bytes")] Bytes),
    /// With the bytes that are wanted of the blocks.
    BlockMap(BlockMap, Range<usize>),
    Written {
        offset: u64,
        length: u64,
    },
    Offset(u64),
    Bounds {
        parent: InodeId,
        next_cookie: u64,
    },
    Entries(Vec<DirEntry>),
    Usage(Usage),
    Names(Vec<Vec<u8>>),
    Locked(Version),
    /// Its `pid` is 0 if another mount holds it.
    Conflict(Lock),
    Born(Attr, Option<Time>),
}

impl Answer {
    /// Whether this answers a write of which only a part was made.
    pub(in crate::share) fn is_short_for(&self, action: &Action) -> bool {
        matches!((action, self), (Action::Write { data, .. }, Answer::Written { length, .. })
            if *length < data.len() as u64)
    }
}

impl Action {
    /// Whether it changes a file's content or attributes.
    pub(in crate::share) fn alters(&self) -> bool {
        use Action::*;
        matches!(
            self,
            SetAttributes(_)
                | Write { .. }
                | Copy { .. }
                | Allocate { .. }
                | Punch { .. }
                | SetXattr { .. }
                | RemoveXattr(_)
                | SetFlags { .. }
        )
    }

    /// What a leader must know to decode it.
    pub(in crate::share) fn revision(&self) -> ProtocolRevision {
        match self {
            Action::Birth
            | Action::SetFlags { .. }
            | Action::Rename { mode: RenameMode::Whiteout { .. }, .. } => ProtocolRevision::SECOND,
            _ => ProtocolRevision::FIRST,
        }
    }

    pub fn changes(&self) -> bool {
        use Action::*;
        self.alters() || matches!(self, Create { .. } | Link { .. } | Remove { .. } | Rename { .. })
    }

    /// Whether its answer rests on nothing but its own inode and those that the answer describes.
    pub(in crate::share) fn only_reads(&self) -> bool {
        use Action::*;
        matches!(
            self,
            Lookup(_)
                | Attributes
                | Birth
                | ReadLink
                | Open
                | Read { .. }
                | Seek { .. }
                | Bounds
                | List { .. }
                | Usage
                | Xattr(_)
                | XattrNames
        )
    }

    /// The other changes take many steps, or leave nothing behind, and are simply made again.
    pub(in crate::share) fn has_receipt(&self) -> bool {
        use Action::*;
        self.changes()
            && !matches!(
                self,
                Copy { .. } | Allocate { .. } | Punch { .. } | Create { name: None, .. }
            )
    }

    pub(in crate::share) fn only_releases(&self) -> bool {
        matches!(
            self,
            Action::Close | Action::SetLock { lock: Lock { kind: LockKind::Unlocked, .. }, .. }
        )
    }

    /// Whether it may take away a name, or bytes from the end of a file.
    pub(in crate::share) fn discards(&self) -> bool {
        use Action::*;
        matches!(self, Remove { .. } | Rename { .. } | SetAttributes(SetAttr { size: Some(_), .. }))
    }

    /// About the bytes that a change takes while it is kept.
    pub(in crate::share) fn size(&self) -> usize {
        const WITH_NAMES: usize = 512;
        WITH_NAMES
            + match self {
                Action::Write { data, .. } => data.len(),
                Action::Create { target, .. } => target.len(),
                Action::SetXattr { value, groups, .. } => {
                    value.len() + groups.as_deref().map_or(0, size_of_val)
                }
                _ => 0,
            }
    }

    /// About the most bytes that it and its answer take.
    pub(in crate::share) fn weight(&self) -> usize {
        match self {
            Action::Read { length, .. } => *length as usize,
            Action::Write { data, .. } => data.len(),
            _ => 64 << 10,
        }
    }
}
