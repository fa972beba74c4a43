//! The order in which those who wait for a lock get it. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::locks::{Holder, Locks};
use crate::fs::InodeId;
use crate::share::wire::Lock;

/// A waiter asks again and again, and keeps its place for so long in between.
pub const PLACE_KEPT: Duration = Duration::from_secs(2);
/// How long a lock that could be given waits behind one that cannot, as a reader behind a writer.
/// The writer may be waiting for something that waits for the reader, so there must be an end.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct LockQueue(BTreeMap<InodeId, Vec<Waiter>>);

struct Waiter {
    holder: Holder,
    lock: Lock,
    since: Instant,
    last_seen: Instant,
}

impl Waiter {
    fn is(&self, holder: Holder, lock: Lock) -> bool {
        (self.holder, self.lock) == (holder, lock)
    }
}

impl LockQueue {
    /// Takes a place at the end, or keeps the one that it has.
    pub fn join(&mut self, file: InodeId, holder: Holder, lock: Lock, now: Instant) {
        let queue = self.0.entry(file).or_default();
        match queue.iter_mut().find(|waiter| waiter.is(holder, lock)) {
            Some(waiter) => waiter.last_seen = now,
            None => queue.push(Waiter { holder, lock, since: now, last_seen: now }),
        }
    }

    pub fn leave(&mut self, file: InodeId, holder: Holder, lock: Lock) {
        self.0.entry(file).and_modify(|queue| queue.retain(|waiter| !waiter.is(holder, lock)));
    }

    /// What an earlier waiter wants, if that goes before `lock`.
    pub fn ahead_of(
        &self,
        file: InodeId,
        (holder, lock): (Holder, Lock),
        held: &Locks,
        now: Instant,
    ) -> Option<Lock> {
        let queue = self.0.get(&file)?;
        let place = queue.iter().position(|waiter| waiter.is(holder, lock));
        let is_patient = place.is_some_and(|place| now < queue[place].since + PATIENCE)
            && !held.on(file).any(|(mount, it)| (*mount, it.owner) == holder);
        let goes_first = |other: &&Waiter| {
            other.holder != holder
                && other.lock.excludes(&lock)
                && (is_patient || held.conflicts(file, other.holder.0, other.lock).next().is_none())
        };
        queue[..place.unwrap_or(queue.len())].iter().find(goes_first).map(|other| other.lock)
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, queue| {
            queue.retain(|waiter| now < waiter.last_seen + PLACE_KEPT);
            !queue.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::share::wire::{LockKind, LockOwner, MountId};

    const FILE: InodeId = InodeId(7);

    fn request(mount: u64, kind: LockKind) -> (Holder, Lock) {
        let owner = LockOwner::Fcntl(1);
        ((MountId(mount), owner), Lock { kind, ..Lock::release(owner) })
    }

    #[test]
    fn reader_lets_a_waiting_writer_go_first_but_not_for_ever() {
        let (mut queue, mut held, now) = (LockQueue::default(), Locks::default(), Instant::now());
        let [holding, reader] = [1, 3].map(|mount| request(mount, LockKind::Shared));
        let writer = request(2, LockKind::Exclusive);
        held.set(FILE, MountId(1), holding.1);
        queue.join(FILE, writer.0, writer.1, now);
        assert_eq!(queue.ahead_of(FILE, reader, &held, now), None, "one that only tries");
        queue.join(FILE, reader.0, reader.1, now);
        assert_eq!(queue.ahead_of(FILE, reader, &held, now), Some(writer.1));
        assert_eq!(queue.ahead_of(FILE, reader, &held, now + PATIENCE), None);

        let upgrade = request(1, LockKind::Exclusive);
        queue.join(FILE, upgrade.0, upgrade.1, now);
        queue.leave(FILE, reader.0, reader.1);
        assert_eq!(queue.ahead_of(FILE, upgrade, &held, now), None, "the writer waits for it");
    }

    #[test]
    fn free_lock_is_kept_for_the_first_in_line_until_that_stops_asking() {
        let (mut queue, held, now) = (LockQueue::default(), Locks::default(), Instant::now());
        let [first, second] = [1, 2].map(|mount| request(mount, LockKind::Exclusive));
        queue.join(FILE, first.0, first.1, now);
        queue.join(FILE, second.0, second.1, now + PATIENCE);
        assert_eq!(queue.ahead_of(FILE, first, &held, now), None);
        assert_eq!(queue.ahead_of(FILE, second, &held, now + 3 * PATIENCE), Some(first.1));
        queue.expire(now + PLACE_KEPT);
        assert_eq!(queue.ahead_of(FILE, second, &held, now), None);
    }
}
