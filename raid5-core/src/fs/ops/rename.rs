//! Moving and exchanging names.

use super::create::NewInode;
use crate::fs::engine::{CallContext, Fs, Op, Step};
use crate::fs::record::{
    Creator, FsError, InodeId, Kind, NameEntry, Remover, RenameMode, Result, require,
};

/// Ends the walk to the root if damage has made a loop of it.
const MAX_DEPTH: usize = 1 << 20;

/// A directory, and a name in it.
type Place<'a> = (InodeId, &'a [u8]);

impl Op<'_> {
    /// Notes that an inode now has a name in `directory`. A directory cannot move into itself.
    fn move_into(&mut self, id: InodeId, (from, directory): (InodeId, InodeId)) -> Step<Kind> {
        let mut inode = self.inode(id)?;
        inode.require_unprotected()?;
        // A file with several names may be under another quota already, and can still be renamed.
        if inode.is_directory()
            || inode.links == 1
            || self.inode(from)?.extras.project != self.inode(directory)?.extras.project
        {
            let has_others = inode.links > 1;
            self.join_project((id, &mut inode), directory, has_others)?;
        }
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

    /// Says whether the old name is free now.
    fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Step<bool> {
        let (source, target) = (self.existing(from.0, from.1)?, self.find(to.0, to.1)?);
        let exchanges = mode == RenameMode::Exchange;
        match target {
            Some(_) if !exchanges && !mode.replaces() => return Err(FsError::Exists.into()),
            None if exchanges => return Err(FsError::NotFound.into()),
            Some(target) if target.inode == source.inode => return Ok(false),
            _ => {}
        }
        self.directory(from.0)?.require_unprotected()?;
        let kind = self.move_into(source.inode, (from.0, to.0))?;
        let is_directory = kind == Kind::Directory;
        let Some(target) = target else {
            self.remove_name(from.0, from.1, source, kind)?;
            self.grow(2 * to.1.len().saturating_sub(from.1.len()) as u64);
            return self.add_name(to.0, to.1, source.inode, kind).map(|()| true);
        };
        let mut gained = 0;
        if exchanges {
            self.directory(to.0)?.require_unprotected()?;
            gained = i32::from(is_directory)
                - i32::from(self.move_into(target.inode, (to.0, from.0))? == Kind::Directory);
            self.set_name(from.0, from.1, NameEntry { inode: target.inode, ..source }, -gained)?;
        } else {
            self.drop_link(to, target.inode, is_directory, Remover::default())?;
            self.shrink(&self.inode(source.inode)?);
            self.remove_name(from.0, from.1, source, kind)?;
        }
        // The name keeps its cookie, so a listing in progress shows it exactly once.
        self.set_name(to.0, to.1, NameEntry { inode: source.inode, ..target }, gained)?;
        Ok(!exchanges)
    }
}

impl Fs {
    pub async fn rename(
        &self,
        context: CallContext,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
    ) -> Result<()> {
        self.change(context, |op| {
            let (from, to) = ((op.open_live(from.0)?, from.1), (op.open_live(to.0)?, to.1));
            if op.rename(from, to, mode)?
                && let RenameMode::Whiteout { uid, gid, .. } = mode
            {
                let (new, by) =
                    (NewInode::new(Kind::CharDevice, 0), Creator { uid, gid, umask: 0 });
                let whiteout = op.create(context, (from.0, Some(from.1)), new, by)?;
                op.effects.outcome = Some(whiteout.inode.0);
            }
            Ok(())
        })
        .await
    }
}
