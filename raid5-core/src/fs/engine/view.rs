//! Which tree an operation looks at: the live one, or a snapshot's.

use super::Fs;
use super::op::{Op, Step};
use crate::fs::record::{Attr, FsError, Inode, InodeId, View, require};

impl Fs {
    pub(crate) fn inode_base(&self) -> u64 {
        self.state.lock().catalog.head.inode_base
    }
}

impl Op<'_> {
    /// Turns to the tree of a caller's inode, and returns its number there.
    pub fn open(&mut self, id: InodeId) -> Step<InodeId> {
        let state = self.state;
        (self.view, self.tree.tree) = match id.tag() {
            0 => (state.catalog.live(), &state.tree),
            tag => (
                View::Snapshot { tag },
                &state
                    .catalog
                    .tagged(tag)
                    .filter(|it| !it.is_incoming())
                    .ok_or(FsError::Stale)?
                    .tree,
            ),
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
