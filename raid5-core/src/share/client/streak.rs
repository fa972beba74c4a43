//! Judges whether a delegation is worth asking for. No I/O.
//!
//! One costs two round trips, and makes other mounts wait for a recall. So a mount asks only in the middle
//! of a streak of calls that one would have spared, and holds back after it has been of no use.

use std::time::Duration;

use tokio::time::Instant;

/// So many calls make a streak, if no gap between them is longer than this.
const LENGTH: i32 = 4;
const MAX_GAP: Duration = Duration::from_millis(100);
/// So many more must pass after a request that was of no use.
const PENALTY: i32 = 60;

#[derive(Default)]
pub struct Streak {
    count: i32,
    last: Option<Instant>,
}

impl Streak {
    pub fn extend(&mut self, now: Instant) {
        if self.last.replace(now).is_none_or(|last| now > last + MAX_GAP) {
            self.count = 0;
        }
        self.count = LENGTH.min(self.count + 1);
    }

    pub fn is_on(&self, now: Instant) -> bool {
        self.count == LENGTH && self.last.is_some_and(|last| now <= last + MAX_GAP)
    }

    /// A call has come that no delegation outlasts.
    pub fn interrupt(&mut self) {
        self.count = self.count.min(0);
    }

    pub fn hold_back(&mut self) {
        self.count = -PENALTY;
    }
}
