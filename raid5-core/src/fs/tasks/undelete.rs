//! Gives removed names back, each in a step of its own, and never over a name that exists.

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::trash_paths::{Component, TrashItem, TrashWalk, components, is_under};
use crate::fs::engine::{CallContext, Fs, Op, Step};
use crate::fs::record::{FsError, InodeId, Remover, Result, Undeleted, User, require};

/// A name that has come back, in a directory that the caller holds or for an inode that it holds.
pub struct Restored {
    pub directory: InodeId,
    pub name: Bytes,
    pub inode: InodeId,
}

/// Where the contents of a removed directory go.
struct Home {
    directory: InodeId,
    /// Who removed the directory.
    by: Remover,
    /// Whether that one removed the last of its contents too, and so only its removals count.
    selective: Option<bool>,
}

enum Outcome {
    Back(InodeId),
    /// A directory of the same owner is there, and can take the contents.
    Present(InodeId),
    Taken,
}

struct Undelete<'a, F> {
    fs: &'a Fs,
    base: u64,
    /// `None` for the operator.
    user: Option<&'a User>,
    tell: F,
    result: Undeleted,
}

impl Op<'_> {
    fn restore(&mut self, number: u64, directory: InodeId, name: &[u8]) -> Step<Outcome> {
        let (removed, mut inode) = self.trash_entry(number)?;
        if let Some(link) = self.find(directory, name)? {
            let other = self.inode(link.inode)?;
            let fits = inode.is_directory() && other.is_directory() && inode.uid == other.uid;
            return Ok(if fits { Outcome::Present(link.inode) } else { Outcome::Taken });
        }
        if inode.links == 0 {
            self.join_project((removed.inode, &mut inode), directory, false)?;
        }
        self.take_from_trash(number, &removed, &mut inode);
        self.add_name(directory, name, removed.inode, inode.kind)?;
        if inode.is_directory() {
            (inode.links, inode.parent) = (2, directory);
            inode.generation = inode.generation.wrapping_add(1);
        } else {
            inode.links = inode.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
        }
        inode.changed = self.now;
        self.save(removed.inode, &inode);
        Ok(Outcome::Back(removed.inode))
    }
}

impl<F: FnMut(Restored)> Undelete<'_, F> {
    async fn restore(&mut self, number: u64, directory: InodeId, name: &[u8]) -> Result<Outcome> {
        // Unaided, or a full volume would empty the trash to make room.
        let restore = self.fs.run_unaided(|op| {
            op.since(self.base)?;
            if let Some(user) = self.user {
                let is_own = op.trash_entry(number)?.1.uid == user.uid;
                require(
                    is_own && op.allows(user, User::SEARCH | User::WRITE, directory)?,
                    FsError::NotPermitted,
                )?;
            }
            let outcome = op.restore(number, directory, name)?;
            let Outcome::Back(inode) = outcome else { return Ok((outcome, None)) };
            op.sign(CallContext::Local)?;
            let [directory, inode] = [directory, inode].map(|id| op.view.outer(id));
            let is_held = [directory, inode].iter().any(|id| op.state.is_held(*id));
            let name = Bytes::copy_from_slice(name);
            Ok((outcome, is_held.then_some(Restored { directory, name, inode })))
        });
        let (outcome, restored) = restore.await?;
        restored.into_iter().for_each(&mut self.tell);
        self.result.restored += u64::from(matches!(outcome, Outcome::Back(_)));
        Ok(outcome)
    }

    /// The live directory at `path`. Those on the way that were removed come back, empty.
    async fn make_way(&mut self, path: &[Component]) -> Result<InodeId> {
        let mut id = InodeId::ROOT;
        for Component { name, number } in path {
            id = match *number {
                Some(number) => match self.restore(number, id, name).await? {
                    Outcome::Back(id) | Outcome::Present(id) => id,
                    Outcome::Taken => return Err(FsError::NotDirectory),
                },
                None => {
                    let find = self.fs.run(|op| {
                        op.since(self.base)?;
                        let may_search =
                            self.user.map_or(Ok(true), |user| op.allows(user, User::SEARCH, id))?;
                        require(may_search, FsError::NotPermitted)?;
                        op.find(id, name)
                    });
                    find.await?.ok_or(FsError::NotDirectory)?.inode
                }
            };
        }
        Ok(id)
    }
}

