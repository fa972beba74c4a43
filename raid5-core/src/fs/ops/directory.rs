//! Directories: finding, listing, adding and removing names.

use std::ops::Range;

use bytes::Bytes;

use crate::fs::engine::{CallContext, Fs, Op, Retry, Step};
use crate::fs::record::{
    Attr, CookieEntry, DirEntry, FsError, Inode, InodeId, Kind, NameEntry, Remover, Result,
    SNAPSHOTS_NAME, Table, check_name, decode, keys, require,
};

/// What the two entries of a name take beside the name itself.
const ENTRY_BYTES: u64 = 64;

impl Op<'_> {
    pub fn directory(&self, id: InodeId) -> Step<Inode> {
        Ok(Some(self.inode(id)?).filter(Inode::is_directory).ok_or(FsError::NotDirectory)?)
    }

    pub fn find(&self, directory: InodeId, name: &[u8]) -> Step<Option<NameEntry>> {
        check_name(name)?;
        require(!self.is_snapshots(directory, name), FsError::ReadOnly)?;
        self.directory(directory)?;
        match self.get(&Table::Name.key(directory, name)) {
            Err(Retry::Node(miss)) if self.is_lost(&miss) => {
                self.find_by_cookie(directory, name, miss)
            }
            found => Ok(found?.map(|bytes| decode(&bytes)).transpose()?),
        }
    }

    /// As callers see it.
    fn parent_of(&self, id: InodeId) -> Step<InodeId> {
        let is_snapshot = id == InodeId::ROOT && !self.is_live();
        Ok(if is_snapshot {
            InodeId::SNAPSHOTS
        } else {
            self.view.outer(self.directory(id)?.parent)
        })
    }

    fn is_snapshots(&self, directory: InodeId, name: &[u8]) -> bool {
        directory == InodeId::ROOT && name == SNAPSHOTS_NAME && self.is_live()
    }

    /// Up to `limit` entries of a directory, with their cookies.
    pub fn listed(
        &self,
        id: InodeId,
        cookies: Range<u64>,
        limit: usize,
    ) -> Step<Vec<(u64, CookieEntry)>> {
        let range =
            Table::Cookie.numbered(id, cookies.start)..Table::Cookie.numbered(id, cookies.end);
        let found = self.scan(&range, limit)?.into_iter();
        found.map(|(key, bytes)| Ok((keys::number(&key), decode(&bytes)?))).collect()
    }

    pub fn existing(&self, directory: InodeId, name: &[u8]) -> Step<NameEntry> {
        Ok(self.find(directory, name)?.ok_or(FsError::NotFound)?)
    }

    /// Points a name at `link.inode`, and adds `directories` to the count of subdirectories.
    pub fn set_name(
        &mut self,
        directory: InodeId,
        name: &[u8],
        link: NameEntry,
        directories: i32,
    ) -> Step<()> {
        self.put(Table::Name.key(directory, name), &link);
        let listed = CookieEntry { inode: link.inode, name: Bytes::copy_from_slice(name) };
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
        parent.require_mutable()?;
        let link = NameEntry { inode, cookie: parent.next_cookie };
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
        link: NameEntry,
        kind: Kind,
    ) -> Step<()> {
        self.delete(Table::Name.key(directory, name));
        self.delete(Table::Cookie.numbered(directory, link.cookie));
        self.adjust(directory, -1, -i32::from(kind == Kind::Directory))
    }

    fn adjust(&mut self, id: InodeId, entries: i64, directories: i32) -> Step<()> {
        let mut directory = self.directory(id)?;
        directory.adjust(entries, directories, self.now)?;
        self.save(id, &directory);
        Ok(())
    }

    /// Takes one name from an inode, which must be a directory, and empty, or must not be one.
    pub fn drop_link(
        &mut self,
        place: (InodeId, &[u8]),
        id: InodeId,
        as_directory: bool,
        by: Remover,
    ) -> Step<Kind> {
        let mut inode = self.inode(id)?;
        self.directory(place.0)?.require_unprotected()?;
        inode.require_unprotected()?;
        inode.unlink(as_directory, self.now)?;
        self.trash(place, id, &mut inode, by);
        self.save(id, &inode);
        if inode.is_nameless() {
            self.orphan(id);
        }
        self.shrink(&inode);
        Ok(inode.kind)
    }
}

impl Fs {
    /// The result, like every new inode, is held until [`Fs::forget`].
    ///
    /// The name `.` gives an inode of any kind itself, and `..` a directory's parent. That is how a file
    /// handle becomes a file again.
    pub async fn lookup(&self, directory: InodeId, name: &[u8]) -> Result<Attr> {
        self.run(|op| {
            let id = match op.open(directory)? {
                id if name == b"." || name == b".." => {
                    let inode = op.inode(id)?;
                    require(inode.links > 0, FsError::Stale)?;
                    if name == b"." { id } else { op.open(op.parent_of(id)?)? }
                }
                InodeId::SNAPSHOTS => return op.look_up_snapshot(name),
                directory if op.is_snapshots(directory, name) => InodeId::SNAPSHOTS,
                directory => op.existing(directory, name)?.inode,
            };
            op.hand_out_inode(id)
        })
        .await
    }

    /// A directory's parent, and the cookie that its next new name will get.
    pub(crate) async fn directory_bounds(&self, id: InodeId) -> Result<(InodeId, u64)> {
        self.run(|op| {
            let id = op.open(id)?;
            Ok((op.parent_of(id)?, op.directory(id)?.next_cookie))
        })
        .await
    }

    /// Up to `limit` entries with cookies in `cookies`. Each is held, as after a lookup.
    ///
    /// One whose inode is lost has no links. If names are lost, a further entry has an empty name.
    pub async fn list(
        &self,
        id: InodeId,
        cookies: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirEntry>> {
        let entries = self.run(|op| {
            let id = op.open(id)?;
            if id == InodeId::SNAPSHOTS {
                return op.list_snapshots(&cookies, limit);
            }
            op.directory(id)?;
            let (found, is_whole) = match op.listed(id, cookies.clone(), limit) {
                Err(Retry::Node(miss)) if op.is_lost(&miss) => {
                    op.list_remains(id, &cookies, limit)?
                }
                found => (found?, true),
            };
            let entry = |(cookie, CookieEntry { inode, name })| {
                Ok(DirEntry { name, cookie, attr: op.hand_out_listed(inode)? })
            };
            let mut entries = found.into_iter().map(entry).collect::<Step<Vec<_>>>()?;
            // A salvage has said so once, and many programs drop a listing that ends in an error.
            if !is_whole && !self.array().is_salvage() {
                entries.push(DirEntry {
                    name: Bytes::new(),
                    cookie: cookies.end - 1,
                    attr: op.hand_out_inode(id)?,
                });
            }
            Ok(entries)
        });
        let entries = entries.await?;
        self.note_access(id, None);
        Ok(entries)
    }

    pub async fn unlink(
        &self,
        context: CallContext,
        directory: InodeId,
        name: &[u8],
    ) -> Result<()> {
        self.remove(context, directory, name, false, Remover::default()).await
    }

    pub async fn remove(
        &self,
        context: CallContext,
        directory: InodeId,
        name: &[u8],
        as_directory: bool,
        by: Remover,
    ) -> Result<()> {
        self.change(context, |op| {
            let directory = op.open_live(directory)?;
            let link = op.existing(directory, name)?;
            let kind = op.drop_link((directory, name), link.inode, as_directory, by)?;
            op.remove_name(directory, name, link, kind)
        })
        .await
    }
}
