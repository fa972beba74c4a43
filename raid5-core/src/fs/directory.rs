//! Directories: finding, listing, adding and removing names.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::admission::Purpose;
use super::inode::Inode;
use super::keys::{self, Table};
use super::op::{Op, Step, decode, require};
use super::{Attr, Fs, FsError, InodeId, Kind, MAX_NAME, Result};

/// Lower cookies are left for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;
/// What the two entries of a name take beside the name itself.
const ENTRY_BYTES: u64 = 64;

/// The value under a name.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Link {
    pub inode: InodeId,
    pub cookie: u64,
}

#[derive(Clone, Debug)]
pub struct DirEntry {
    pub name: Bytes,
    /// Stays the same for as long as the name exists, and rises with each new one.
    pub cookie: u64,
    pub attr: Attr,
}

/// The value under a cookie.
#[derive(Serialize, Deserialize)]
struct Listed {
    inode: InodeId,
    name: Bytes,
}

impl Op<'_> {
    pub fn directory(&self, id: InodeId) -> Step<Inode> {
        Ok(Some(self.inode(id)?).filter(Inode::is_directory).ok_or(FsError::NotDirectory)?)
    }

    pub fn find(&self, directory: InodeId, name: &[u8]) -> Step<Option<Link>> {
        require(name.len() <= MAX_NAME, FsError::NameTooLong)?;
        require(
            !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0),
            FsError::Invalid,
        )?;
        self.directory(directory)?;
        Ok(self.get(&Table::Name.key(directory, name))?.map(|bytes| decode(&bytes)).transpose()?)
    }

    pub fn existing(&self, directory: InodeId, name: &[u8]) -> Step<Link> {
        Ok(self.find(directory, name)?.ok_or(FsError::NotFound)?)
    }

    /// Points a name at `link.inode`, and adds `directories` to the count of subdirectories.
    pub fn set_name(
        &mut self,
        directory: InodeId,
        name: &[u8],
        link: Link,
        directories: i32,
    ) -> Step<()> {
        self.put(Table::Name.key(directory, name), &link);
        let listed = Listed { inode: link.inode, name: Bytes::copy_from_slice(name) };
        self.put(Table::Cookie.numbered(directory, link.cookie), &listed);
        self.adjust(directory, 0, directories)
    }

    pub fn add_name(
        &mut self,
        directory: InodeId,
        name: &[u8],
        inode: InodeId,
        kind: Kind,
    ) -> Step<()> {
        require(self.find(directory, name)?.is_none(), FsError::Exists)?;
        let mut parent = self.directory(directory)?;
        require(parent.links > 0, FsError::NotFound)?;
        let link = Link { inode, cookie: parent.next_cookie };
        (parent.next_cookie, parent.size) =
            (parent.next_cookie.saturating_add(1), parent.size.saturating_add(1));
        self.save(directory, &parent);
        self.set_name(directory, name, link, (kind == Kind::Directory).into())
    }

    pub fn grow_by_name(&mut self, name: &[u8]) {
        self.grow(ENTRY_BYTES + 2 * name.len() as u64);
    }

    pub fn remove_name(
        &mut self,
        directory: InodeId,
        name: &[u8],
        link: Link,
        kind: Kind,
    ) -> Step<()> {
        // Read now, so that a lost node fails this call and not the commit.
        self.get(&Table::Cookie.numbered(directory, link.cookie))?;
        self.delete(Table::Name.key(directory, name));
        self.delete(Table::Cookie.numbered(directory, link.cookie));
        self.adjust(directory, -1, -i32::from(kind == Kind::Directory))
    }

    fn adjust(&mut self, id: InodeId, entries: i64, directories: i32) -> Step<()> {
        let mut directory = self.directory(id)?;
        directory.size = directory.size.saturating_add_signed(entries);
        directory.links =
            directory.links.checked_add_signed(directories).ok_or(FsError::TooManyLinks)?;
        directory.touch(self.now);
        self.save(id, &directory);
        Ok(())
    }

    /// Takes one name from an inode, which must be a directory, and empty, or must not be one.
    pub fn drop_link(&mut self, id: InodeId, as_directory: bool) -> Step<Kind> {
        let mut inode = self.inode(id)?;
        match (as_directory, inode.is_directory()) {
            (true, true) => require(inode.size == 0, FsError::NotEmpty)?,
            (true, false) => return Err(FsError::NotDirectory.into()),
            (false, is_directory) => require(!is_directory, FsError::IsDirectory)?,
        }
        inode.links = if as_directory { 0 } else { inode.links.saturating_sub(1) };
        inode.changed = self.now;
        self.save(id, &inode);
        if inode.links == 0 {
            self.orphan(id);
        }
        self.effects.purpose = Purpose::Shrink;
        Ok(inode.kind)
    }
}

impl Fs {
    /// The result, like every new inode, is held until [`Fs::forget`].
    pub async fn lookup(&self, directory: InodeId, name: &[u8]) -> Result<Attr> {
        self.run(|op| {
            let id = op.existing(directory, name)?.inode;
            Ok(op.hand_out(op.inode(id)?.attr(id)))
        })
        .await
    }

    /// A directory's parent, and the cookie that its next new name will get.
    pub async fn directory_bounds(&self, id: InodeId) -> Result<(InodeId, u64)> {
        self.run(|op| op.directory(id).map(|directory| (directory.parent, directory.next_cookie)))
            .await
    }

    /// Up to `limit` entries with cookies in `cookies`. Each is held, as after a lookup.
    pub async fn list(
        &self,
        id: InodeId,
        cookies: std::ops::Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirEntry>> {
        let range =
            Table::Cookie.numbered(id, cookies.start)..Table::Cookie.numbered(id, cookies.end);
        let entries = self.run(|op| {
            op.directory(id)?;
            let found = op.scan(&range, limit)?;
            let entry = |(key, bytes): (keys::Key, Bytes)| {
                let Listed { inode, name } = decode(&bytes)?;
                Ok(DirEntry {
                    name,
                    cookie: keys::number(&key),
                    attr: op.hand_out(op.inode(inode)?.attr(inode)),
                })
            };
            found.into_iter().map(entry).collect()
        });
        let entries = entries.await?;
        self.note_access(id);
        Ok(entries)
    }

    pub async fn unlink(&self, directory: InodeId, name: &[u8]) -> Result<()> {
        self.remove(directory, name, false).await
    }

    pub async fn remove_directory(&self, directory: InodeId, name: &[u8]) -> Result<()> {
        self.remove(directory, name, true).await
    }

    async fn remove(&self, directory: InodeId, name: &[u8], as_directory: bool) -> Result<()> {
        self.change(|op| {
            let link = op.existing(directory, name)?;
            let kind = op.drop_link(link.inode, as_directory)?;
            op.remove_name(directory, name, link, kind)
        })
        .await
    }
}
