//! Charges each operation to the quotas of the inodes that it changes, and refuses growth past their limits.
//!
//! The charge is a change of the same operation, so no crash keeps one without the other.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use super::FsState;
use super::op::{Op, Step};
use crate::fs::record::{
    Accounting, Amount, BLOCK, FsError, Inode, InodeId, Key, KeyChange, MAX_QUOTAS, Quota, Subject,
    Table, decode, keys, require,
};

/// With more than so many, the assignment of projects starts over.
const MAX_MOVED: usize = 1000;

impl FsState {
    /// Those that the assignment of projects may have missed.
    pub(in crate::fs) fn moved_directories(&self) -> impl Iterator<Item = InodeId> {
        self.own_keys.0.range(Accounting::all_moved()).filter_map(|(_, value)| decode(value).ok())
    }

    pub(in crate::fs) fn accounting(&self) -> Option<Accounting> {
        self.own_value(&Accounting::key())
    }

    /// Whether there are quotas whose counts are not right yet.
    pub(in crate::fs) fn has_uncounted_quotas(&self) -> bool {
        self.accounting().is_some_and(|it| {
            (it.inode_base, it.counted_below) != (self.catalog.head.inode_base, Accounting::ALL)
        })
    }

    pub(in crate::fs) fn quotas(&self) -> impl Iterator<Item = (Subject, Quota)> {
        let stored = self.own_keys.0.range(Subject::all_keys());
        stored.filter_map(|(key, value)| Some((Subject::of_key(key)?, decode(value).ok()?)))
    }

    /// The bytes that changes of any kind can take before one of them meets a limit.
    pub(super) fn room_within_quotas(&self) -> u64 {
        let room = |(_, quota): (_, Quota)| {
            let left = quota.limit.less(quota.used);
            left.bytes.min(left.files.saturating_mul(BLOCK))
        };
        if self.has_uncounted_quotas() {
            0
        } else {
            self.quotas().map(room).min().unwrap_or(u64::MAX)
        }
    }
}

