//! What follows an inode in its record: its birth time, its flags and its project.
//!
//! raid5 0.1 reads past these, and drops them when it saves the inode.

use serde::{Deserialize, Serialize, Serializer};

use super::error::{FsError, Result, require};
use super::inode::{Attr, Inode, InodeId, Time};

/// In an [`Attr`], the flags lie above this many bits of permissions.
pub(super) const PERMISSION_BITS: u32 = 12;

/// What `chattr` sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeFlags(pub u8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extras {
    pub born: Option<Time>,
    pub flags: InodeFlags,
    /// The nearest directory with a quota that it is in, or is. Only the leader needs it, so it is stored apart.
    #[serde(skip)]
    pub project: Option<InodeId>,
}

/// Takes no bytes if it says nothing.
struct Tail(Extras);

impl Serialize for Tail {
    fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
        match self.0.project {
            Some(project) => (self.0, project).serialize(to),
            None if self.0 == Extras::default() => to.serialize_unit(),
            None => self.0.serialize(to),
        }
    }
}

impl InodeFlags {
    pub const NONE: InodeFlags = InodeFlags(0);
    pub const IMMUTABLE: InodeFlags = InodeFlags(1);
    pub const APPEND_ONLY: InodeFlags = InodeFlags(2);
    pub const NO_DUMP: InodeFlags = InodeFlags(4);
    pub const NO_ACCESS_TIME: InodeFlags = InodeFlags(8);
    /// Those that a new file or directory takes from its directory.
    pub(crate) const INHERITED: InodeFlags = InodeFlags(4 | 8);
    pub(crate) const ALL: InodeFlags = InodeFlags(15);

    pub fn has(self, flag: InodeFlags) -> bool {
        self.0 & flag.0 != 0
    }

    /// Whether they keep it from being overwritten or removed.
    pub fn protect(self) -> bool {
        self.has(InodeFlags::IMMUTABLE) || self.has(InodeFlags::APPEND_ONLY)
    }
}

impl Attr {
    pub fn permissions(&self) -> u16 {
        self.mode % (1 << PERMISSION_BITS)
    }

    pub fn flags(&self) -> InodeFlags {
        InodeFlags((self.mode >> PERMISSION_BITS) as u8)
    }
}

impl Inode {
    /// The whole record.
    pub fn stored(&self) -> impl Serialize {
        (self, Tail(self.extras))
    }

    /// For a change that only adds: bytes at the end of a file, or a name to a directory.
    pub fn require_mutable(&self) -> Result<()> {
        require(!self.extras.flags.has(InodeFlags::IMMUTABLE), FsError::NotPermitted)
    }

    /// For any other change to it, or to its names.
    pub fn require_unprotected(&self) -> Result<()> {
        require(!self.extras.flags.protect(), FsError::NotPermitted)
    }
}
