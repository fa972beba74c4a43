//! The keys of the filesystem's tree: a table (1 byte), an inode (8, big-endian), and the rest.
//!
//! The table comes first, so that the inodes of one directory lie together with nothing between.

use std::ops::Range;

use super::inode::InodeId;

pub type Key = Vec<u8>;

/// The bytes of a key that name its table and its inode.
pub const PREFIX: usize = 9;

pub const EVERYTHING: Range<&[u8]> = &[]..&[u8::MAX];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Inode = 1,
    /// A directory's entries by name.
    Name = 2,
    /// The same entries in the order they were made.
    Cookie = 3,
    /// The content of a symbolic link or a tiny file.
    Body = 4,
    /// By name, a zero byte, and the number of a piece of the value.
    Xattr = 5,
    /// By the number of the chunk in its file.
    Chunk = 6,
    /// Inodes that have no name, or chunks past their end.
    Orphan = 7,
    /// Removed names, by their number. The inode is 0.
    Trash = 8,
    /// By caller, and then by slot. These pass through batches, and end in the root and not the tree.
    Superblock = 9,
}

impl Table {
    pub fn key(self, inode: InodeId, rest: &[u8]) -> Key {
        [&[self as u8][..], &inode.0.to_be_bytes(), rest].concat()
    }

    pub fn of_key(key: &[u8]) -> Option<Table> {
        use Table::*;
        let all = [Inode, Name, Cookie, Body, Xattr, Chunk, Orphan, Trash, Superblock];
        all.into_iter().find(|table| key.first() == Some(&(*table as u8)))
    }

    pub fn numbered(self, inode: InodeId, number: u64) -> Key {
        self.key(inode, &number.to_be_bytes())
    }

    /// All keys of one inode.
    pub fn of(self, inode: InodeId) -> Range<Key> {
        self.key(inode, &[])..self.key(InodeId(inode.0.saturating_add(1)), &[])
    }

    pub fn whole(self) -> Range<Key> {
        vec![self as u8]..vec![self as u8 + 1]
    }
}

pub fn rest(key: &[u8]) -> &[u8] {
    key.get(PREFIX..).unwrap_or_default()
}

fn number_in(bytes: Option<&[u8]>) -> u64 {
    bytes.and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

pub fn inode(key: &[u8]) -> InodeId {
    InodeId(number_in(key.get(1..)))
}

pub fn number(key: &[u8]) -> u64 {
    number_in(key.get(PREFIX..))
}

/// The least key that is greater.
pub fn after(key: &[u8]) -> Key {
    [key, &[0]].concat()
}

pub fn borrowed(range: &Range<Key>) -> Range<&[u8]> {
    &range.start[..]..&range.end[..]
}
