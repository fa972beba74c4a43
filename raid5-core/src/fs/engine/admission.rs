//! Decides whether the volume has room for a change, so that a commit never runs out of it.
//!
//! A few percent are held back. Overwrites may borrow most of that until their commit, and
//! deletions all of it, so both go on when the volume is full. What a snapshot or a copy holds is
//! never given back, so the last eighth is kept for deletions that do free something.

use std::time::Duration;

use super::batch::Cost;
use super::op::{Effects, Purpose, Retry, Step};
use super::{Fs, FsState, Orphans};
use crate::array::{Array, ArrayError};
use crate::fs::record::{BLOCK, FsError, KeyChange, Result, Usage, require};
use crate::placement::Space;
use crate::safety::Rule;

/// What a commit may lose to padding stripes, and to the nodes near the root.
const COMMIT_OVERHEAD: u64 = 96 * BLOCK;
/// How long `df` waits for deletions to show.
const SETTLE_TIME: Duration = Duration::from_secs(1);

/// The bytes that `df` shows in all.
pub(crate) fn shown_size(space: Space) -> u64 {
    let capacity = (space.live + space.free) * BLOCK;
    // The last part pays for the file maps of whatever is written into the rest.
    capacity.saturating_sub(reserve(space) + capacity / 64) / BLOCK * BLOCK
}

/// The bytes that growth leaves alone.
fn reserve(space: Space) -> u64 {
    let capacity = space.live + space.free;
    if Rule::HoldReserve.holds() {
        (capacity / 32).max((capacity / 4).min(2048)) * BLOCK
    } else {
        0
    }
}

impl Effects {
    /// A truncation rewrites the last block, and the old one may be a copy's too.
    fn sure_purpose(&self) -> Purpose {
        let writes = |change: &KeyChange| matches!(change, KeyChange::Chunk(delta) if delta.pages().len() > 0);
        match self.purpose {
            Purpose::Shrink if self.own.changes.values().any(writes) => Purpose::Unshare,
            purpose => purpose,
        }
    }
}

impl FsState {
    fn is_reclaiming(&self) -> bool {
        let is_seeking = matches!(self.orphans, Orphans::Unsought | Orphans::BeingSought);
        let has_work = is_seeking || self.is_freeing || !self.reclaim_queue.is_empty();
        (self.has_reclaimer && has_work) || self.is_releasing()
    }

    /// Whether it is committed at once. Changes wait only when it is half as large again.
    pub(super) fn is_full(&self) -> bool {
        self.active.cost.memory >= self.memory.batch() / 3 * 2
    }

    fn is_clean(&self) -> bool {
        self.frozen.is_none() && self.active.is_empty()
    }

    fn pending(&self) -> Cost {
        self.active.cost + self.frozen.as_ref().map(|frozen| frozen.cost).unwrap_or_default()
    }

    /// The blocks that the changes accepted so far, and a few more overwrites, may take.
    pub(super) fn promised(&self, space: Space) -> u64 {
        (self.pending().gross + COMMIT_OVERHEAD + reserve(space) / 4) / BLOCK
            + self.counters.reserved
    }

    pub(crate) fn admit(&self, cost: Cost, effects: &Effects, array: &Array) -> Step<()> {
        let space = array.space();
        require(!self.closing, FsError::ReadOnly)?;
        if self.active.cost.memory >= self.memory.batch() || self.is_rolling_back() {
            return Err(Retry::Backlog);
        }
        let yields = effects.purpose == Purpose::Keep && !effects.is_promised;
        let free = (space.free * BLOCK).saturating_sub(if yields { self.set_aside } else { 0 });
        let (reserve, all) = (reserve(space), self.pending() + cost);
        let grows = effects.purpose == Purpose::Keep
            && (effects.counters.reserved * BLOCK + cost.growth > self.counters.reserved * BLOCK);
        if grows && all.growth + effects.counters.reserved * BLOCK + reserve > free {
            return Err(Retry::Full);
        }
        let purpose = effects.sure_purpose();
        let floor = match (purpose, effects.counters.reserved) {
            (Purpose::Shrink, _) => 0,
            (Purpose::Unshare, _) => reserve / 8,
            (Purpose::Keep, reserved) if reserved == 0 || reserved < self.counters.reserved => {
                reserve / 4
            }
            // An overwrite of shared blocks must not take what `fallocate` has promised.
            (Purpose::Keep, reserved) => reserve / 4 + reserve / 8 + reserved * BLOCK,
        };
        let fits = all.gross + COMMIT_OVERHEAD + floor <= free || !Rule::HoldReserve.holds();
        match (fits, self.is_clean(), purpose) {
            // Alone in its commit, a deletion is always tried: the servers keep a margin for it.
            (true, ..) | (false, true, Purpose::Shrink) => Ok(()),
            (false, true, _) => Err(Retry::Full),
            // The commit before it waits for the disks, so it is committed when they have room.
            (false, false, Purpose::Shrink) if array.is_stopped_by_full_disks() => Ok(()),
            (false, false, _) => Err(Retry::NeedsCommit),
        }
    }
}

impl Fs {
    /// Keeps so many bytes for the changes that callers have made by themselves, and have yet to send.
    pub(crate) fn set_aside(&self, bytes: u64) {
        self.state.lock().set_aside = bytes;
    }

    /// The free bytes, or none while there is reason to fear that a change will be refused.
    pub(crate) fn dependable_room(&self) -> u64 {
        let is_troubled = {
            let state = self.state.lock();
            state.closing || state.commits.last_failure.is_some() || state.catalog.shown.is_some()
        };
        let is_stopped =
            self.array.require_running().is_err() || self.array.is_stopped_by_full_disks();
        if is_troubled || is_stopped {
            return 0;
        }
        let within_quotas = self.state.lock().room_within_quotas();
        self.usage().free.min(within_quotas)
    }

    /// Waits until what has been deleted is free.
    pub async fn settle(&self) -> Result<()> {
        if self.array.is_stopped_by_full_disks() {
            return Err(ArrayError::Full.into());
        }
        self.state.wait_until(|state| (!state.is_reclaiming()).then_some(())).await;
        self.commit_all().await
    }

    /// Answers at once, with deletions that are under way still counted as used.
    pub fn usage(&self) -> Usage {
        self.usage_less(|_| 0)
    }

    /// Like `usage`, with what the trash would give up counted as free. This is what people are shown.
    pub fn available_space(&self) -> Usage {
        self.usage_less(FsState::reclaimable)
    }

    fn usage_less(&self, reclaimable: impl FnOnce(&FsState) -> u64) -> Usage {
        let state = self.state.lock();
        let space = self.array.space();
        let total = shown_size(space);
        let used = (space.live + state.counters.reserved) * BLOCK
            + state.pending().growth.next_multiple_of(BLOCK);
        let used = used.saturating_sub(reclaimable(&state));
        Usage {
            total,
            used: used.min(total),
            free: total.saturating_sub(used),
            inodes: state.counters.inodes,
        }
    }

    /// Like `usage`, after giving deletions a moment to finish.
    pub async fn settled_usage(&self) -> Usage {
        let freeing = {
            let state = self.state.lock();
            state.commits.freeing_until > state.commits.done || state.is_reclaiming()
        };
        if freeing {
            let _ = tokio::time::timeout(SETTLE_TIME, self.settle()).await;
        }
        self.usage()
    }
}
