//! What a change does to an inode. The filesystem and a mount that works ahead of it both go by this.

use twox_hash::XxHash3_128;

use super::calls::{Creator, SetAttr};
use super::error::{FsError, Result};
use super::extras::{Extras, InodeFlags};
use super::inode::{Inode, InodeId, Kind, SET_GROUP, Time};

/// A file no larger lives in the tree.
pub const MAX_INLINE: u64 = 2048;
pub const MAX_SYMLINK: usize = 4095;
const DAY: i64 = 24 * 3600;

impl Inode {
    /// A new inode in this directory, before the umask or a default ACL is applied.
    pub fn child(&self, kind: Kind, mode: u16, by: Creator, now: Time) -> Inode {
        let mut inode = Inode::new(kind, mode, (by.uid, by.gid), now);
        let can_have_flags = matches!(kind, Kind::File | Kind::Directory);
        let flags = if can_have_flags { self.extras.flags.0 & InodeFlags::INHERITED.0 } else { 0 };
        inode.extras =
            Extras { born: Some(now), flags: InodeFlags(flags), project: self.extras.project };
        if self.mode & SET_GROUP != 0 {
            inode.gid = self.gid;
            inode.mode |= if inode.is_directory() { SET_GROUP } else { 0 };
        }
        inode
    }

    pub fn apply_umask(&mut self, umask: u16) {
        self.mode &= !(umask & 0o777);
    }

    /// Sets all but the size.
    pub fn set(&mut self, set: SetAttr, now: Time) {
        self.mode = set.mode.map_or(self.mode, |mode| mode & 0o7777);
        if set.drop_privileges {
            self.mode &= !self.attr(InodeId::ROOT).privileges();
        }
        self.uid = set.uid.unwrap_or(self.uid);
        self.gid = set.gid.unwrap_or(self.gid);
        self.accessed = set.accessed.unwrap_or(self.accessed);
        self.modified = set.modified.unwrap_or(self.modified);
        self.changed = now;
    }

    /// Sets the access time if it is no later than the last change, or a day old. Says whether it did.
    pub fn note_access(&mut self, now: Time) -> bool {
        let is_due = self.accessed <= self.modified.max(self.changed)
            || now.secs.saturating_sub(self.accessed.secs) >= DAY;
        let is_due = is_due && !self.extras.flags.has(InodeFlags::NO_ACCESS_TIME);
        if is_due {
            self.accessed = now;
        }
        is_due
    }

    /// Changes a directory's counts of entries and of subdirectories.
    pub fn adjust(&mut self, entries: i64, directories: i32, now: Time) -> Result<()> {
        self.links = self.links.checked_add_signed(directories).ok_or(FsError::TooManyLinks)?;
        self.size = self.size.saturating_add_signed(entries);
        self.touch(now);
        Ok(())
    }

    /// Takes one name from an inode, which must be a directory, and empty, or must not be one.
    pub fn unlink(&mut self, as_directory: bool, now: Time) -> Result<()> {
        match (as_directory, self.is_directory()) {
            (true, true) if self.size > 0 => return Err(FsError::NotEmpty),
            (true, false) => return Err(FsError::NotDirectory),
            (false, true) => return Err(FsError::IsDirectory),
            _ => {}
        }
        self.links = if as_directory { 0 } else { self.links.saturating_sub(1) };
        self.changed = now;
        Ok(())
    }
}

/// A digest of the inodes that a change touches, as they were before it. That of a directory leaves its
/// entries and its times out, since changes to different names do not conflict.
#[derive(Default)]
pub struct Basis {
    states: Vec<u8>,
    has_name: bool,
}

impl Basis {
    /// The inodes come in the order of their numbers. One that the change makes is `None`.
    pub fn add(&mut self, id: InodeId, inode: Option<&Inode>) {
        let state = inode.map(|inode| {
            let Inode { mode, uid, gid, size, links, changed, .. } = *inode;
            self.has_name |= links > 0;
            let content = (!inode.is_directory()).then_some((size, links, changed));
            (mode, uid, gid, inode.xattr_names, inode.xattr_values, content)
        });
        postcard::to_io(&(id, state), &mut self.states).expect("it is plain data");
    }

    pub fn digest(&self) -> u64 {
        XxHash3_128::oneshot(&self.states) as u64
    }

    /// Whether none of the inodes had a name.
    pub fn is_private(&self) -> bool {
        !self.has_name
    }
}
