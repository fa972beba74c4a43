//! One attempt at an operation: a view of the tree under its batches, and changes of its own.
//!
//! An attempt never waits. If it lacks something it stops, its changes are dropped, and it is
//! made again once that has been fetched.

use std::cell::Cell;
use std::iter::Peekable;
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::FsState;
use super::batch::Batch;
use crate::block::ZERO_BLOCK;
use crate::format::Extent;
use crate::fs::record::{
    Attr, CallerId, Chunk, ChunkView, Counters, FIRST_COOKIE, FsError, Inode, InodeId, Key,
    KeyChange, Kind, Slot, Snapshot, Table, Time, View, check_name, keys,
};
use crate::tree::{Miss, Reader};

/// Why an attempt did not finish.
pub enum Retry {
    Fail(FsError),
    Node(Miss),
    Block(Slot),
    /// The file must be trimmed first.
    Trim(InodeId),
    /// Too much is waiting to be committed.
    Backlog,
    /// There is room only once what is waiting has been committed.
    NeedsCommit,
    /// Lost nodes are being cut out.
    Paused,
    /// There is no room, unless deletions that are under way make some.
    Full,
}

pub type Step<T> = Result<T, Retry>;

pub struct Op<'a> {
    pub state: &'a FsState,
    /// The live tree, until the operation opens an inode of a snapshot.
    pub view: View,
    pub tree: Reader<'a>,
    pub blocks: &'a FxHashMap<Extent, Bytes>,
    /// The nodes that earlier attempts have found lost.
    pub lost: &'a FxHashMap<Extent, FsError>,
    pub now: Time,
    /// Of whatever has lost its own.
    pub owner: (u32, u32),
    pub effects: Effects,
}

/// All that a finished attempt does to the state.
pub struct Effects {
    pub own: Batch,
    pub counters: Counters,
    pub purpose: Purpose,
    /// Handed to the caller, who will forget each once.
    pub looked_up: Vec<InodeId>,
    /// With whether it has no name.
    pub pinned: Option<(InodeId, bool)>,
    pub unlinked: Option<InodeId>,
    /// For the call's receipt. `None` if the call has more steps to come.
    pub outcome: Option<u64>,
    /// `None` if no application asked for it. Within, the caller that could make it again.
    pub author: Option<Option<CallerId>>,
    /// An application has been told that it was made, so it may take the room that is set aside.
    pub is_promised: bool,
}

impl From<FsError> for Retry {
    fn from(error: FsError) -> Retry {
        Retry::Fail(error)
    }
}

impl From<Miss> for Retry {
    fn from(miss: Miss) -> Retry {
        Retry::Node(miss)
    }
}

