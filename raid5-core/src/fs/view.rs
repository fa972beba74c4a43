//! The inode numbers that callers see, and the tree that each belongs to.
//!
//! Inside an operation an inode has its number in the tree. Outside, an inode of a snapshot also
//! has the snapshot's tag in its top 16 bits, and a live one has a base added. A rollback raises
//! the base above every number handed out before, so that those are stale and never alias a file.

use super::create::GROUP;
use super::inode::Inode;
use super::op::{Op, Step, require};
use super::{Attr, Fs, FsError, InodeId};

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

    fn tag(self) -> u16 {
        (self.0 >> TAG_SHIFT) as u16
    }
}

impl Fs {
    pub fn inode_base(&self) -> u64 {
        self.state.lock().catalog.head.inode_base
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

impl Op<'_> {
    /// Turns to the tree of a caller's inode, and returns its number there.
    pub fn open(&mut self, id: InodeId) -> Step<InodeId> {
        let state = self.state;
        (self.view, self.tree.tree) = match id.tag() {
            0 => (state.catalog.live(), &state.tree),
            tag => (View::Snapshot { tag }, &state.catalog.tagged(tag).ok_or(FsError::Stale)?.tree),
        };
        Ok(self.view.inner(id).ok_or(FsError::Stale)?)
    }

    /// Like `open`, for an inode that is to be changed.
    pub fn open_live(&mut self, id: InodeId) -> Step<InodeId> {
        if id.is_in_snapshots() { Err(FsError::ReadOnly.into()) } else { self.open(id) }
    }

    /// For work of many steps on numbers in the live tree: stops it if there has been a rollback.
    pub fn since(&self, base: u64) -> Step<()> {
        Ok(require(self.state.catalog.head.inode_base == base, FsError::Stale)?)
    }

    pub fn is_live(&self) -> bool {
        matches!(self.view, View::Live { .. })
    }

    pub fn attr(&self, id: InodeId, inode: &Inode) -> Attr {
        inode.attr(self.view.outer(id))
    }
}
