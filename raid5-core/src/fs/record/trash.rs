//! The entries of the trash.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::InodeId;

/// Tells the removals of one program from those of another. 0 is nobody's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remover(pub u32);

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashCounters {
    pub next: u64,
    pub entries: u64,
    /// The most that emptying it can free.
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Removed {
    pub directory: InodeId,
    pub name: Bytes,
    pub inode: InodeId,
    pub by: Remover,
    /// Both in seconds since 1970. The entry is kept for as long as lies between them.
    pub time: i64,
    pub expires: i64,
    pub bytes: u64,
}

/// More marks than this are thinned, which makes an entry stay a few percent longer at most.
const MAX_MARKS: usize = 48;

/// Tells the age of each entry by the time for which the volume has been mounted since. The wall
/// clock has no part in it, so one that is wrong neither deletes early nor blocks expiry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashClock {
    /// It changes with a rollback, after which the numbers are those of other entries.
    inode_base: u64,
    /// In milliseconds, since the trash was last empty.
    uptime: u64,
    /// Each entry below the number had been removed by that uptime. Both rise.
    marks: Vec<(u64, u64)>,
}

impl TrashClock {
    /// Whatever the marks miss counts as removed just now.
    pub fn advance(&mut self, elapsed: Duration, inode_base: u64, trash: TrashCounters) {
        if trash.entries == 0 || inode_base != self.inode_base {
            *self = TrashClock::default();
        }
        if trash.entries == 0 {
            return;
        }
        self.inode_base = inode_base;
        self.uptime = self.uptime.saturating_add(elapsed.as_millis() as u64);
        // A crash undoes the last removals, and their numbers are given out again.
        self.marks.retain(|(below, _)| *below <= trash.next);
        if self.marks.last().is_none_or(|(below, _)| *below < trash.next) {
            self.marks.push((trash.next, self.uptime));
        }
        if self.marks.len() > MAX_MARKS {
            let span =
                |index: &usize| self.marks[index + 1].1.saturating_sub(self.marks[index - 1].1);
            let narrowest = (1..self.marks.len() - 1).min_by_key(span);
            narrowest.into_iter().for_each(|index| _ = self.marks.remove(index));
        }
    }

    /// The entry is at least this old.
    pub fn age(&self, number: u64) -> Duration {
        let mark = self.marks.iter().find(|(below, _)| number < *below);
        Duration::from_millis(mark.map_or(0, |(_, then)| self.uptime.saturating_sub(*then)))
    }

    /// No entry has a lower number any more.
    pub fn forget_below(&mut self, number: u64) {
        self.marks.retain(|(below, _)| *below > number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn age_is_never_too_high_and_at_most_a_tenth_too_low_under_constant_removal() {
        const KEEP: u64 = 5000;
        let (mut clock, second) = (TrashClock::default(), Duration::from_secs(1));
        let mut oldest = 0;
        for now in 0..4 * KEEP {
            clock.advance(second, 0, TrashCounters { next: now + 1, entries: 1, bytes: 0 });
            while clock.age(oldest).as_secs() >= KEEP {
                assert!(now - oldest >= KEEP);
                oldest += 1;
            }
            clock.forget_below(oldest);
            assert!(
                now - oldest <= KEEP + KEEP / 10 && clock.marks.len() <= MAX_MARKS,
                "{now} {oldest}"
            );
        }
    }

    #[test]
    fn number_that_is_given_out_again_starts_young() {
        let (hour, trash) =
            (Duration::from_secs(3600), |next| TrashCounters { next, entries: 1, bytes: 0 });
        for (inode_base, next) in [(0, 5), (64, 9)] {
            let mut clock = TrashClock::default();
            (0..2).for_each(|_| clock.advance(hour, 0, trash(9)));
            assert_eq!(clock.age(7), hour);
            clock.advance(Duration::ZERO, inode_base, trash(next));
            assert_eq!(clock.age(7), Duration::ZERO);
        }
    }
}
