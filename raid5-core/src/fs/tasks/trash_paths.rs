//! Goes through the trash, newest first, and finds the path of each entry.
//!
//! Nothing points from a directory to its name. That of a removed one has been seen by the time it
//! is needed, and that of a live one is sought in its parent.

use bytes::Bytes;
use rustc_hash::FxHashMap;

use crate::fs::engine::{ENTRIES_PER_STEP, Fs, Op, Step};
use crate::fs::record::{
    ACCESS_ACL, Acl, Inode, InodeId, Removed, Result, Time, TrashEntry, TrashListing, User, View,
};

/// Deeper paths are given from as far up as this reaches.
const MAX_DEPTH: usize = 4096;
/// The most names of live directories' entries that are remembered.
const MAX_NAMES: usize = 1 << 20;

/// One step of a path.
#[derive(Clone)]
pub struct Component {
    pub name: Bytes,
    /// Its entry in the trash, unless it is live.
    pub number: Option<u64>,
}

pub struct TrashItem {
    pub number: u64,
    pub removed: Removed,
    pub inode: Inode,
}

pub struct TrashWalk<'a> {
    fs: &'a Fs,
    /// Tells this tree from the one after a rollback.
    pub base: u64,
    /// The numbers that have not been read.
    left: std::ops::Range<u64>,
    batch: Vec<TrashItem>,
    /// Each directory met so far, with its parent.
    directories: FxHashMap<InodeId, (InodeId, Component)>,
    names: FxHashMap<InodeId, Bytes>,
}

pub fn components(path: &[u8]) -> Vec<&[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).collect()
}

pub fn is_under(path: &[Component], top: &[&[u8]]) -> bool {
    path.len() >= top.len() && path.iter().zip(top).all(|(component, name)| component.name == name)
}

impl Op<'_> {
    pub(super) fn allows(&self, user: &User, wanted: u16, id: InodeId) -> Step<bool> {
        let Some(inode) = self.find_inode(id)? else { return Ok(false) };
        let acl = self.xattr(id, &inode, ACCESS_ACL)?.and_then(|bytes| Acl::decode(&bytes));
        Ok(user.may(wanted, &inode, acl.as_ref()))
    }
}

