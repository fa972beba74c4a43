//! What a mount must bring to a new leader: its open files, its locks, and its latest writes. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::fs::{FsError, InodeId, Result, Serial};
use crate::share::leader::Locks;
use crate::share::wire::{Action, Answer, Call, Handle, Lock, LockKind, LockOwner, MountId};

/// The rest are for calls in progress, so that those never wait for a commit to free one.
const MAX_KEPT: usize = 192;
pub const MAX_CHANGES: usize = 256 - MAX_KEPT;
const MAX_KEPT_BYTES: usize = 64 << 20;
/// They must fit one request.
const MAX_LOCKS: usize = 100_000;

pub struct Claims {
    mount: MountId,
    opens: BTreeMap<Handle, InodeId>,
    /// These have lost a lock or a write.
    forfeited: BTreeSet<Handle>,
    locks: Locks,
    /// The open file through which each owner last took a lock.
    lockers: BTreeMap<(InodeId, LockOwner), Handle>,
    /// In the order they were answered.
    kept: VecDeque<Kept>,
    /// With those that are on their way.
    kept_count: usize,
    kept_bytes: usize,
    free_slots: BTreeSet<u8>,
    calls: u64,
}

/// A write that has been answered, and is not known to be durable.
#[derive(Clone)]
pub struct Kept {
    pub call: Call,
    pub serial: Serial,
    pub change: u64,
}

impl Claims {
    pub fn new(mount: MountId) -> Claims {
        let (opens, forfeited, locks, lockers, kept, kept_count, kept_bytes, calls) =
            Default::default();
        let free_slots = (0..=u8::MAX).collect();
        Claims {
            mount,
            opens,
            forfeited,
            locks,
            lockers,
            kept,
            kept_count,
            kept_bytes,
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

    pub fn kept(&self) -> impl Iterator<Item = &Kept> {
        self.kept.iter()
    }

    pub fn has_locks(&self, file: InodeId, owner: LockOwner) -> bool {
        self.lockers.contains_key(&(file, owner))
    }

    /// The owners whose locks end when an open file does.
    pub fn lockers_through(&self, file: InodeId, handle: Handle) -> Vec<LockOwner> {
        let lockers = self.lockers.range((file, LockOwner::FIRST)..=(file, LockOwner::LAST));
        lockers.filter(|(_, through)| **through == handle).map(|((_, owner), _)| *owner).collect()
    }

    pub fn require_intact(&self, handle: Option<Handle>) -> Result<()> {
        if handle.is_some_and(|it| self.forfeited.contains(&it)) {
            Err(FsError::Forfeited)
        } else {
            Ok(())
        }
    }

    /// Comes before each attempt. What a call gives up is given up here, whether or not it arrives.
    pub fn admit(&mut self, call: &Call) -> Result<()> {
        match (&call.action, call.handle) {
            (Action::Close, Some(handle)) => {
                self.opens.remove(&handle);
                self.forfeited.remove(&handle);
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
    pub fn take_serial(&mut self, action: &Action) -> (Serial, bool) {
        let is_kept = matches!(action, Action::Write { appends: false, .. })
            && self.kept_count < MAX_KEPT
            && self.kept_bytes < MAX_KEPT_BYTES;
        if is_kept {
            (self.kept_count, self.kept_bytes) =
                (self.kept_count + 1, self.kept_bytes + action.weight());
        }
        self.calls += 1;
        let slot =
            self.free_slots.pop_first().expect("there is one for each call and each kept write");
        (Serial { slot, number: self.calls }, is_kept)
    }

    pub fn give_back(&mut self, action: &Action, serial: Serial, is_kept: bool) {
        if is_kept {
            (self.kept_count, self.kept_bytes) =
                (self.kept_count - 1, self.kept_bytes - action.weight());
        }
        self.free_slots.insert(serial.slot);
    }

    pub fn keep(&mut self, kept: Kept) {
        self.kept.push_back(kept);
    }

    /// A new leader has made every kept write again, by its change with this number.
    pub fn renumber(&mut self, change: u64) {
        self.kept.iter_mut().for_each(|kept| kept.change = change);
    }

    /// Lets go of the writes that are durable.
    pub fn settle(&mut self, durable: u64) {
        while let Some(kept) = self.kept.pop_front_if(|kept| kept.change <= durable) {
            self.give_back(&kept.call.action, kept.serial, true);
        }
    }

    /// Drops every lock, and returns the files that had any.
    pub fn lose_locks(&mut self) -> BTreeSet<InodeId> {
        self.locks = Locks::default();
        std::mem::take(&mut self.lockers).into_keys().map(|(file, _)| file).collect()
    }

    /// From now on, calls through what is open of these files fail.
    pub fn forfeit(&mut self, files: &BTreeSet<InodeId>) {
        let open = self.opens.iter().filter(|(_, id)| files.contains(id));
        self.forfeited.extend(open.map(|(handle, _)| *handle));
    }
}
