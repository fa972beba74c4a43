//! Reading and setting what `stat` shows.

use bytes::Bytes;

use crate::fs::engine::{AccessTimes, CallContext, Fetched, Fs, Op};
use crate::fs::record::{
    ACCESS_ACL, Acl, Attr, FsError, InodeFlags, InodeId, Kind, Result, SetAttr, Time, require,
};
use crate::protocol::Features;

impl Fs {
    pub async fn attributes(&self, id: InodeId) -> Result<Attr> {
        self.run(|op| op.open(id).and_then(|id| Ok(op.attr(id, &op.inode(id)?)))).await
    }

    /// The attributes, with the birth time if that is known.
    pub async fn birth(&self, id: InodeId) -> Result<(Attr, Option<Time>)> {
        self.run(|op| {
            let id = op.open(id)?;
            let inode = op.inode(id)?;
            Ok((op.attr(id, &inode), inode.extras.born))
        })
        .await
    }

    /// It is `Unsupported` while a mount could lead that would not obey them. Only a caller who
    /// `may_protect` can change whether the inode is immutable or append-only.
    pub async fn set_flags(
        &self,
        context: CallContext,
        id: InodeId,
        flags: InodeFlags,
        may_protect: bool,
    ) -> Result<Attr> {
        let features = self.array().servers().lock().committed().config.features;
        let are_obeyed = features.contains(Features::INODE_FLAGS) && flags.0 <= InodeFlags::ALL.0;
        require(are_obeyed || flags == InodeFlags::NONE, FsError::Unsupported)?;
        self.change(context, |op| {
            let id = op.open_live(id)?;
            let mut inode = op.inode(id)?;
            let changed = InodeFlags(flags.0 ^ inode.extras.flags.0);
            require(may_protect || !changed.protect(), FsError::NotPermitted)?;
            if flags.0 & !inode.extras.flags.0 == 0 {
                // A full volume must not keep a file from being made deletable.
                op.shrink(&inode);
            }
            (inode.extras.flags, inode.changed) = (flags, op.now);
            Ok(op.save(id, &inode))
        })
        .await
    }

    /// Never waits, and so may fail to say that an inode has no extended attribute.
    pub(crate) fn lacks_xattrs(&self, id: InodeId) -> bool {
        let count = |op: &mut Op| op.open(id).and_then(|id| Ok(op.inode(id)?.xattr_names));
        matches!(self.attempt(count, &Fetched::default()), (Ok(0), _))
    }

    pub async fn set_attributes(
        &self,
        context: CallContext,
        id: InodeId,
        set: SetAttr,
    ) -> Result<Attr> {
        let (attr, trimming) = self
            .change(context, |op| {
                let id = op.open_live(id)?;
                let mut inode = op.inode(id)?;
                if (SetAttr { drop_privileges: false, ..set }) == SetAttr::default() {
                    inode.require_mutable()?;
                } else {
                    inode.require_unprotected()?;
                }
                if let Some(size) = set.size {
                    op.truncate(id, &mut inode, size)?;
                }
                if let Some(mode) = set.mode
                    && let Some(stored) = op.xattr(id, &inode, ACCESS_ACL)?
                {
                    let mut access = Acl::decode(&stored).ok_or(FsError::Damaged)?;
                    access.set_mode(mode);
                    op.store_xattr(id, &mut inode, ACCESS_ACL, Some(&access.encode()))?;
                }
                inode.set(set, op.now);
                Ok((op.save(id, &inode), inode.trimming.then_some(id)))
            })
            .await?;
        let Some(trimming) = trimming else { return Ok(attr) };
        match self.reclaim(trimming).await {
            // The size is set. The rest is done before the file next changes.
            Ok(()) | Err(FsError::NoSpace) => {}
            Err(error) => return Err(error),
        }
        self.attributes(id).await
    }

    pub async fn read_link(&self, id: InodeId) -> Result<Bytes> {
        self.run(|op| {
            let id = op.open(id)?;
            let inode = op.inode(id)?;
            require(inode.kind == Kind::Symlink, FsError::Invalid)?;
            op.body(id, &inode)
        })
        .await
    }

    pub(crate) fn keeps_access_times(&self) -> bool {
        let access = self.access();
        access.times != AccessTimes::None && !access.is_read_only
    }

    /// Notes a read, at `time` or else now. A reader never waits or fails for that.
    pub(crate) fn note_access(&self, id: InodeId, time: Option<Time>) {
        let times = self.access().times;
        let note = |op: &mut Op| {
            let id = op.open_live(id)?;
            let mut inode = op.inode(id)?;
            if (times == AccessTimes::All || !inode.is_directory())
                && inode.note_access(time.unwrap_or(op.now))
            {
                op.save(id, &inode);
            }
            Ok(())
        };
        if self.keeps_access_times() {
            let _ = self.attempt(note, &Fetched::default());
        }
    }
}
