//! What a leader remembers of the mounts that it has marked absent, in case they were only cut off
//! or asleep. No I/O.
//!
//! Their locks are free for others to take. One that returns keeps those that nobody has taken, and
//! finds its open files even if they have lost their names.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use super::locks::Locks;
use crate::fs::InodeId;
use crate::safety::Rule;
use crate::share::wire::{Lock, LockOwner, MountId};

/// So many absent mounts are remembered, beside the latest.
pub const MAX_ABSENT: usize = 16;
/// A mount that has died must not hold the space of deleted files for ever.
const PINS_KEPT: Duration = Duration::from_secs(24 * 3600);
const MAX_GIVEN: usize = 100_000;
/// Holds the locks that have been given. No mount has this number.
const OTHERS: MountId = MountId(u64::MAX);

#[derive(Default)]
pub struct Absences(BTreeMap<MountId, Absence>);

struct Absence {
    name: String,
    since: Instant,
    /// Its locks had held without a break from this session on.
    tenure: u64,
    /// Every range that has been locked since, or `None` if those were too many.
    given: Option<Locks>,
    /// The files that it had open. Each has a pin in the filesystem.
    pins: Vec<InodeId>,
}

impl Absences {
    /// Returns the pins of the mount that had to be forgotten for it.
    pub fn begin(
        &mut self,
        (mount, name): (MountId, &str),
        tenure: u64,
        pins: Vec<InodeId>,
        now: Instant,
    ) -> Vec<InodeId> {
        let (name, given) = (name.to_owned(), Some(Locks::default()));
        let absence = Absence { name, since: now, tenure, given, pins: Vec::new() };
        self.0.entry(mount).or_insert(absence).pins.extend(pins);
        let oldest = self.0.iter().min_by_key(|(_, it)| it.since).map(|(mount, _)| *mount);
        oldest.filter(|_| self.0.len() > MAX_ABSENT + 1).map(|it| self.end(it)).unwrap_or_default()
    }

    /// Returns its pins.
    pub fn end(&mut self, mount: MountId) -> Vec<InodeId> {
        self.0.remove(&mount).map(|absence| absence.pins).unwrap_or_default()
    }

    pub fn note_given(&mut self, file: InodeId, lock: Lock) {
        let kind = lock.kind as u64;
        let owner =
            if lock.owner.is_flock() { LockOwner::Flock(kind) } else { LockOwner::Fcntl(kind) };
        for Absence { given, .. } in self.0.values_mut() {
            given.iter_mut().for_each(|given| given.set(file, OTHERS, Lock { owner, ..lock }));
            given.take_if(|given| given.count() > MAX_GIVEN);
        }
    }

    /// The files on which a mount has lost `locks`, which it has held since its session `last`.
    pub fn contested(
        &self,
        (mount, last): (MountId, u64),
        locks: &[(InodeId, Lock)],
    ) -> BTreeSet<InodeId> {
        let absence = self.0.get(&mount).filter(|absence| absence.tenure <= last);
        let given = absence.and_then(|absence| absence.given.as_ref());
        let is_lost = |(file, lock): &&(InodeId, Lock)| {
            given.is_none_or(|given| given.conflicts(*file, mount, *lock).next().is_some())
                && Rule::ContestLocks.holds()
        };
        locks.iter().filter(is_lost).map(|(file, _)| *file).collect()
    }

    /// For when their space is needed.
    pub fn take_pins(&mut self) -> Vec<InodeId> {
        self.take_pins_if(|_| true)
    }

    pub fn take_old_pins(&mut self, now: Instant) -> Vec<InodeId> {
        self.take_pins_if(|absence| absence.since + PINS_KEPT <= now)
    }

    /// A new mount in the same place shows that the earlier one has ended.
    pub fn take_pins_of(&mut self, name: &str) -> Vec<InodeId> {
        self.take_pins_if(|absence| absence.name == name)
    }

    fn take_pins_if(&mut self, is_over: impl Fn(&Absence) -> bool) -> Vec<InodeId> {
        let over = self.0.values_mut().filter(|absence| is_over(absence));
        over.flat_map(|absence| std::mem::take(&mut absence.pins)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::share::wire::LockKind::{self, Exclusive, Shared};

    const FILE: InodeId = InodeId(7);
    const AWAY: MountId = MountId(1);

    fn bytes(kind: LockKind, first: u64, last: u64) -> Lock {
        Lock { owner: LockOwner::Fcntl(0), kind, first, last, pid: 0 }
    }

    #[test]
    fn lock_is_lost_only_to_one_that_it_excludes() {
        let flock = Lock { owner: LockOwner::Flock(0), ..bytes(Exclusive, 0, 99) };
        for (held, given, is_lost) in [
            (Exclusive, &[][..], false),
            (Exclusive, &[bytes(Exclusive, 0, 9), bytes(Exclusive, 20, 29), flock], false),
            (Shared, &[bytes(Shared, 0, 99)], false),
            (Exclusive, &[bytes(Shared, 19, 19)], true),
            (Shared, &[bytes(Exclusive, 0, 10), bytes(Shared, 0, 99)], true),
        ] {
            let mut absences = Absences::default();
            absences.begin((AWAY, "away"), 3, Vec::new(), Instant::now());
            absences.note_given(InodeId(8), bytes(Exclusive, 0, 99));
            given.iter().for_each(|lock| absences.note_given(FILE, *lock));
            let locks = [(FILE, bytes(held, 10, 19))];
            assert_eq!(absences.contested((AWAY, 3), &locks).contains(&FILE), is_lost, "{given:?}");
            // It has lost them before, or is not remembered.
            assert!(absences.contested((AWAY, 2), &locks).contains(&FILE));
            assert!(absences.contested((MountId(2), 3), &locks).contains(&FILE));
        }
    }

    #[test]
    fn each_pin_is_given_back_once() {
        let (mut absences, start, mut freed) = (Absences::default(), Instant::now(), Vec::new());
        for number in 0..20 {
            let (name, now) = (number.to_string(), start + Duration::from_secs(number));
            freed.extend(absences.begin((MountId(number), &name), 1, vec![InodeId(number)], now));
        }
        assert_eq!(freed, [0, 1, 2].map(InodeId));
        assert_eq!(
            absences.take_old_pins(start + PINS_KEPT + Duration::from_secs(3)),
            [InodeId(3)]
        );
        assert_eq!(absences.take_pins_of("4"), [InodeId(4)]);
        assert_eq!(absences.end(MountId(5)), [InodeId(5)]);
        assert_eq!(absences.take_pins(), Vec::from_iter((6..20).map(InodeId)));
    }
}