impl<'a> TrashWalk<'a> {
    pub async fn start(fs: &'a Fs) -> Result<TrashWalk<'a>> {
        let bounds = fs.run(|op| {
            let next = op.effects.counters.trash.next;
            let oldest = op.trash_entries(0..next)?.first().map_or(next, |(number, _)| *number);
            Ok((op.state.catalog().head.inode_base, oldest..next))
        });
        let (base, left) = bounds.await?;
        let (directories, names) = Default::default();
        Ok(TrashWalk { fs, base, left, batch: Vec::new(), directories, names })
    }

    async fn run<T>(&self, operation: impl Fn(&mut Op) -> Step<T>) -> Result<T> {
        tokio::task::coop::consume_budget().await;
        self.fs.run(|op| op.since(self.base).and_then(|()| operation(op))).await
    }

    pub async fn next(&mut self) -> Result<Option<TrashItem>> {
        while self.batch.is_empty() && !self.left.is_empty() {
            let start = self.left.end.saturating_sub(ENTRIES_PER_STEP as u64).max(self.left.start);
            let batch = self.run(|op| {
                let found = |(number, removed): (u64, Removed)| {
                    Ok(TrashItem { number, inode: op.inode(removed.inode)?, removed })
                };
                op.trash_entries(start..self.left.end)?.into_iter().map(found).collect()
            });
            (self.batch, self.left.end) = (batch.await?, start);
            if self.batch.is_empty() {
                self.pass_unused_numbers().await?;
            }
        }
        let found = self.batch.pop();
        if let Some(found) = found.as_ref().filter(|found| found.inode.is_directory()) {
            self.directories
                .insert(found.removed.inode, (found.removed.directory, found.component()));
        }
        Ok(found)
    }

    /// By halves, as there may be any number of them.
    async fn pass_unused_numbers(&mut self) -> Result<()> {
        let mut used = self.left.start;
        while self.left.end - used > ENTRIES_PER_STEP as u64 {
            let upper = used.midpoint(self.left.end)..self.left.end;
            match self.run(|op| op.trash_entries(upper.clone())).await?.last() {
                Some((number, _)) => used = *number,
                None => self.left.end = upper.start,
            }
        }
        Ok(())
    }

    /// One whose directory is gone for good begins with `(inode N)`.
    pub async fn path(&mut self, found: &TrashItem) -> Result<Vec<Component>> {
        let (mut path, mut id) = (vec![found.component()], found.removed.directory);
        while id != InodeId::ROOT {
            if !self.directories.contains_key(&id) {
                let place = self.live_place(id).await?;
                self.directories.insert(id, place.unwrap_or_else(|| nameless(id)));
            }
            let (parent, component) =
                if path.len() < MAX_DEPTH { self.directories[&id].clone() } else { nameless(id) };
            path.push(component);
            id = parent;
        }
        path.reverse();
        Ok(path)
    }

    /// Whether the entry is the user's, in a directory that they can reach. It follows `path` for that entry.
    pub async fn is_for(&self, user: Option<&User>, found: &TrashItem) -> Result<bool> {
        let Some(user) = user else { return Ok(true) };
        let parent = |id: &InodeId| Some(self.directories.get(id)?.0);
        let way = std::iter::successors(Some(found.removed.directory), parent).take(MAX_DEPTH);
        let is_open = |op: &mut Op| {
            way.clone().try_fold(true, |all, id| Ok(all && op.allows(user, User::SEARCH, id)?))
        };
        Ok(found.inode.uid == user.uid && self.run(is_open).await?)
    }

    async fn live_place(&mut self, id: InodeId) -> Result<Option<(InodeId, Component)>> {
        let inode = self.run(|op| op.find_inode(id)).await?;
        let Some(Inode { parent, .. }) = inode.filter(|inode| inode.links > 0) else {
            return Ok(None);
        };
        let (mut cookie, mut is_known) = (0, self.names.contains_key(&id));
        // The whole parent is read, so that its other directories need no search of their own.
        while !is_known {
            let entries =
                self.run(|op| op.listed(parent, cookie..u64::MAX, ENTRIES_PER_STEP)).await?;
            let Some((last, _)) = entries.last() else { break };
            cookie = last.saturating_add(1);
            if self.names.len() > MAX_NAMES {
                is_known = self.names.contains_key(&id);
                self.names.retain(|other, _| *other == id);
            }
            self.names.extend(entries.into_iter().map(|(_, listed)| (listed.inode, listed.name)));
        }
        Ok(self.names.remove(&id).map(|name| (parent, Component { name, number: None })))
    }
}

fn nameless(id: InodeId) -> (InodeId, Component) {
    (InodeId::ROOT, Component { name: format!("(inode {id})").into(), number: None })
}

impl TrashItem {
    fn component(&self) -> Component {
        Component { name: self.removed.name.clone(), number: Some(self.number) }
    }
}

impl Fs {
    /// The newest entries at or under the path `top`, with about `max_bytes` of paths at most.
    pub async fn list_trash(&self, top: &[u8], max_bytes: usize) -> Result<TrashListing> {
        self.list_trash_for(None, top, max_bytes).await
    }

    /// Like `list_trash`. A `user` sees only their own.
    pub async fn list_trash_for(
        &self,
        user: Option<&User>,
        top: &[u8],
        max_bytes: usize,
    ) -> Result<TrashListing> {
        let (mut walk, top) = (TrashWalk::start(self).await?, components(top));
        let (mut listing, mut bytes) = (TrashListing::default(), 0);
        while let Some(found) = walk.next().await? {
            let path = walk.path(&found).await?;
            if !is_under(&path, &top) || !walk.is_for(user, &found).await? {
                continue;
            }
            let path = Vec::from_iter(path.iter().map(|component| &component.name[..])).join(&b'/');
            bytes += path.len() + size_of::<TrashEntry>();
            if bytes > max_bytes {
                listing.more += 1;
                continue;
            }
            let Removed { inode, time, by, .. } = found.removed;
            let attr = found.inode.attr(View::Live { base: walk.base }.outer(inode));
            let time = Time { secs: time, nanos: 0 };
            listing.entries.push(TrashEntry { path: path.into(), attr, time, by });
        }
        Ok(listing)
    }
}
