//! New inodes, and further names for old ones.

use bytes::Bytes;

use crate::fs::engine::{CallContext, Fs, Op, Step};
use crate::fs::record::{
    ACCESS_ACL, Acl, Attr, Creator, DEFAULT_ACL, FsError, GROUP, Inode, InodeId, KeyChange, Kind,
    MAX_SYMLINK, Result, Table, require,
};

/// What an inode's entry takes.
const INODE_BYTES: u64 = 96;

#[derive(Clone, Copy, Debug)]
pub struct NewInode<'a> {
    pub kind: Kind,
    pub mode: u16,
    pub device: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

impl NewInode<'_> {
    pub fn new(kind: Kind, mode: u16) -> Self {
        NewInode { kind, mode, device: 0, target: &[] }
    }
}

impl Op<'_> {
    pub fn make_root(&mut self, owner: (u32, u32)) -> Step<()> {
        let mut root = Inode::new(Kind::Directory, 0o755, owner, self.now);
        (root.parent, root.extras.born) = (InodeId::ROOT, Some(self.now));
        self.save(InodeId::ROOT, &root);
        (self.effects.counters.next_inode, self.effects.counters.inodes) = (GROUP, 1);
        Ok(())
    }

    pub(super) fn create(
        &mut self,
        context: CallContext,
        (directory, name): (InodeId, Option<&[u8]>),
        new: NewInode<'_>,
        by: Creator,
    ) -> Step<Attr> {
        let mut parent = self.directory(directory)?;
        parent.require_mutable()?;
        let id = match context.replayed() {
            Some(applied) => self.take_number_again(&mut parent, InodeId(applied.outcome))?,
            None => self.take_number(&mut parent)?,
        };
        self.save(directory, &parent);
        let mut inode = Inode {
            device: new.device,
            era: self.state.era(),
            ..parent.child(new.kind, new.mode, by, self.now)
        };
        if inode.is_directory() {
            inode.parent = directory;
        }
        if new.kind == Kind::Symlink {
            inode.size = new.target.len() as u64;
            self.record(
                Table::Body.key(id, &[]),
                KeyChange::Put(Bytes::copy_from_slice(new.target)),
            );
        } else {
            let default = self.xattr(directory, &parent, DEFAULT_ACL)?;
            self.inherit_access((id, &mut inode), default, by.umask)?;
        }
        match name {
            Some(name) => self.add_name(directory, name, id, new.kind)?,
            None => {
                inode.links = 0;
                self.orphan(id);
            }
        }
        self.grow(INODE_BYTES + inode.size);
        self.grow_by_name(name.unwrap_or_default());
        Ok(self.save(id, &inode))
    }

    /// Applies the directory's default ACL, or else the umask.
    fn inherit_access(
        &mut self,
        (id, inode): (InodeId, &mut Inode),
        default: Option<Bytes>,
        umask: u16,
    ) -> Step<()> {
        let Some(default) = default else {
            inode.apply_umask(umask);
            return Ok(());
        };
        let mut access = Acl::decode(&default).ok_or(FsError::Damaged)?;
        access.set_mode(access.mode() & inode.mode);
        inode.mode = inode.mode & !0o777 | access.mode();
        if access.is_extended() {
            self.store_xattr(id, inode, ACCESS_ACL, Some(&access.encode()))?;
        }
        if inode.is_directory() {
            self.store_xattr(id, inode, DEFAULT_ACL, Some(&default))?;
        }
        Ok(())
    }
}

impl Fs {
    /// Makes an inode in `directory`. Without a name, it lasts until it is forgotten or linked.
    pub async fn create(
        &self,
        context: CallContext,
        directory: InodeId,
        name: Option<&[u8]>,
        new: NewInode<'_>,
        by: Creator,
    ) -> Result<Attr> {
        require(new.target.len() <= MAX_SYMLINK, FsError::NameTooLong)?;
        require((new.kind == Kind::Symlink) != new.target.is_empty(), FsError::Invalid)?;
        require(name.is_some() || new.kind == Kind::File, FsError::Invalid)?;
        self.change(context, |op| {
            let directory = op.open_live(directory)?;
            let attr = op.create(context, (directory, name), new, by)?;
            Ok(op.hand_out(attr))
        })
        .await
    }

    pub async fn link(
        &self,
        context: CallContext,
        id: InodeId,
        directory: InodeId,
        name: &[u8],
    ) -> Result<Attr> {
        self.change(context, |op| {
            let (id, directory) = (op.open_live(id)?, op.open_live(directory)?);
            let mut inode = op.inode(id)?;
            require(!inode.is_directory(), FsError::NotPermitted)?;
            inode.require_unprotected()?;
            let has_others = inode.links > 0;
            op.join_project((id, &mut inode), directory, has_others)?;
            op.add_name(directory, name, id, inode.kind)?;
            op.grow_by_name(name);
            if inode.links == 0 && !inode.trimming {
                op.delete(Table::Orphan.key(id, &[]));
            }
            inode.links = inode.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            inode.changed = op.now;
            let attr = op.save(id, &inode);
            Ok(op.hand_out(attr))
        })
        .await
    }
}
