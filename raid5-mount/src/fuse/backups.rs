//! The snapshot named `backup` shows each file under the same inode number whenever it is taken, so that a
//! backup tool knows the file again.
//!
//! The kernel must still tell one such snapshot's inodes from the next one's, and a reply to a lookup has only
//! one number for both uses. So that reply's attributes expire at once, and `stat` asks for the number anew.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use raid5_core::fs::{Attr, Kind};

pub const BACKUP_NAME: &[u8] = b"backup";

#[derive(Default)]
pub struct Backup {
    /// No snapshot has 0.
    tag: AtomicU16,
}

impl Backup {
    /// The kernel never keeps a snapshot's name, so this comes before any use of its files by path.
    pub fn note_root(&self, root: &Attr) {
        self.tag.store(root.inode.tag(), Relaxed);
    }

    /// A directory keeps its own number, by which the kernel seeks its name for a file handle.
    pub fn has(&self, attr: &Attr) -> bool {
        let tag = attr.inode.tag();
        tag != 0 && tag == self.tag.load(Relaxed) && attr.kind == Kind::File
    }
}