impl Op<'_> {
    /// Newest first.
    fn batches(&self) -> impl Iterator<Item = &Batch> {
        let batches = [&self.effects.own, &self.state.active].into_iter();
        batches.chain(self.state.frozen.as_deref()).take(if self.is_live() { 3 } else { 0 })
    }

    pub fn get(&self, key: &[u8]) -> Step<Option<Bytes>> {
        match self.batches().find_map(|batch| batch.changes.get(key)) {
            Some(KeyChange::Put(bytes)) => Ok(Some(bytes.clone())),
            Some(_) => Ok(None),
            None => Ok(self.tree.get(key)?.map(|value| value.bytes)),
        }
    }

    /// Up to `limit` entries of `range`, in order. A chunk's bytes are left out.
    pub fn scan(&self, range: &Range<Key>, limit: usize) -> Step<Vec<(Key, Bytes)>> {
        self.scan_past(range, limit, |_| false)
    }

    /// Like `scan`, past the nodes that are lost. Also says whether it met none.
    pub fn scan_remains(
        &self,
        range: &Range<Key>,
        limit: usize,
    ) -> Step<(Vec<(Key, Bytes)>, bool)> {
        let is_whole = Cell::new(true);
        let found = self
            .scan_past(range, limit, |miss| self.is_lost(miss) && (is_whole.set(false), true).1)?;
        Ok((found, is_whole.get()))
    }

    /// An operation may do without such a node. If it asks for it again, it fails.
    pub fn is_lost(&self, miss: &Miss) -> bool {
        self.lost.contains_key(&miss.first())
    }

    fn scan_past(
        &self,
        range: &Range<Key>,
        limit: usize,
        skips: impl Fn(&Miss) -> bool,
    ) -> Step<Vec<(Key, Bytes)>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let bounds = (Bound::Included(&range.start[..]), Bound::Excluded(&range.end[..]));
        let mut batches: Vec<Peekable<_>> =
            self.batches().map(|batch| batch.changes.range::<[u8], _>(bounds).peekable()).collect();
        let mut stored = self
            .tree
            .scan(keys::borrowed(range))
            .filter(|next| !next.as_ref().is_err_and(&skips))
            .peekable();
        let mut found = Vec::new();
        while found.len() < limit {
            let next_stored = stored.peek().cloned().transpose()?;
            let next_changed =
                batches.iter_mut().filter_map(|batch| Some(&batch.peek()?.0[..])).min();
            let next = next_changed
                .into_iter()
                .chain(next_stored.as_ref().map(|entry| &entry.key[..]))
                .min();
            let Some(key) = next.map(<[u8]>::to_vec) else { break };
            let mut bytes =
                next_stored.filter(|entry| entry.key == key).map(|entry| entry.value.bytes);
            if bytes.is_some() {
                stored.next();
            }
            for (_, change) in batches
                .iter_mut()
                .rev()
                .filter_map(|batch| batch.next_if(|(next, _)| **next == key))
            {
                bytes = match change {
                    KeyChange::Put(bytes) => Some(bytes.clone()),
                    KeyChange::Delete => None,
                    KeyChange::Chunk(_) => Some(Bytes::new()),
                };
            }
            found.extend(bytes.map(|bytes| (key, bytes)));
        }
        Ok(found)
    }

    pub fn chunk(&self, file: InodeId, index: u64) -> Step<ChunkView<'_>> {
        let key = Table::Chunk.numbered(file, index);
        let (mut deltas, mut shows_stored) = (Vec::new(), true);
        for change in self.batches().filter_map(|batch| batch.changes.get(&key)) {
            let KeyChange::Chunk(delta) = change else {
                shows_stored = false;
                break;
            };
            deltas.push(delta);
        }
        deltas.reverse();
        let stored = Chunk::decode(if shows_stored { self.tree.get(&key)? } else { None })?;
        Ok(ChunkView { stored, deltas })
    }

    pub fn content(&self, slot: Slot) -> Step<Bytes> {
        match slot {
            Slot::Zeros => Ok(Bytes::from_static(&ZERO_BLOCK)),
            Slot::Page(page) => Ok(page),
            stored => stored
                .name()
                .and_then(|name| self.blocks.get(&name))
                .cloned()
                .ok_or(Retry::Block(stored)),
        }
    }

    pub fn find_inode(&self, id: InodeId) -> Step<Option<Inode>> {
        Ok(self.get(&Table::Inode.key(id, &[]))?.map(|bytes| Inode::decode(&bytes)).transpose()?)
    }

    pub fn inode(&self, id: InodeId) -> Step<Inode> {
        match self.find_inode(id) {
            Ok(None) | Err(Retry::Node(_)) if id == InodeId::SNAPSHOTS => self.snapshots_inode(),
            Err(Retry::Node(miss)) if self.is_lost(&miss) && self.has_entries(id)? => {
                Ok(self.stand_in())
            }
            inode => Ok(inode?.ok_or(FsError::Stale)?),
        }
    }

    fn has_entries(&self, id: InodeId) -> Step<bool> {
        let has = |table: Table| Ok::<_, Retry>(!self.scan_remains(&table.of(id), 1)?.0.is_empty());
        Ok(id == InodeId::ROOT || has(Table::Cookie)? || has(Table::Name)?)
    }

    /// For a directory whose inode is lost, so that what lies under it can be read. It cannot be saved.
    fn stand_in(&self) -> Inode {
        let inode = Inode::new(Kind::Directory, 0o700, self.owner, Time::default());
        Inode { size: 1, parent: InodeId::ROOT, next_cookie: u64::MAX >> 2, ..inode }
    }

    pub fn body(&self, id: InodeId, inode: &Inode) -> Step<Bytes> {
        let body = if inode.size == 0 { None } else { self.get(&Table::Body.key(id, &[]))? };
        Ok(Some(body.unwrap_or_default())
            .filter(|body| body.len() as u64 == inode.size)
            .ok_or(FsError::Damaged)?)
    }

    pub fn record(&mut self, key: Key, change: KeyChange) {
        self.effects.own.record(key, change);
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) {
        self.record(
            key,
            KeyChange::Put(postcard::to_stdvec(value).expect("records are plain data").into()),
        );
    }

    pub fn delete(&mut self, key: Key) {
        self.record(key, KeyChange::Delete);
    }

    pub fn save(&mut self, id: InodeId, inode: &Inode) -> Attr {
        self.put(Table::Inode.key(id, &[]), &inode.stored());
        self.attr(id, inode)
    }

    /// Declares that the operation leaves about `bytes` more in use.
    pub fn grow(&mut self, bytes: u64) {
        self.effects.own.cost.growth += bytes;
    }

    /// Declares that the operation takes something from `inode`.
    pub fn shrink(&mut self, inode: &Inode) {
        let frees =
            self.effects.purpose != Purpose::Unshare && !self.state.is_in_a_snapshot(inode.era);
        self.effects.purpose = if frees { Purpose::Shrink } else { Purpose::Unshare };
    }

    pub fn hand_out_inode(&mut self, id: InodeId) -> Step<Attr> {
        Ok(self.hand_out(self.attr(id, &self.inode(id)?)))
    }

    /// Counts an inode as known to the caller until it says otherwise.
    pub fn hand_out(&mut self, attr: Attr) -> Attr {
        self.effects.looked_up.push(attr.inode);
        attr
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Keep,
    /// The change frees space, or leads to that.
    Shrink,
    /// The same, except that a snapshot or a copy may hold it all, so that only new nodes come of it.
    Unshare,
}

impl Op<'_> {
    pub fn snapshots_inode(&self) -> Step<Inode> {
        let (root, catalog) = (self.inode(InodeId::ROOT)?, &self.state.catalog);
        let (newest, count) = (catalog.listed().next_back(), catalog.listed().count());
        let time = newest.map_or(root.modified, |snapshot| snapshot.label.time);
        Ok(Inode {
            links: 2 + count as u32,
            size: count as u64,
            parent: InodeId::ROOT,
            next_cookie: FIRST_COOKIE + catalog.head.serial + 1,
            ..Inode::new(Kind::Directory, 0o555, (root.uid, root.gid), time)
        })
    }
}

impl Op<'_> {
    pub(in crate::fs) fn snapshot(&self, name: &[u8]) -> Step<Arc<Snapshot>> {
        check_name(name)?;
        Ok(self.state.catalog().named(name).ok_or(FsError::NotFound)?.clone())
    }
}
