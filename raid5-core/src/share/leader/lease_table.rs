//! Which mounts may be caching which names and attributes, and until when. No I/O.
//!
//! A lease is never called back. A change claims what it will touch, which stops new leases on
//! that, and waits until those of other mounts have run out. What mounts contend for is then left
//! without leases for a while, so that the wait is not paid again for each change.
//!
//! Each change of a name claims its directory's attributes. So a lease on those covers all of its names,
//! and a lease on a name is also entered there, where a delegation looks.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::{FxBuildHasher, FxHashMap};
use tokio::time::Instant;

use super::delegation_table::DelegationTable;
use crate::fs::InodeId;
use crate::safety::Rule;
use crate::share::wire::{LEASE_TIME, MountId};

/// For an answer to reach the kernel, which counts its lifetime from then.
pub const REPLY_TIME: Duration = Duration::from_millis(100);
/// After a change, other mounts get no lease on its inodes for so long. It exceeds the time of a
/// lease, so no lease is of any use to an answer that was read before the change.
const AFTER_CHANGE: Duration = Duration::from_secs(1);
/// The same, after a change that had to wait.
const AFTER_WAIT: Duration = Duration::from_secs(5);
const MAX_LEASES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Attributes(InodeId),
    /// In a directory, by its hash. Two names that share one merely wait for each other.
    Name(InodeId, u64),
    /// It is never leased, and only claimed.
    Owner(InodeId),
}

impl Subject {
    pub fn name(directory: InodeId, name: &[u8]) -> Subject {
        Subject::Name(directory, FxBuildHasher.hash_one(name))
    }

    pub fn inode(self) -> InodeId {
        let (Subject::Attributes(id) | Subject::Name(id, _) | Subject::Owner(id)) = self;
        id
    }
}

/// The two mounts whose deadlines are latest, which tells each mount the latest of all others.
#[derive(Clone, Copy, Default)]
struct Deadlines([Option<(Instant, MountId)>; 2]);

impl Deadlines {
    fn extend(&mut self, mount: MountId, until: Instant) {
        let own = self.0.iter().position(|it| it.is_some_and(|(_, by)| by == mount));
        let slot = &mut self.0[own.unwrap_or(1)];
        *slot = (*slot).max(Some((until, mount)));
        self.0.sort_by(|a, b| b.cmp(a));
    }

    fn of_another(&self, mount: MountId, now: Instant) -> Option<(Instant, MountId)> {
        self.0.into_iter().flatten().find(|(until, by)| *by != mount && *until > now)
    }

    fn have_passed(&self, now: Instant) -> bool {
        self.0[0].is_none_or(|(until, _)| until <= now)
    }
}

#[derive(Default)]
pub struct LeaseTable {
    pub delegations: DelegationTable,
    leases: FxHashMap<Subject, Deadlines>,
    /// How many changes that are under way touch each.
    claims: FxHashMap<Subject, u32>,
    /// By the mounts that have changed each inode, until when the others get no lease on it.
    busy: FxHashMap<InodeId, Deadlines>,
    /// When each mount last held up a change, and whether it had just done so before.
    hold_ups: BTreeMap<MountId, (Instant, bool)>,
    /// Until when anything at all may be cached, and by whom, if that is known.
    unlisted: Vec<(Instant, Option<MountId>)>,
}

impl LeaseTable {
    /// Counts everything as leased for `time`: to one mount, or to all.
    pub fn lease_all(&mut self, mount: Option<MountId>, time: Duration, now: Instant) {
        self.unlisted.push((now + time + REPLY_TIME, mount));
    }

    /// When the last of those leases ends, leaving out those of `mount`.
    pub fn end_of_unlisted(&self, mount: Option<MountId>) -> Option<Instant> {
        let others = self.unlisted.iter().filter(|(_, by)| by.is_none() || *by != mount);
        others.map(|(until, _)| *until).max()
    }

    /// Whether `mount` may cache `subject`, which a call that `arrived` then has read.
    pub fn grant(&mut self, mount: MountId, subject: Subject, arrived: Instant) -> bool {
        let busy = self.busy.get(&subject.inode());
        let is_free = !self.is_claimed(subject)
            && busy.is_none_or(|busy| busy.of_another(mount, arrived).is_none())
            && !self.delegations.is_of_another(mount, subject.inode())
            && self.leases.len() < MAX_LEASES;
        if is_free {
            self.enter(mount, subject, arrived);
        }
        is_free
    }

    fn enter(&mut self, mount: MountId, subject: Subject, start: Instant) {
        for subject in [subject, Subject::Attributes(subject.inode())] {
            self.leases.entry(subject).or_default().extend(mount, start + LEASE_TIME + REPLY_TIME);
        }
    }

