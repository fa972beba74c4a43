//! What a mount must bring to a new leader: its open files, its locks, and its latest changes. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::unstable::{MAX_CHANGES, Unstable};
use crate::fs::{CallId, FsError, InodeId, Result};
use crate::share::leader::Locks;
use crate::share::wire::{Action, Answer, Call, Handle, Lock, LockKind, LockOwner, MountId};

/// They must fit one request.
const MAX_LOCKS: usize = 100_000;
/// More than one join can lose.
const MAX_LOST_FILES: usize = 1 << 18;

pub struct ReplayState {
    mount: MountId,
    opens: BTreeMap<Handle, InodeId>,
    /// These have lost a lock or a change.
    lost_handles: BTreeSet<Handle>,
    /// These lost a change while they were not open. Their next `fsync` says so.
    lost_files: BTreeSet<InodeId>,
    locks: Locks,
    /// The open file through which each owner last took a lock.
    lockers: BTreeMap<(InodeId, LockOwner), Handle>,
    pub unstable: Unstable,
    free_slots: BTreeSet<u8>,
    /// By its number, each change under way: the session that it was first sent in.
    sent: BTreeMap<u64, u64>,
    calls: u64,
}

impl ReplayState {
    pub fn new(mount: MountId) -> ReplayState {
        let (opens, lost_handles, lost_files, locks, lockers, unstable, calls) = Default::default();
        let free_slots = (0..=u8::MAX).collect();
        ReplayState {
            mount,
            opens,
            lost_handles,
            lost_files,
            locks,
            lockers,
            unstable,
            free_slots,
            sent: BTreeMap::new(),
            calls,
        }
    }

    pub fn opens(&self) -> Vec<(Handle, InodeId)> {
        self.opens.iter().map(|(handle, id)| (*handle, *id)).collect()
    }

    pub fn locks(&self) -> Vec<(InodeId, Lock)> {
        self.locks.all().collect()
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
                self.note_released(call.inode, lock.owner);
                self.locks.set(call.inode, self.mount, *lock);
                if !self.locks.on(call.inode).any(|(_, held)| held.owner == lock.owner) {
                    self.lockers.remove(&(call.inode, lock.owner));
                }
            }
            (Action::SetLock { .. }, _)
                if self.locks.count() + self.unstable.former_locks().len() >= MAX_LOCKS =>
            {
                return Err(FsError::TooManyLocks);
            }
            (Action::Sync, Some(_)) if self.lost_files.remove(&call.inode) => {
                return Err(FsError::StateLost);
            }
            (_, handle) => self.require_intact(handle)?,
        }
        Ok(())
    }

    /// Comes before any change to what `owner` holds, since a new lock may be weaker than the old one.
    fn note_released(&mut self, file: InodeId, owner: LockOwner) {
        let held = self.locks.on(file).filter(|(_, held)| held.owner == owner);
        held.for_each(|(_, held)| self.unstable.note_released(file, *held));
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
                self.note_released(call.inode, lock.owner);
                self.locks.set(call.inode, self.mount, *lock);
                self.lockers.insert((call.inode, lock.owner), handle);
            }
            _ => {}
        }
    }

    /// For one of at most `MAX_CHANGES` calls in progress. Also says whether the slot may stay with the
    /// call afterwards, so that those in progress never wait for a commit to free one.
    pub fn take_call_id(&mut self) -> (CallId, bool) {
        self.calls += 1;
        let slot =
            self.free_slots.pop_first().expect("there is one for each call and each kept write");
        (CallId { slot, number: self.calls }, self.free_slots.len() >= MAX_CHANGES)
    }

    pub fn note_sent(&mut self, call_id: CallId, session: u64) {
        self.sent.entry(call_id.number).or_insert(session);
    }

    /// Whether a change was sent before `session`, and still has no answer.
    pub fn is_repeating(&self, session: u64) -> bool {
        self.sent.values().any(|first| *first < session)
    }

    pub fn note_ended(&mut self, call_id: CallId) {
        self.sent.remove(&call_id.number);
    }

    pub fn give_back(&mut self, call_id: CallId) {
        self.free_slots.insert(call_id.slot);
    }

    /// Lets go of the changes that are durable.
    pub fn settle(&mut self, durable: u64) {
        self.unstable.settle(durable, |call_id| _ = self.free_slots.insert(call_id.slot));
    }

    pub fn locked_files(&self) -> BTreeSet<InodeId> {
        self.lockers.keys().map(|(file, _)| *file).collect()
    }

    pub fn lose_locks(&mut self, files: &BTreeSet<InodeId>) {
        let kept = self.locks().into_iter().filter(|(file, _)| !files.contains(file));
        self.locks.replace(self.mount, kept);
        self.lockers.retain(|(file, _), _| !files.contains(file));
    }

    /// From now on, calls through what is open of these files fail.
    pub fn mark_lost(&mut self, files: &BTreeSet<InodeId>) {
        let open = self.opens.iter().filter(|(_, id)| files.contains(id));
        self.lost_handles.extend(open.map(|(handle, _)| *handle));
        let open = BTreeSet::from_iter(self.opens.values().copied());
        let room = MAX_LOST_FILES.saturating_sub(self.lost_files.len());
        self.lost_files.extend(files.difference(&open).take(room));
    }
}
