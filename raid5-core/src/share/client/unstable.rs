//! The changes of this mount that have been answered, and are not known to be durable. No I/O.
//!
//! Invariants:
//! - They are kept in the order in which they took effect, and a new leader gets them in that order.
//! - Once one cannot be made again, neither can a later one to the same file. If a later one discards
//!   anything, none is made, as after a crash: the lost change may have been the copy of that.
//! - None is made again once another mount has had a lock under which any of them may have been made.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use crate::block::BLOCK_SIZE;
use crate::fs::{Applied, CallId, InodeId};
use crate::memory::MemoryBudget;
use crate::safety::Rule;
use crate::share::wire::{Action, Call, Lock, LockKind, LockOwner};

/// So many changes of one mount may be on their way at once.
pub const MAX_CHANGES: usize = 64;
/// Stands for the number of a change that the leader has yet to make.
pub const UNSENT: u64 = u64::MAX;
/// A request takes so many changes, and none further once it has so many bytes.
const REPLAY_CHANGES: usize = 256;
const REPLAY_BYTES: usize = 1 << 20;

/// A write that holds on to its receipt's slot. A volume without `write_back` keeps only these.
#[derive(Clone)]
pub struct UnstableWrite {
    pub call: Call,
    pub call_id: CallId,
    /// It is durable once the leader's change with this number is.
    pub change: u64,
}

struct UnstableChange {
    call: Call,
    applied: Applied,
    change: u64,
    /// In which it was answered.
    session: u64,
}

impl UnstableChange {
    fn created(&self) -> Option<InodeId> {
        matches!(self.call.action, Action::Create { .. }).then_some(InodeId(self.applied.outcome))
    }
}

/// What could not be made again.
#[derive(Default)]
pub struct Losses {
    pub changes: usize,
    /// Their content or their attributes are not what this mount made them.
    pub files: BTreeSet<InodeId>,
    /// The first of each file, for the log.
    pub calls: Vec<Call>,
}

#[derive(Default)]
pub struct Unstable {
    writes: VecDeque<UnstableWrite>,
    changes: VecDeque<UnstableChange>,
    bytes: usize,
    /// The kinds of lock that have been given up on each file, with the sequence number of the last
    /// change that was kept then.
    former_locks: BTreeMap<(InodeId, LockOwner), (LockKind, u64)>,
    /// Until a join is complete.
    losses: Losses,
}

impl Losses {
    const MAX_CALLS: usize = 20;

    fn add(&mut self, call: Call, created: Option<InodeId>) {
        self.changes += 1;
        let file = created.or(call.action.alters().then_some(call.inode));
        if file.is_none_or(|file| self.files.insert(file)) && self.calls.len() < Losses::MAX_CALLS {
            self.calls.push(call);
        }
    }
}