impl Op<'_> {
    fn own_value<T: DeserializeOwned>(&self, key: &Key) -> Option<T> {
        match self.effects.own.changes.get(key) {
            Some(KeyChange::Put(bytes)) => decode(bytes).ok(),
            Some(_) => None,
            None => self.state.own_value(key),
        }
    }

    pub fn quota(&self, subject: Subject) -> Option<Quota> {
        self.own_value(&subject.key())
    }

    /// The directories with a quota that an inode is in, the nearest first.
    pub fn projects_of(&self, inode: &Inode) -> impl Iterator<Item = (Subject, Quota)> {
        let with_quota = |id: Option<InodeId>| {
            Some((Subject::Directory(id?), self.quota(Subject::Directory(id?))?))
        };
        std::iter::successors(with_quota(inode.extras.project), move |(_, quota)| {
            with_quota(quota.within)
        })
        .take(MAX_QUOTAS)
    }

    /// All the subjects with a quota that an inode counts for.
    pub fn subjects_of(&self, inode: &Inode) -> impl Iterator<Item = Subject> {
        let owners = [Subject::User(inode.uid), Subject::Group(inode.gid)]
            .into_iter()
            .filter(|it| self.quota(*it).is_some());
        owners.chain(self.projects_of(inode).map(|(subject, _)| subject))
    }

    pub fn start_counting(&mut self) -> Accounting {
        let first = Accounting { inode_base: 0, round: 0, counted_below: InodeId(0) };
        let accounting =
            self.state.accounting().unwrap_or(first).next_round(self.state.catalog.head.inode_base);
        self.state
            .own_keys
            .0
            .range(Accounting::all_moved())
            .for_each(|(key, _)| self.delete(key.clone()));
        self.put(Accounting::key(), &accounting);
        accounting
    }

    /// Gives an inode the project of a directory in which it gets a name. Where it would take other names along,
    /// that fails, unless the projects are still being assigned or the caller has answered for it. The caller saves it.
    pub fn join_project(
        &mut self,
        (id, inode): (InodeId, &mut Inode),
        directory: InodeId,
        has_others: bool,
    ) -> Step<()> {
        let Some(accounting) = self.state.accounting() else { return Ok(()) };
        let is_assigning = accounting.counted_below == InodeId(0)
            || accounting.inode_base != self.state.catalog.head.inode_base;
        let (project, own) = (
            self.inode(directory)?.extras.project,
            self.quota(Subject::Directory(id)).filter(|_| inode.extras.project == Some(id)),
        );
        let crosses = has_others && own.map_or(inode.extras.project, |own| own.within) != project;
        require(!crosses || is_assigning || self.effects.is_promised, FsError::OtherProject)?;
        match own {
            Some(own) if own.within != project => {
                self.put(Subject::Directory(id).key(), &Quota { within: project, ..own })
            }
            Some(_) => {}
            None => inode.extras.project = project,
        }
        let has_room = self.state.moved_directories().nth(MAX_MOVED).is_none();
        match (inode.is_directory(), is_assigning) {
            (true, true) if has_room => self.put(Accounting::moved(id), &id),
            (true, _) if is_assigning || crosses => _ = self.start_counting(),
            _ => {}
        }
        Ok(())
    }

    /// Fails unless the inode's quotas have room for so many more bytes.
    pub fn require_quota(&self, inode: &Inode, bytes: u64) -> Step<()> {
        let mut quotas = self.subjects_of(inode).filter_map(|subject| self.quota(subject));
        let fits = quotas.all(|quota| quota.used.bytes.saturating_add(bytes) <= quota.limit.bytes);
        Ok(require(fits || self.effects.is_promised, FsError::OverQuota)?)
    }

    /// Follows the operation's own work.
    pub(super) fn charge_quotas(&mut self) -> Step<()> {
        let is_current = |it: &Accounting| it.inode_base == self.state.catalog.head.inode_base;
        if self.effects.own.changes.is_empty() {
            return Ok(());
        }
        let Some(Accounting { counted_below, .. }) =
            self.own_value(&Accounting::key()).filter(is_current)
        else {
            return Ok(());
        };
        let changed = Vec::from_iter(
            self.effects.own.changes.range(Table::Inode.whole()).map(|(key, _)| keys::inode(key)),
        );
        let own = std::mem::take(&mut self.effects.own);
        let before: Step<Vec<_>> = changed.iter().map(|id| self.find_inode(*id)).collect();
        self.effects.own = own;
        // Those that were told of their change, and root who gives files away, are not refused.
        let mut may_refuse = self.effects.author.is_some() && !self.effects.is_promised;
        let mut charges = BTreeMap::<Subject, [Amount; 2]>::new();
        for (id, old) in changed.into_iter().zip(before?).filter(|(id, _)| *id < counted_below) {
            let new = self.find_inode(id)?;
            may_refuse &=
                old.as_ref().zip(new.as_ref()).is_none_or(|(old, new)| old.uid == new.uid);
            // One without a name counts for nothing, and still must fit.
            if let Some(new) = new.as_ref().filter(|it| may_refuse && it.links == 0)
                && Amount::bytes_of(new) > old.as_ref().map_or(0, Amount::bytes_of)
            {
                self.require_quota(new, Amount::bytes_of(new))?;
            }
            if let (Some(old), None, Some(own)) = (&old, &new, self.quota(Subject::Directory(id))) {
                // What still counts here has a name elsewhere, and will not be refunded through it.
                for (subject, _) in self.projects_of(old).skip(1) {
                    let sum = &mut charges.entry(subject).or_default()[0];
                    *sum = sum.plus(own.used);
                }
                self.delete(Subject::Directory(id).key());
            }
            for (side, inode) in
                [old, new].iter().enumerate().filter_map(|(side, it)| Some((side, it.as_ref()?)))
            {
                for subject in self.subjects_of(inode) {
                    let sum = &mut charges.entry(subject).or_default()[side];
                    *sum = sum.plus(Amount::of(inode));
                }
            }
        }
        for (subject, [old, new]) in charges.into_iter().filter(|(_, [old, new])| old != new) {
            let Some(quota) = self.quota(subject) else { continue };
            let used = quota.used.plus(new).less(old);
            let (growth, excess) = (new.less(old), used.less(quota.limit));
            if may_refuse
                && (growth.bytes.min(excess.bytes) > 0 || growth.files.min(excess.files) > 0)
            {
                return Err(FsError::OverQuota.into());
            }
            self.put(subject.key(), &Quota { used, ..quota });
        }
        Ok(())
    }
}
