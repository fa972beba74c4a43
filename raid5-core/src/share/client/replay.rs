//! What a mount must bring to a new leader: its open files, its locks, and its latest writes. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::fs::{CallId, FsError, InodeId, Result};
use crate::share::leader::Locks;
use crate::share::wire::{Action, Answer, Call, Handle, Lock, LockKind, LockOwner, MountId};

/// The rest are for calls in progress, so that those never wait for a commit to free one.
const MAX_UNSTABLE: usize = 192;
pub const MAX_CHANGES: usize = 256 - MAX_UNSTABLE;
const MAX_UNSTABLE_BYTES: usize = 64 << 20;
/// They must fit one request.
const MAX_LOCKS: usize = 100_000;

pub struct ReplayState {
    mount: MountId,
    opens: BTreeMap<Handle, InodeId>,
    /// These have lost a lock or a write.
    lost_handles: BTreeSet<Handle>,
    locks: Locks,
    /// The open file through which each owner last took a lock.
    lockers: BTreeMap<(InodeId, LockOwner), Handle>,
    /// In the order they were answered.
    unstable: VecDeque<UnstableWrite>,
    /// With those that are on their way.
    unstable_count: usize,
    unstable_bytes: usize,
    free_slots: BTreeSet<u8>,
    calls: u64,
}

/// A write that has been answered, and is not known to be durable.
#[derive(Clone)]
pub struct UnstableWrite {
    pub call: Call,
    pub call_id: CallId,
    pub change: u64,
}

impl ReplayState {
    pub fn new(mount: MountId) -> ReplayState {
        let (opens, lost_handles, locks, lockers, unstable, unstable_count, unstable_bytes, calls) =
            Default::default();
        let free_slots = (0..=u8::MAX).collect();
        ReplayState {
            mount,
            opens,
            lost_handles,
            locks,
            lockers,
            unstable,
            unstable_count,
            unstable_bytes,
            free_slots,
            calls,
        }
    }

    pub fn opens(&self) -> Vec<(Handle, InodeId)> {
        self.opens.iter().map(|(handle, id)| (*handle, *id)).collect()
    }

    pub fn locks(&self) -> Vec<(InodeId, Lock)> {
        self.locks.all().collect()
    }

    pub fn unstable(&self) -> impl Iterator<Item = &UnstableWrite> {
        self.unstable.iter()
    }

    pub fn has_locks(&self, file: InodeId, owner: LockOwner) -> bool {
        self.lockers.contains_key(&(file, owner))
    }

    pub fn holds(&self, file: InodeId, owner: LockOwner, kind: LockKind) -> bool {
        self.locks.on(file).any(|(_, held)| (held.owner, held.kind) == (owner, kind))
    }

    /// The owners whose locks end when an open file does.
    pub fn lockers_through(&self, file: InodeId, handle: Handle) -> Vec<LockOwner> {
        let lockers = self.lockers.range((file, LockOwner::FIRST)..=(file, LockOwner::LAST));
        lockers.filter(|(_, through)| **through == handle).map(|((_, owner), _)| *owner).collect()
    }

    pub fn require_intact(&self, handle: Option<Handle>) -> Result<()> {
        if handle.is_some_and(|it| self.lost_handles.contains(&it)) {
            Err(FsError::StateLost)
        } else {
            Ok(())
        }
    }

    /// Comes before each attempt. What a call gives up is given up here, whether or not it arrives.
    pub fn admit(&mut self, call: &Call) -> Result<()> {
        match (&call.action, call.handle) {
            (Action::Close, Some(handle)) => {
                self.opens.remove(&handle);
                self.lost_handles.remove(&handle);
            }
            (Action::SetLock { lock, .. }, _) if call.action.only_releases() => {
                self.locks.set(call.inode, self.mount, *lock);
                if !self.locks.on(call.inode).any(|(_, held)| held.owner == lock.owner) {
                    self.lockers.remove(&(call.inode, lock.owner));
                }
            }
            (Action::SetLock { .. }, _) if self.locks.count() >= MAX_LOCKS => {
                return Err(FsError::TooManyLocks);
            }
            (_, handle) => self.require_intact(handle)?,
        }
        Ok(())
    }

    /// Records what an answer grants.
    pub fn note(&mut self, call: &Call, answer: &Answer) {
        match (&call.action, call.handle, answer) {
            (_, Some(handle), Answer::Opened { attr, .. }) => {
                _ = self.opens.insert(handle, attr.inode)
            }
            (Action::SetLock { lock, .. }, Some(handle), Answer::Locked(_))
                if lock.kind != LockKind::Unlocked =>
            {
                self.locks.set(call.inode, self.mount, *lock);
                self.lockers.insert((call.inode, lock.owner), handle);
            }
            _ => {}
        }
    }

    /// For one of at most `MAX_CHANGES` calls in progress. Also says whether there is room to keep it.
    pub fn take_call_id(&mut self, action: &Action) -> (CallId, bool) {
        let is_replayable = matches!(action, Action::Write { appends: false, .. })
            && self.unstable_count < MAX_UNSTABLE
            && self.unstable_bytes < MAX_UNSTABLE_BYTES;
        if is_replayable {
            (self.unstable_count, self.unstable_bytes) =
                (self.unstable_count + 1, self.unstable_bytes + action.weight());
        }
        self.calls += 1;
        let slot =
            self.free_slots.pop_first().expect("there is one for each call and each kept write");
        (CallId { slot, number: self.calls }, is_replayable)
    }

    pub fn give_back(&mut self, action: &Action, call_id: CallId, is_replayable: bool) {
        if is_replayable {
            (self.unstable_count, self.unstable_bytes) =
                (self.unstable_count - 1, self.unstable_bytes - action.weight());
        }
        self.free_slots.insert(call_id.slot);
    }

    pub fn keep(&mut self, unstable: UnstableWrite) {
        self.unstable.push_back(unstable);
    }

    /// A new leader has made every kept write again, by its change with this number.
    pub fn renumber(&mut self, change: u64) {
        self.unstable.iter_mut().for_each(|unstable| unstable.change = change);
    }

    /// Lets go of the writes that are durable.
    pub fn settle(&mut self, durable: u64) {
        while let Some(unstable) = self.unstable.pop_front_if(|unstable| unstable.change <= durable)
        {
            self.give_back(&unstable.call.action, unstable.call_id, true);
        }
    }

    /// Drops every lock, and returns the files that had any.
    pub fn lose_locks(&mut self) -> BTreeSet<InodeId> {
        self.locks = Locks::default();
        std::mem::take(&mut self.lockers).into_keys().map(|(file, _)| file).collect()
    }

    /// From now on, calls through what is open of these files fail.
    pub fn mark_lost(&mut self, files: &BTreeSet<InodeId>) {
        let open = self.opens.iter().filter(|(_, id)| files.contains(id));
        self.lost_handles.extend(open.map(|(handle, _)| *handle));
    }
}
