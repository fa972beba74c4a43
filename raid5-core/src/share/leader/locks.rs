//! A table of locks on ranges of bytes, by the rules of `fcntl`. No I/O.

use std::collections::BTreeMap;

use crate::fs::InodeId;
use crate::share::wire::{Lock, LockKind, LockOwner, MountId};

pub type Holder = (MountId, LockOwner);

#[derive(Default)]
pub struct Locks {
    files: BTreeMap<InodeId, Vec<(MountId, Lock)>>,
    count: usize,
}

impl Locks {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn all(&self) -> impl Iterator<Item = (InodeId, Lock)> {
        self.files.iter().flat_map(|(file, held)| held.iter().map(|(_, lock)| (*file, *lock)))
    }

    pub fn on(&self, file: InodeId) -> impl Iterator<Item = &(MountId, Lock)> {
        self.files.get(&file).into_iter().flatten()
    }

    /// The locks of other holders that stand in the way of `wanted`.
    pub fn conflicts(
        &self,
        file: InodeId,
        mount: MountId,
        wanted: Lock,
    ) -> impl Iterator<Item = (MountId, Lock)> {
        let is_other =
            move |(by, held): &(MountId, Lock)| (*by, held.owner) != (mount, wanted.owner);
        self.on(file).copied().filter(is_other).filter(move |(_, held)| held.excludes(&wanted))
    }

    /// Replaces what its holder has in the range, whatever others hold.
    pub fn set(&mut self, file: InodeId, mount: MountId, mut new: Lock) {
        let before = self.files.remove(&file).unwrap_or_default();
        self.count -= before.len();
        let (mut after, Lock { first, last, .. }) = (Vec::new(), new);
        for (by, old) in before {
            let touches =
                old.first <= last.saturating_add(1) && first <= old.last.saturating_add(1);
            if (by, old.owner) != (mount, new.owner) || !touches {
                after.push((by, old));
            } else if old.kind == new.kind {
                (new.first, new.last) = (new.first.min(old.first), new.last.max(old.last));
            } else {
                after.extend(
                    (old.first < first)
                        .then(|| (by, Lock { last: old.last.min(first - 1), ..old })),
                );
                after.extend(
                    (old.last > last).then(|| (by, Lock { first: old.first.max(last + 1), ..old })),
                );
            }
        }
        after.extend((new.kind != LockKind::Unlocked).then_some((mount, new)));
        self.count += after.len();
        if !after.is_empty() {
            self.files.insert(file, after);
        }
    }

    /// Makes `locks` all that a mount holds. They do not overlap one another.
    pub fn replace(&mut self, mount: MountId, locks: impl IntoIterator<Item = (InodeId, Lock)>) {
        self.files.values_mut().for_each(|held| held.retain(|(by, _)| *by != mount));
        self.files.retain(|_, held| !held.is_empty());
        locks
            .into_iter()
            .for_each(|(file, lock)| self.files.entry(file).or_default().push((mount, lock)));
        self.count = self.files.values().map(Vec::len).sum();
    }

    /// Whether `holder` waits, through any others, for itself.
    pub fn is_deadlocked(
        &self,
        holder: Holder,
        waiting: &BTreeMap<Holder, (InodeId, Lock)>,
    ) -> bool {
        let (mut seen, mut next) = (Vec::new(), vec![holder]);
        while let Some(waiter) = next.pop() {
            let Some((file, wanted)) = waiting.get(&waiter) else { continue };
            for (by, held) in self.conflicts(*file, waiter.0, *wanted) {
                if !seen.contains(&(by, held.owner)) {
                    seen.push((by, held.owner));
                    next.push((by, held.owner));
                }
            }
        }
        seen.contains(&holder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use LockKind::*;

    #[test]
    fn table_agrees_with_a_lock_for_each_byte() {
        let (mut random, file) = (fastrand::Rng::with_seed(1), InodeId(7));
        let (mut locks, mut bytes) = (Locks::default(), [[Unlocked; 24]; 4]);
        for _ in 0..20_000 {
            let (holder, first) = (random.usize(..4), random.usize(..24));
            let (range, kind) =
                (first..=random.usize(first..24), [Unlocked, Shared, Exclusive][random.usize(..3)]);
            let (mount, owner) = (MountId(holder as u64 / 2), LockOwner::Fcntl(holder as u64 % 2));
            let lock = Lock { owner, kind, first: first as u64, last: *range.end() as u64, pid: 0 };
            let others = (0..4)
                .filter(|other| *other != holder)
                .flat_map(|other| &bytes[other][range.clone()]);
            let clashes = |held: &&LockKind| {
                ![**held, kind].contains(&Unlocked) && [**held, kind].contains(&Exclusive)
            };
            let is_blocked = others.filter(clashes).count() > 0;
            assert_eq!(locks.conflicts(file, mount, lock).count() > 0, is_blocked);
            if !is_blocked {
                locks.set(file, mount, lock);
                bytes[holder][range].fill(kind);
            }
            let runs = bytes.iter().flat_map(|held| held.chunk_by(|a, b| a == b));
            assert_eq!(locks.count(), runs.filter(|run| run[0] != Unlocked).count());
        }
    }
}