impl Fs {
    /// Restores what was last removed at `path`, a directory with its contents, there or at `to`.
    /// If `path` is a live directory, what was removed from under it is restored too.
    ///
    /// Fails with `NotDirectory` if the way there is blocked. Paths are from the root.
    pub async fn undelete(
        &self,
        path: &[u8],
        to: Option<&[u8]>,
        tell: impl FnMut(Restored),
    ) -> Result<Undeleted> {
        self.undelete_for(None, path, to, tell).await
    }

    /// Like `undelete`. A `user` restores only what they own, to where they may write.
    pub async fn undelete_for(
        &self,
        user: Option<&User>,
        path: &[u8],
        to: Option<&[u8]>,
        tell: impl FnMut(Restored),
    ) -> Result<Undeleted> {
        self.require_writable(CallContext::Local)?;
        let (mut walk, top) = (TrashWalk::start(self).await?, components(path));
        let mut work =
            Undelete { fs: self, base: walk.base, user, tell, result: Undeleted::default() };
        let (mut homes, mut has_top) = (FxHashMap::<InodeId, Home>::default(), false);
        let mut is_present = false;
        while let Some(found) = walk.next().await? {
            let TrashItem { number, removed, inode } = &found;
            let (directory, name) = if let Some(home) = homes.get_mut(&removed.directory) {
                // Lock files and journals that a program removed on its own must not come back.
                if *home.selective.get_or_insert(removed.by == home.by) && removed.by != home.by {
                    work.result.earlier += 1;
                    continue;
                }
                (home.directory, removed.name.clone())
            } else {
                let mut path = walk.path(&found).await?;
                let is_live = path.iter().rev().skip(1).all(|component| component.number.is_none());
                if !is_under(&path, &top) || !walk.is_for(user, &found).await? {
                    continue;
                } else if path.len() == top.len() && !std::mem::replace(&mut has_top, true) {
                    if let Some(to) = to {
                        let live =
                            |name| Component { name: Bytes::copy_from_slice(name), number: None };
                        path = components(to).into_iter().map(live).collect();
                    }
                    let (last, way) = path.split_last().ok_or(FsError::Exists)?;
                    (work.make_way(way).await?, last.name.clone())
                } else if path.len() > top.len() && is_live && to.is_none() {
                    match work.make_way(&path[..path.len() - 1]).await {
                        Err(FsError::NotDirectory) => continue,
                        directory => (directory?, removed.name.clone()),
                    }
                } else {
                    continue;
                }
            };
            let outcome = work.restore(*number, directory, &name).await;
            is_present |= matches!(outcome, Ok(Outcome::Present(_)));
            match outcome {
                Ok(Outcome::Back(directory) | Outcome::Present(directory))
                    if inode.is_directory() =>
                {
                    homes
                        .insert(removed.inode, Home { directory, by: removed.by, selective: None });
                }
                Ok(Outcome::Taken) => work.result.taken += 1,
                // The entry has expired meanwhile, or its directory was removed again.
                Ok(_) | Err(FsError::NotFound) => {}
                // It is another user's, in a directory of this one.
                Err(FsError::NotPermitted) if user.is_some_and(|user| user.uid != inode.uid) => {}
                Err(error) => return Err(error),
            }
        }
        match work.result {
            Undeleted { restored: 0, taken: 0, .. } if !has_top && !is_present => {
                Err(FsError::NotFound)
            }
            Undeleted { restored: 0, .. } => Err(FsError::Exists),
            result => self.sync().await.map(|()| result),
        }
    }
}
