//! What a caller needs in order to work on some inodes by itself, and to send its changes afterwards.

use bytes::Bytes;

use crate::fs::engine::Fs;
use crate::fs::record::{
    ACCESS_ACL, CAPABILITIES, CookieEntry, DEFAULT_ACL, FIRST_COOKIE, Inode, InodeFlags, InodeId,
    Kind, Result, Table, keys,
};

/// Names of a directory, each with the inode that it leads to.
pub type Names = Vec<(Bytes, Option<InodeId>)>;

impl Fs {
    /// `name`, followed by up to `limit` entries: those after it, or the first if it does not exist.
    pub(crate) async fn names_from(
        &self,
        directory: InodeId,
        name: &Bytes,
        limit: usize,
    ) -> Result<Names> {
        self.run(|op| {
            let directory = op.open_live(directory)?;
            let found = op.find(directory, name)?;
            let first = found.map_or(FIRST_COOKIE, |link| link.cookie + 1);
            let outer = |id| op.view.outer(id);
            let listed = op.listed(directory, first..u64::MAX, limit)?.into_iter();
            let listed = listed.map(|(_, CookieEntry { inode, name })| (name, Some(outer(inode))));
            let named = (name.clone(), found.map(|link| outer(link.inode)));
            Ok([named].into_iter().chain(listed).collect())
        })
        .await
    }

    /// Of the next `limit` inodes after `id`, the files, each with its size. They were made after it.
    pub(crate) async fn files_after(
        &self,
        id: InodeId,
        limit: usize,
    ) -> Result<Vec<(InodeId, u64)>> {
        self.run(|op| {
            let id = op.open_live(id)?;
            let mut files = Vec::new();
            for (key, bytes) in
                op.scan(&(Table::Inode.of(id).end..Table::Inode.whole().end), limit)?
            {
                let inode = Inode::decode(&bytes)?;
                if inode.kind == Kind::File && inode.links > 0 {
                    files.push((op.view.outer(keys::inode(&key)), inode.size));
                }
            }
            Ok(files)
        })
        .await
    }

    /// The inode as callers see it, and whether it has an ACL. `None` if what a change does to it depends
    /// on more than that.
    pub(crate) async fn plain_inode(&self, id: InodeId) -> Result<Option<(Inode, bool)>> {
        self.run(|op| {
            let id = op.open_live(id)?;
            let is_ordinary =
                |it: &Inode| it.links > 0 && !it.trimming && it.extras.flags == InodeFlags::NONE;
            let Some(inode) = op.find_inode(id)?.filter(is_ordinary) else {
                return Ok(None);
            };
            let has = |name| op.xattr(id, &inode, name).map(|value| value.is_some());
            let (has_acl, is_plain) = (has(ACCESS_ACL)? || has(DEFAULT_ACL)?, !has(CAPABILITIES)?);
            Ok(is_plain.then(|| (Inode { parent: op.view.outer(inode.parent), ..inode }, has_acl)))
        })
        .await
    }
}
