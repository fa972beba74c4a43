//! Puts removed names into the trash, and drops them again when they expire or room is needed.
//!
//! Entries are numbered in order, and each keeps its inode alive. An entry names its directory by
//! inode, so it follows a directory that is moved. A directory is removed after its contents, so its
//! entry is newer than theirs and outlasts them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;

use super::context::CallContext;
use super::op::{Op, Step};
use super::{Fs, FsState};
use crate::format::Extension;
use crate::fs::record::{
    BLOCK, FsError, Inode, InodeId, Key, Removed, Remover, Result, Table, TrashClock,
    TrashCounters, decode, keys,
};

pub const ENTRIES_PER_STEP: usize = 256;
/// When space is short, this share of the volume leaves the trash at a time, up to a bound.
const SHED_SHARE: u64 = 256;
const MAX_SHED: u64 = 256 << 20;
/// What a removed name and its inode take beside the content.
pub const ENTRY_BYTES: u64 = 256;

/// What emptying the trash would free, as it was last measured.
#[derive(Clone, Copy, Default)]
pub struct TrashSpace {
    pub basis: TrashBasis,
    pub bytes: u64,
}

/// A measurement holds for as long as all of this stays the same.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct TrashBasis {
    pub counters: TrashCounters,
    pub last_snapshot: u64,
    pub snapshots: usize,
}

fn key(number: u64) -> Key {
    Table::Trash.numbered(InodeId(0), number)
}

/// Rounded up, so that nothing leaves early.
fn seconds(time: Duration) -> i64 {
    time.as_millis().div_ceil(1000).try_into().unwrap_or(i64::MAX)
}

impl Op<'_> {
    /// Keeps a name that is being removed, if there is a trash. The caller saves `inode`.
    pub fn trash(&mut self, place: (InodeId, &[u8]), id: InodeId, inode: &mut Inode, by: Remover) {
        let (Some(keep), Some(trashed)) = (self.state.keep_trash, inode.trashed.checked_add(1))
        else {
            return;
        };
        let removed = Removed {
            directory: place.0,
            name: Bytes::copy_from_slice(place.1),
            inode: id,
            by,
            time: self.now.secs,
            expires: self.now.secs.saturating_add(seconds(keep)),
            bytes: ENTRY_BYTES + if inode.links == 0 { inode.attr(id).allocated } else { 0 },
        };
        inode.trashed = trashed;
        let TrashCounters { next, entries, bytes } = self.effects.counters.trash;
        self.effects.counters.trash = TrashCounters {
            next: next.saturating_add(1),
            entries: entries.saturating_add(1),
            bytes: bytes.saturating_add(removed.bytes),
        };
        self.put(key(next), &removed);
    }

    pub fn trash_entries(&self, numbers: std::ops::Range<u64>) -> Step<Vec<(u64, Removed)>> {
        let found = self.scan(&(key(numbers.start)..key(numbers.end)), ENTRIES_PER_STEP)?;
        found.into_iter().map(|(key, bytes)| Ok((keys::number(&key), decode(&bytes)?))).collect()
    }

    pub fn trash_entry(&self, number: u64) -> Step<(Removed, Inode)> {
        let removed: Removed = decode(&self.get(&key(number))?.ok_or(FsError::NotFound)?)?;
        let inode = self.inode(removed.inode)?;
        Ok((removed, inode))
    }

    /// The caller saves `inode`.
    pub fn take_from_trash(&mut self, number: u64, removed: &Removed, inode: &mut Inode) {
        inode.trashed = inode.trashed.saturating_sub(1);
        let trash = &mut self.effects.counters.trash;
        trash.entries = trash.entries.saturating_sub(1);
        trash.bytes = trash.bytes.saturating_sub(removed.bytes);
        self.delete(key(number));
    }

    fn purge(&mut self, number: u64) -> Step<()> {
        let (removed, mut inode) = self.trash_entry(number)?;
        self.take_from_trash(number, &removed, &mut inode);
        self.shrink(&inode);
        self.save(removed.inode, &inode);
        if inode.is_nameless() {
            self.orphan(removed.inode);
        }
        Ok(())
    }
}

impl FsState {
    /// The bytes that the trash would give up for a change that needs room. What a snapshot or a copy
    /// holds does not count.
    pub(super) fn reclaimable(&self) -> u64 {
        let (TrashSpace { basis, bytes }, now) = (self.trash_space, self.counters.trash.bytes);
        let estimate = match bytes.saturating_add(now).saturating_sub(basis.counters.bytes) {
            estimate if self.catalog.kept.is_empty() => estimate,
            estimate if self.catalog.head.serial == basis.last_snapshot => estimate.min(bytes),
            _ => 0,
        };
        estimate.min(now) / BLOCK * BLOCK
    }
}

