//! The inode numbers that callers see, and the tree that each belongs to.
//!
//! Inside an operation an inode has its number in the tree. Outside, an inode of a snapshot also
//! has the snapshot's tag in its top 16 bits, and a live one has a base added. A rollback raises
//! the base above every number handed out before, so that those are stale and never alias a file.

use super::inode::InodeId;

/// A directory takes numbers for its files this many at a time, so that they lie together.
pub const GROUP: u64 = 64;

const TAG_SHIFT: u32 = 48;

pub const MAX_INODE: u64 = 1 << TAG_SHIFT;

#[derive(Clone, Copy)]
pub enum View {
    Live { base: u64 },
    Snapshot { tag: u16 },
}

impl InodeId {
    /// Whether it is of a snapshot, or is the directory that lists them.
    pub fn is_in_snapshots(self) -> bool {
        self.tag() != 0 || self == InodeId::SNAPSHOTS
    }

    /// Whether it is that directory or one of its entries, which come and go without a call.
    pub fn tops_snapshots(self) -> bool {
        self == InodeId::SNAPSHOTS || (self.tag() != 0 && self.0 % MAX_INODE == InodeId::ROOT.0)
    }

    /// The same for a file in every snapshot. No live file reaches it, as that takes 2^47 numbers.
    pub fn across_snapshots(self) -> InodeId {
        InodeId((self.0 % MAX_INODE) | (MAX_INODE / 2))
    }

    pub fn tag(self) -> u16 {
        (self.0 >> TAG_SHIFT) as u16
    }
}

impl View {
    pub fn outer(self, id: InodeId) -> InodeId {
        match self {
            View::Live { .. } if id.0 < GROUP => id,
            View::Live { base } => InodeId(id.0.wrapping_add(base)),
            View::Snapshot { tag } => InodeId(id.0 | u64::from(tag) << TAG_SHIFT),
        }
    }

    /// `None` if it is not of this view.
    pub fn inner(self, id: InodeId) -> Option<InodeId> {
        match self {
            View::Live { .. } if id.0 < GROUP => Some(id),
            View::Live { base } => {
                id.0.checked_sub(base)
                    .filter(|number| *number >= GROUP && id.tag() == 0)
                    .map(InodeId)
            }
            View::Snapshot { tag } => (id.tag() == tag).then_some(InodeId(id.0 % MAX_INODE)),
        }
    }
}
