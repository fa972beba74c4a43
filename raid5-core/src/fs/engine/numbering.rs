//! Gives numbers to new inodes.
//!
//! A caller may know the number of an inode that was lost with the last mount before it was durable.
//! Such a number never goes to another file, so the caller can make the inode again.

use std::ops::Range;

use super::Fs;
use super::op::{Op, Step};
use crate::fs::record::{CallerId, FsError, GROUP, Inode, InodeId, MAX_INODE, Result, require};
use crate::safety::Rule;

/// Numbers are counted in runs of this length. A caller is told of one only once the change that began the
/// run before its own is durable.
const RUN: u64 = 1024 * GROUP;

#[derive(Default)]
pub struct Numbering {
    /// No new inode gets a number below this one, as callers see it.
    first_fresh: u64,
    /// The changes that began the last two runs.
    run_starts: [u64; 2],
}

impl Numbering {
    /// `change` has moved the next free number.
    pub fn note(&mut self, (before, after): (u64, u64), change: u64) {
        if before / RUN != after / RUN {
            self.run_starts = [self.run_starts[1], change];
        }
    }
}

impl Op<'_> {
    /// For a new inode in `parent`, which the caller saves.
    pub fn take_number(&mut self, parent: &mut Inode) -> Step<InodeId> {
        let is_retired =
            self.view.outer(InodeId(parent.next_child)).0 < self.state.numbering.first_fresh;
        let counters = &mut self.effects.counters;
        if parent.next_child.is_multiple_of(GROUP) || is_retired {
            let base = self.state.catalog().head.inode_base;
            require(counters.next_inode < MAX_INODE.saturating_sub(base), FsError::NoSpace)?;
            parent.next_child = counters.next_inode;
            counters.next_inode += GROUP;
        }
        counters.inodes = counters.inodes.saturating_add(1);
        let id = InodeId(parent.next_child);
        parent.next_child = parent.next_child.wrapping_add(1);
        Ok(id)
    }

    /// Like `take_number`, for an inode that a caller knows as `known` already.
    pub fn take_number_again(&mut self, parent: &mut Inode, known: InodeId) -> Step<InodeId> {
        let id = self.open_live(known)?;
        require(id.0 >= GROUP && self.find_inode(id)?.is_none(), FsError::Exists)?;
        if parent.next_child / GROUP == id.0 / GROUP && !parent.next_child.is_multiple_of(GROUP) {
            parent.next_child = parent.next_child.max(id.0 + 1);
        }
        let counters = &mut self.effects.counters;
        counters.next_inode = counters.next_inode.max((id.0 + 1).next_multiple_of(GROUP));
        counters.inodes = counters.inodes.saturating_add(1);
        Ok(id)
    }
}

impl Fs {
    /// At least `count` numbers, which nobody but `caller` will give to an inode.
    pub(crate) async fn lend_numbers(&self, caller: CallerId, count: u16) -> Result<Range<u64>> {
        self.run_unaided(|op| {
            let first = op.effects.counters.next_inode;
            let count = u64::from(count).next_multiple_of(GROUP).min(RUN / 16);
            let limit = MAX_INODE.saturating_sub(op.state.catalog().head.inode_base);
            require(first.saturating_add(count) < limit, FsError::NoSpace)?;
            op.effects.counters.next_inode += count;
            op.restate_sequence(caller);
            let first = op.view.outer(InodeId(first)).0;
            Ok(first..first + count)
        })
        .await
    }

    /// The change that must be durable before a caller learns the number of a new inode.
    pub(crate) fn numbering_rests_on(&self) -> u64 {
        self.state.lock().numbering.run_starts[0]
    }

    /// Passes over the numbers that directories have set aside. If the last mount `has_crashed`, it also
    /// passes over all that this may have given out, which is durable with the next change.
    pub(crate) fn retire_inode_numbers(&self, has_crashed: bool) {
        let mut state = self.state.lock();
        if Rule::RetireInodeNumbers.holds() {
            let skipped = if has_crashed { 2 * RUN } else { 0 };
            state.counters.next_inode = state.counters.next_inode.saturating_add(skipped);
            state.numbering.first_fresh =
                state.catalog.live().outer(InodeId(state.counters.next_inode)).0;
        }
    }
}
