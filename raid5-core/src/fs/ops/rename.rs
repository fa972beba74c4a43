//! Moving and exchanging names.

use crate::fs::engine::{CallContext, Fs, Op, Step};
use crate::fs::record::{FsError, InodeId, Kind, NameEntry, Remover, RenameMode, Result, require};

/// Ends the walk to the root if damage has made a loop of it.
const MAX_DEPTH: usize = 1 << 20;

impl Op<'_> {
    /// Notes that an inode now has a name in `directory`. A directory cannot move into itself.
    fn move_into(&mut self, id: InodeId, directory: InodeId) -> Step<Kind> {
        let mut inode = self.inode(id)?;
        if inode.is_directory() && inode.parent != directory {
            let mut ancestor = directory;
            for _ in 0..MAX_DEPTH {
                require(ancestor != id, FsError::Invalid)?;
                if ancestor == InodeId::ROOT {
                    break;
                }
                ancestor = self.find_inode(ancestor)?.ok_or(FsError::NotFound)?.parent;
            }
            inode.parent = directory;
        }
        inode.changed = self.now;
        self.save(id, &inode);
        Ok(inode.kind)
    }
}

impl Fs {
    pub async fn rename(
        &self,
        context: CallContext,
        from: (InodeId, &[u8]),
        to: (InodeId, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        self.change(context, |op| {
            let (from, to) = ((op.open_live(from.0)?, from.1), (op.open_live(to.0)?, to.1));
            let (source, target) = (op.existing(from.0, from.1)?, op.find(to.0, to.1)?);
            match (mode, target) {
                (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists.into()),
                (RenameMode::Exchange, None) => return Err(FsError::NotFound.into()),
                (_, Some(target)) if target.inode == source.inode => return Ok(()),
                _ => {}
            }
            let kind = op.move_into(source.inode, to.0)?;
            let is_directory = kind == Kind::Directory;
            let Some(target) = target else {
                op.remove_name(from.0, from.1, source, kind)?;
                op.grow(2 * to.1.len().saturating_sub(from.1.len()) as u64);
                return op.add_name(to.0, to.1, source.inode, kind);
            };
            let mut gained = 0;
            if mode == RenameMode::Exchange {
                gained = i32::from(is_directory)
                    - i32::from(op.move_into(target.inode, from.0)? == Kind::Directory);
                op.set_name(from.0, from.1, NameEntry { inode: target.inode, ..source }, -gained)?;
            } else {
                op.drop_link(to, target.inode, is_directory, Remover::default())?;
                op.shrink(&op.inode(source.inode)?);
                op.remove_name(from.0, from.1, source, kind)?;
            }
            // The name keeps its cookie, so a listing in progress shows it exactly once.
            op.set_name(to.0, to.1, NameEntry { inode: source.inode, ..target }, gained)
        })
        .await
    }
}
