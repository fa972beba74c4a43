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
use crate::share::wire::{GivenLock, Lock, LockOwner, MountId, MountNote, Place};

/// So many absent mounts are remembered, beside the latest.
pub const MAX_ABSENT: usize = 16;
/// A mount that has died must not hold the space of deleted files for ever.
const PINS_KEPT: Duration = Duration::from_secs(24 * 3600);
const MAX_GIVEN: usize = 100_000;
/// Holds the locks that have been given. No mount has this number.
const OTHERS: MountId = MountId(u64::MAX);

#[derive(Default)]
pub struct Absences {
    mounts: BTreeMap<MountId, Absence>,
    /// The locks that the note of each absent mount has. `None` if no note lists any.
    noted: Option<BTreeSet<GivenLock>>,
}

struct Absence {
    place: Place,
    since: Instant,
    /// Its locks had held without a break from this session on.
    tenure: u64,
    /// Every range that has been locked since, or `None` if those were too many.
    given: Option<Locks>,
    /// The files that it had open. Each has a pin in the filesystem.
    pins: Vec<InodeId>,
    /// Only an earlier leader knew those, so they may be any that this one found without a name.
    has_unknown_files: bool,
}

fn add_given(given: &mut Locks, file: InodeId, lock: Lock) {
    let kind = lock.kind as u64;
    let owner = if lock.owner.is_flock() { LockOwner::Flock(kind) } else { LockOwner::Fcntl(kind) };
    given.set(file, OTHERS, Lock { owner, ..lock });
}

impl Absences {
    /// Returns the pins of the mount that had to be forgotten for it.
    pub fn begin(
        &mut self,
        (mount, place): (MountId, Place),
        tenure: u64,
        (pins, has_unknown_files): (Vec<InodeId>, bool),
        now: Instant,
    ) -> Vec<InodeId> {
        let given = Some(Locks::default());
        let absence =
            Absence { place, since: now, tenure, given, pins: Vec::new(), has_unknown_files };
        self.mounts.entry(mount).or_insert(absence).pins.extend(pins);
        let oldest = self.mounts.iter().min_by_key(|(_, it)| it.since).map(|(mount, _)| *mount);
        oldest
            .filter(|_| self.mounts.len() > MAX_ABSENT + 1)
            .map(|it| self.end(it))
            .unwrap_or_default()
    }

    /// For one that began under an earlier leader, so long ago.
    pub fn resume(
        &mut self,
        mount: MountId,
        tenure: u64,
        note: &MountNote,
        (now, age): (Instant, Duration),
    ) {
        let given = note.given.as_ref().map(|noted| {
            let mut given = Locks::default();
            noted.iter().for_each(|lock| add_given(&mut given, lock.file, lock.lock()));
            self.require_noting();
            given
        });
        let (since, has_unknown_files) = (now.checked_sub(age).unwrap_or(now), age < PINS_KEPT);
        let absence = Absence {
            place: note.place,
            since,
            tenure,
            given,
            pins: Vec::new(),
            has_unknown_files,
        };
        self.mounts.insert(mount, absence);
    }

    pub fn may_use_orphans(&self) -> bool {
        self.mounts.values().any(|absence| absence.has_unknown_files)
    }

    /// There is a new note that lists locks.
    pub fn require_noting(&mut self) {
        self.noted = Some(BTreeSet::new());
    }

    pub fn is_noted(&self, lock: GivenLock) -> bool {
        self.noted.as_ref().is_none_or(|noted| noted.contains(&lock))
    }

    /// With `None`, no note lists locks any more.
    pub fn note_noted(&mut self, lock: Option<GivenLock>) {
        match lock {
            Some(lock) => _ = self.noted.get_or_insert_default().insert(lock),
            None => self.noted = None,
        }
    }

    /// Returns its pins.
    pub fn end(&mut self, mount: MountId) -> Vec<InodeId> {
        self.mounts.remove(&mount).map(|absence| absence.pins).unwrap_or_default()
    }

    pub fn note_given(&mut self, file: InodeId, lock: Lock) {
        for Absence { given, .. } in self.mounts.values_mut() {
            given.iter_mut().for_each(|given| add_given(given, file, lock));
            given.take_if(|given| given.count() > MAX_GIVEN);
        }
    }

    /// The files on which a mount has lost `locks`, which it has held since its session `last`.
    pub fn contested(
        &self,
        (mount, last): (MountId, u64),
        locks: &[(InodeId, Lock)],
    ) -> BTreeSet<InodeId> {
        let absence = self.mounts.get(&mount).filter(|absence| absence.tenure <= last);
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
    pub fn take_pins_of(&mut self, place: Place) -> Vec<InodeId> {
        self.take_pins_if(|absence| absence.place == place)
    }

    fn take_pins_if(&mut self, is_over: impl Fn(&Absence) -> bool) -> Vec<InodeId> {
        let over = self.mounts.values_mut().filter(|absence| is_over(absence));
        let take = |absence: &mut Absence| {
            absence.has_unknown_files = false;
            std::mem::take(&mut absence.pins)
        };
        over.flat_map(take).collect()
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
            absences.begin((AWAY, Place(0)), 3, Default::default(), Instant::now());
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
            let (place, now) = (Place(number), start + Duration::from_secs(number));
            freed.extend(absences.begin(
                (MountId(number), place),
                1,
                (vec![InodeId(number)], false),
                now,
            ));
        }
        assert_eq!(freed, [0, 1, 2].map(InodeId));
        assert_eq!(
            absences.take_old_pins(start + PINS_KEPT + Duration::from_secs(3)),
            [InodeId(3)]
        );
        assert_eq!(absences.take_pins_of(Place(4)), [InodeId(4)]);
        assert_eq!(absences.end(MountId(5)), [InodeId(5)]);
        assert_eq!(absences.take_pins(), Vec::from_iter((6..20).map(InodeId)));
    }
}