impl Fs {
    /// From now on, removed names stay in the trash for so long, or do not go there. Those that are
    /// there already keep their own time.
    pub fn keep_trash(&self, time: Option<Duration>) {
        self.state.lock().keep_trash = time;
    }

    /// The most that emptying the trash can free.
    pub(in crate::fs) fn trash_bytes(&self) -> u64 {
        self.state.lock().counters.trash.bytes
    }

    pub fn keeps_trash(&self) -> bool {
        self.state.lock().keep_trash.is_some()
    }

    pub(in crate::fs) fn trash_space(&self) -> TrashSpace {
        self.state.lock().trash_space
    }

    pub(in crate::fs) fn set_trash_space(&self, measured: TrashSpace) {
        self.state.lock().trash_space = measured;
    }

    /// The clock goes out with the next root, so it wakes no disk.
    fn with_trash_clock(&self, change: impl FnOnce(&mut TrashClock, &FsState)) -> TrashClock {
        let (state, mut servers) = (self.state.lock(), self.array.servers().lock());
        let mut clock = servers.proposed().extensions.get(Extension::TrashClock);
        change(&mut clock, &state);
        servers.extensions_mut().set(Extension::TrashClock, &clock);
        clock
    }

    pub(super) fn advance_trash_clock(&self, elapsed: Duration) -> TrashClock {
        self.with_trash_clock(|clock, state| {
            clock.advance(elapsed, state.catalog.head.inode_base, state.counters.trash)
        })
    }

    /// Makes every entry older by `elapsed`, and drops those that have been there for their own time, or
    /// for the `limit`.
    pub async fn expire_trash(&self, elapsed: Duration, limit: Option<Duration>) -> Result<u64> {
        let base = self.inode_base();
        let (clock, oldest) = (self.advance_trash_clock(elapsed), AtomicU64::new(0));
        let has_expired = |number, removed: &Removed, _| {
            oldest.store(number, Relaxed);
            let own = Duration::from_secs(removed.expires.abs_diff(removed.time));
            self.inode_base() == base
                && clock.age(number) >= limit.map_or(own, |limit| limit.min(own))
        };
        let count = self.purge_while(CallContext::Local, has_expired).await;
        self.with_trash_clock(|clock, _| clock.forget_below(oldest.load(Relaxed)));
        count
    }

    /// How many entries would leave at once if the trash kept them for only this long.
    pub async fn trash_older_than(&self, keep: Duration) -> Result<u64> {
        let (clock, end) =
            (self.advance_trash_clock(Duration::ZERO), self.state.lock().counters.trash.next);
        let (mut from, mut count) = (0, 0);
        while from < end {
            let entries = self.run(|op| op.trash_entries(from..end)).await?;
            let old = entries.iter().take_while(|(number, _)| clock.age(*number) >= keep).count();
            from =
                entries.last().filter(|_| old == entries.len()).map_or(end, |(last, _)| last + 1);
            count += old as u64;
        }
        Ok(count)
    }

    pub async fn empty_trash(&self) -> Result<u64> {
        self.purge_while(CallContext::Local, |_, _, _| true).await
    }

    /// Drops some of the oldest entries, to make room. Says if there were any.
    pub(in crate::fs) fn shed_trash(&self, context: CallContext) -> BoxFuture<'_, Result<bool>> {
        let goal = (self.usage().total / SHED_SHARE).min(MAX_SHED);
        Box::pin(
            async move { Ok(self.purge_while(context, |_, _, bytes| bytes <= goal).await? > 0) },
        )
    }

    /// Drops entries, oldest first, while `more` says so of the next one, by its number and the bytes
    /// dropped so far. Returns how many. None that is made meanwhile, or that a rollback brings, is touched.
    async fn purge_while(
        &self,
        context: CallContext,
        more: impl Fn(u64, &Removed, u64) -> bool,
    ) -> Result<u64> {
        let (base, trash) = {
            let state = self.state.lock();
            (state.catalog.head.inode_base, state.counters.trash)
        };
        let (mut from, mut count, mut bytes) = (0, 0, 0u64);
        while trash.entries > 0 && from < trash.next {
            let entries = self.run(|op| op.trash_entries(from..trash.next)).await?;
            from = entries.last().map_or(trash.next, |(last, _)| last + 1);
            for (number, removed) in entries {
                if !more(number, &removed, bytes) {
                    return Ok(count);
                }
                self.require_writable(context)?;
                match self.run_unaided(|op| op.since(base).and_then(|()| op.purge(number))).await {
                    Ok(()) => (count, bytes) = (count + 1, bytes.saturating_add(removed.bytes)),
                    // It is gone already, or a snapshot holds it and the volume is too full.
                    Err(FsError::NotFound | FsError::NoSpace) => {}
                    Err(FsError::Stale) => return Ok(count),
                    Err(error) => return Err(error),
                }
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(count)
    }
}