    /// Whether no other mount caches the inode or has lately changed it, and no change of it is under way.
    pub fn is_unused_by_others(&self, mount: MountId, id: InodeId, now: Instant) -> bool {
        let is_of_another =
            |held: Option<&Deadlines>| held.is_some_and(|it| it.of_another(mount, now).is_some());
        let is_cached = is_of_another(self.leases.get(&Subject::Attributes(id)))
            || self.end_of_unlisted(Some(mount)).is_some_and(|end| now < end);
        let is_changing =
            is_of_another(self.busy.get(&id)) || self.is_claimed(Subject::Attributes(id));
        !(is_changing || (is_cached && Rule::DelegateUnleased.holds()))
    }

    /// Its inodes count as just changed, and those that the mount has `cached` as leased.
    pub fn end_delegation(&mut self, mount: MountId, cached: &[InodeId], now: Instant) {
        for id in self.delegations.end(mount) {
            self.busy.entry(id).or_default().extend(mount, now + AFTER_CHANGE);
        }
        cached.iter().for_each(|id| self.enter(mount, Subject::Attributes(*id), now));
    }

    /// A kernel keeps a name's lifetime when it renames it.
    pub fn carry_over(&mut self, mount: MountId, from: Subject, to: Subject, now: Instant) {
        // Any lease of a mount that the deadlines leave out ends no later than those in them.
        let held = self.leases.get(&Subject::Attributes(from.inode()));
        if held.is_some_and(|held| !held.have_passed(now)) {
            self.enter(mount, to, now);
        }
    }

    /// Whether `mount` keeps holding up changes, as when two mounts pass new files back and forth.
    pub fn is_in_the_way(&self, mount: MountId) -> bool {
        self.hold_ups.get(&mount).is_some_and(|(_, is_repeated)| *is_repeated)
    }

    pub fn is_claimed(&self, subject: Subject) -> bool {
        self.claims.contains_key(&subject)
    }

    /// Stops new leases on `subject`, and says when the last that another mount has ends.
    pub fn claim(&mut self, mount: MountId, subject: Subject, now: Instant) -> Option<Instant> {
        *self.claims.entry(subject).or_default() += 1;
        let (until, holder) = self.leases.get(&subject)?.of_another(mount, now)?;
        self.busy.entry(subject.inode()).or_default().extend(mount, now + AFTER_WAIT);
        // Changes that wait for it at the same time count as one.
        let last = self.hold_ups.get(&holder).map(|(then, _)| *then);
        if last.is_none_or(|then| then <= now) {
            self.hold_ups
                .insert(holder, (until, last.is_some_and(|then| now < then + AFTER_CHANGE)));
        }
        Some(until)
    }

    pub fn release(&mut self, mount: MountId, subject: Subject, now: Instant) {
        self.busy.entry(subject.inode()).or_default().extend(mount, now + AFTER_CHANGE);
        if let Some(count) = self.claims.remove(&subject).filter(|count| *count > 1) {
            self.claims.insert(subject, count - 1);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.leases.retain(|_, held| !held.have_passed(now));
        self.busy.retain(|_, busy| !busy.have_passed(now));
        self.hold_ups.retain(|_, (then, _)| now < *then + AFTER_WAIT);
        self.delegations.expire(now);
        self.unlisted.retain(|(until, _)| now < *until);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Subject = Subject::Attributes(InodeId(7));
    const A: MountId = MountId(1);
    const B: MountId = MountId(2);

    #[test]
    fn no_change_begins_under_a_lease_of_another_mount() {
        let (mut random, mut now) = (fastrand::Rng::with_seed(1), Instant::now());
        let (mut table, mut granted, mut waits) = (LeaseTable::default(), [now; 4], 0);
        for _ in 0..100_000 {
            now += Duration::from_millis(random.u64(..200));
            let index = random.usize(..4);
            let mount = MountId(index as u64);
            match random.u8(..40) {
                0 => {
                    let start = table.claim(mount, FILE, now).unwrap_or(now);
                    assert!((0..4).all(|other| other == index || granted[other] <= start));
                    assert!(!table.grant(MountId(9), FILE, start));
                    (waits, now) = (waits + u32::from(start > now), start);
                    table.release(mount, FILE, now);
                }
                1..10 => table.expire(now),
                _ if table.grant(mount, FILE, now) => granted[index] = now + LEASE_TIME,
                _ => {}
            }
        }
        assert!(waits > 100, "{waits}");
    }

    #[test]
    fn changes_in_a_row_wait_once_and_leases_return_afterwards() {
        let (mut table, mut now, mut waits) = (LeaseTable::default(), Instant::now(), 0);
        for _ in 0..1000 {
            table.grant(B, FILE, now);
            if let Some(end) = table.claim(A, FILE, now) {
                (waits, now) = (waits + 1, end);
            }
            table.release(A, FILE, now);
            now += Duration::from_millis(50);
            table.expire(now);
        }
        assert_eq!(waits, 1);
        assert!(table.grant(A, FILE, now) && table.grant(B, FILE, now + AFTER_CHANGE));
        table.expire(now + AFTER_WAIT);
        assert!(table.leases.is_empty() && table.busy.is_empty() && table.claims.is_empty());
    }
}
