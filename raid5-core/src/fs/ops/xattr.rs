//! Extended attributes. A value is stored in numbered pieces, of which the last is short.

use bytes::Bytes;

use crate::fs::engine::{CallContext, Fs, Op, Step};
use crate::fs::record::{
    ACCESS_ACL, Acl, DEFAULT_ACL, FsError, Inode, InodeId, KeyChange, MAX_NAME, Result, SET_GROUP,
    Table, XattrMode, keys, require,
};

/// Linux passes no larger value, and no longer list of names.
const MAX_VALUE: usize = 64 << 10;
const MAX_NAMES: u32 = 64 << 10;
/// Of all the values of one inode.
const MAX_VALUES: u32 = 1 << 20;
const PIECE: usize = 4000;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

fn piece_key(id: InodeId, name: &[u8], piece: u8) -> keys::Key {
    Table::Xattr.key(id, &[name, &[0, piece]].concat())
}

fn check_name(name: &[u8]) -> Result<()> {
    require((1..=MAX_NAME).contains(&name.len()) && !name.contains(&0), FsError::AttributeName)?;
    // The kernel checks no permission for any other name under `system.`.
    let is_acl = [ACCESS_ACL, DEFAULT_ACL].contains(&name);
    require(is_acl || NAMESPACES.iter().any(|it| name.starts_with(it)), FsError::Unsupported)
}

impl Op<'_> {
    pub fn xattr(&self, id: InodeId, inode: &Inode, name: &[u8]) -> Step<Option<Bytes>> {
        if inode.xattr_names == 0 {
            return Ok(None);
        }
        let pieces =
            self.scan(&(piece_key(id, name, 0)..piece_key(id, name, u8::MAX)), u8::MAX.into())?;
        Ok((!pieces.is_empty()).then(|| pieces.into_iter().flat_map(|(_, piece)| piece).collect()))
    }

    /// Sets an attribute or removes it, and updates `inode`, which the caller saves.
    pub fn store_xattr(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Step<()> {
        let (listed, before) = (name.len() as u32 + 1, inode.xattr_names + inode.xattr_values);
        if let Some(old) = self.xattr(id, inode, name)? {
            (0..=old.len() / PIECE).for_each(|piece| self.delete(piece_key(id, name, piece as u8)));
            inode.xattr_names = inode.xattr_names.saturating_sub(listed);
            inode.xattr_values = inode.xattr_values.saturating_sub(old.len() as u32);
        }
        if let Some(value) = value {
            for piece in 0..=value.len() / PIECE {
                let bytes = Bytes::copy_from_slice(
                    &value[piece * PIECE..value.len().min((piece + 1) * PIECE)],
                );
                self.record(piece_key(id, name, piece as u8), KeyChange::Put(bytes));
            }
            inode.xattr_names = inode.xattr_names.saturating_add(listed);
            inode.xattr_values = inode.xattr_values.saturating_add(value.len() as u32);
            require(
                inode.xattr_names <= MAX_NAMES && inode.xattr_values <= MAX_VALUES,
                FsError::NoSpace,
            )?;
            self.grow((inode.xattr_names + inode.xattr_values).saturating_sub(before).into());
        }
        Ok(())
    }
}

impl Fs {
    pub async fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Bytes> {
        check_name(name)?;
        let value = self.run(|op| op.open(id).and_then(|id| op.xattr(id, &op.inode(id)?, name)));
        value.await?.ok_or(FsError::NoAttribute)
    }

    pub async fn xattr_names(&self, id: InodeId) -> Result<Vec<Vec<u8>>> {
        let pieces = self.run(|op| {
            let id = op.open(id)?;
            match op.inode(id)?.xattr_names {
                0 => Ok(Vec::new()),
                _ => op.scan(&Table::Xattr.of(id), MAX_NAMES as usize),
            }
        });
        let name =
            |(key, _): &(keys::Key, Bytes)| Some(keys::rest(key).strip_suffix(&[0, 0])?.to_vec());
        Ok(pieces.await?.iter().filter_map(name).collect())
    }

    /// An access ACL sets the mode too, which takes setgid away unless the caller is `in_group`.
    pub async fn set_xattr(
        &self,
        context: CallContext,
        id: InodeId,
        (name, value): (&[u8], &[u8]),
        mode: XattrMode,
        in_group: impl Fn(u32) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        require(value.len() <= MAX_VALUE, FsError::AttributeTooLarge)?;
        let is_acl = name == ACCESS_ACL || name == DEFAULT_ACL;
        // An ACL with no entries stands for none.
        let acl = (is_acl && value.len() > 4)
            .then(|| Acl::decode(value).ok_or(FsError::Invalid))
            .transpose()?;
        self.change(context, |op| {
            let id = op.open_live(id)?;
            let mut inode = op.inode(id)?;
            inode.require_unprotected()?;
            let exists = op.xattr(id, &inode, name)?.is_some();
            require(mode != XattrMode::Create || !exists, FsError::Exists)?;
            require(mode != XattrMode::Replace || exists, FsError::NoAttribute)?;
            let mut keep = !is_acl || acl.is_some();
            match &acl {
                Some(access) if name == ACCESS_ACL => {
                    let setgid = if inode.mode & SET_GROUP != 0 && !in_group(inode.gid) {
                        SET_GROUP
                    } else {
                        0
                    };
                    inode.mode = inode.mode & !0o777 & !setgid | access.mode();
                    keep = access.is_extended();
                }
                Some(_) => require(inode.is_directory(), FsError::Denied)?,
                None => {}
            }
            op.store_xattr(id, &mut inode, name, keep.then_some(value))?;
            inode.changed = op.now;
            op.save(id, &inode);
            Ok(())
        })
        .await
    }

    pub async fn remove_xattr(&self, context: CallContext, id: InodeId, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(context, |op| {
            let id = op.open_live(id)?;
            let mut inode = op.inode(id)?;
            inode.require_unprotected()?;
            let is_acl = name == ACCESS_ACL || name == DEFAULT_ACL;
            require(is_acl || op.xattr(id, &inode, name)?.is_some(), FsError::NoAttribute)?;
            op.store_xattr(id, &mut inode, name, None)?;
            inode.changed = op.now;
            op.save(id, &inode);
            op.shrink(&inode);
            Ok(())
        })
        .await
    }
}