impl Unstable {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.changes.is_empty()
    }

    pub fn has_unsent(&self) -> bool {
        self.changes.iter().any(|kept| kept.change == UNSENT)
    }

    /// With a budget like the leader's, it holds both of that one's batches, so that a stream seldom waits here.
    pub fn has_room(&self, memory: MemoryBudget) -> bool {
        (self.bytes as u64) < memory.unstable()
    }

    pub fn writes(&self) -> impl Iterator<Item = &UnstableWrite> {
        self.writes.iter()
    }

    pub fn keep_write(&mut self, write: UnstableWrite) {
        self.bytes += write.call.action.size();
        self.writes.push_back(write);
    }

    pub fn keep(&mut self, mut call: Call, applied: Applied, (session, change): (u64, u64)) {
        call.handle = None;
        if let Action::Write { offset, appends, .. } = &mut call.action {
            (*offset, *appends) = (applied.outcome, false);
        }
        let kept = UnstableChange { call, applied, change, session };
        self.bytes += kept.call.action.size();
        self.changes.insert(self.place_after(applied.sequence), kept);
    }

    /// The leader has made the changes with these sequence numbers, which were `UNSENT`, by its `change`.
    pub fn note_sent(&mut self, sequences: RangeInclusive<u64>, change: u64) {
        let places = self.place_after(sequences.start() - 1)..self.place_after(*sequences.end());
        self.changes.range_mut(places).for_each(|kept| kept.change = kept.change.min(change));
    }

    /// Notes a lock that is being given up. It stands for all of its file.
    pub fn note_released(&mut self, file: InodeId, lock: Lock) {
        let Some(last) = self.changes.back() else { return };
        let owner = if lock.owner.is_flock() {
            LockOwner::Flock(u64::MAX)
        } else {
            LockOwner::Fcntl(u64::MAX)
        };
        let (kind, sequence) = self.former_locks.entry((file, owner)).or_insert((lock.kind, 0));
        *sequence = last.applied.sequence;
        if lock.kind == LockKind::Exclusive {
            *kind = lock.kind;
        }
    }

    pub fn former_locks(&self) -> impl ExactSizeIterator<Item = (InodeId, Lock)> {
        let whole = |((file, owner), (kind, _)): (&(_, _), &(_, _))| {
            (*file, Lock { kind: *kind, ..Lock::release(*owner) })
        };
        self.former_locks.iter().map(whole)
    }

    fn place_after(&self, sequence: u64) -> usize {
        match self.changes.back() {
            Some(last) if last.applied.sequence > sequence => {
                self.changes.partition_point(|kept| kept.applied.sequence <= sequence)
            }
            _ => self.changes.len(),
        }
    }

    fn take_change(&mut self, index: usize) -> Option<UnstableChange> {
        self.changes.remove(index).inspect(|kept| self.bytes -= kept.call.action.size())
    }

    fn take_write(&mut self, index: usize) -> Option<UnstableWrite> {
        self.writes.remove(index).inspect(|write| self.bytes -= write.call.action.size())
    }

    /// Lets go of what is durable, and gives back the slots that it held.
    pub fn settle(&mut self, durable: u64, mut give_back: impl FnMut(CallId)) {
        let before = self.changes.len();
        while self.changes.front().is_some_and(|kept| kept.change <= durable) {
            self.take_change(0);
        }
        if self.changes.len() < before || before == 0 {
            let first = self.changes.front().map(|kept| kept.applied.sequence);
            self.former_locks.retain(|_, (_, last)| first.is_some_and(|first| first <= *last));
        }
        while self.writes.front().is_some_and(|write| write.change <= durable) {
            self.take_write(0).into_iter().for_each(|write| give_back(write.call_id));
        }
    }

    /// A new leader has them all, by its change with this number.
    pub fn renumber(&mut self, change: u64) {
        self.writes.iter_mut().for_each(|write| write.change = change);
        self.changes.iter_mut().for_each(|kept| kept.change = change);
    }

    /// Gives up every change after the one with this sequence number, as a crash would.
    pub fn lose_after(&mut self, sequence: u64) {
        let first = self.place_after(sequence);
        while first < self.changes.len() {
            self.lose_at(first);
        }
    }

    /// The leader cannot say which changes it has of the sessions before this one.
    pub fn lose_before(&mut self, session: u64) {
        if self.changes.front().is_some_and(|kept| kept.session < session) {
            self.lose_after(0);
        }
    }

    pub fn lose_write(&mut self, call_id: CallId) {
        let index = self.writes.iter().position(|write| write.call_id == call_id);
        if let Some(write) = index.and_then(|index| self.take_write(index)) {
            self.losses.add(write.call, None);
        }
    }

    /// Gives up the first change after the one with this sequence number.
    pub fn lose_next(&mut self, sequence: u64, is_gone: bool) {
        self.lose_at(self.place_after(sequence));
        // Nobody counts on a copy that has been deleted.
        if !is_gone {
            self.lose_after_if_any_discards(sequence);
        }
    }

    /// A file must not be cut short for new content that then does not fit.
    pub fn require_room(&mut self, sequence: u64, room: u64) {
        let later = self.changes.range(self.place_after(sequence)..);
        let sizes = later.map(|kept| kept.call.action.size().next_multiple_of(BLOCK_SIZE) as u64);
        if sizes.sum::<u64>() > room {
            self.lose_after_if_any_discards(sequence);
        }
    }

    fn lose_after_if_any_discards(&mut self, sequence: u64) {
        let mut later = self.changes.range(self.place_after(sequence)..);
        if later.any(|kept| kept.call.action.discards()) && Rule::KeepAfterConflict.holds() {
            self.lose_after(sequence);
        }
    }

    fn lose_at(&mut self, index: usize) {
        if let Some(kept) = self.take_change(index) {
            let created = kept.created();
            if kept.applied.is_private {
                self.losses.files.insert(kept.call.inode);
            } else {
                self.losses.add(kept.call, created);
            }
        }
    }

    /// The next changes to make again, after the one with this sequence number.
    pub fn next_replay(&mut self, sequence: u64) -> Vec<(Call, Applied)> {
        let (first, mut replay, mut bytes) = (self.place_after(sequence), Vec::new(), 0);
        while let Some(kept) = self.changes.get(first + replay.len())
            && replay.len() < REPLAY_CHANGES
            && bytes < REPLAY_BYTES
        {
            if !self.losses.files.contains(&kept.call.inode) {
                bytes += kept.call.action.size();
                replay.push((kept.call.clone(), kept.applied));
            } else if replay.is_empty() {
                self.lose_at(first);
            } else {
                // Its loss rules out later changes, and must not rule out these.
                break;
            }
        }
        replay
    }

    pub fn take_losses(&mut self) -> Losses {
        std::mem::take(&mut self.losses)
    }
}
