//! For how long applications have been busy, so that background work can leave them their share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Calls that are no further apart come from an application that waits for each.
const BUSY_GAP: Duration = Duration::from_millis(10);

pub struct Demand(Mutex<BusyTime>);

struct BusyTime {
    total: Duration,
    last_call: Instant,
    /// Calls that are waiting for the servers. All of that time counts.
    waiting: usize,
}

/// A call that waits, for as long as this lives.
pub struct Waiting<'a>(&'a Demand);

impl BusyTime {
    fn note_call(&mut self) {
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut self.last_call, now);
        self.total += if self.waiting > 0 { gap } else { gap.min(BUSY_GAP) };
    }
}

impl Demand {
    pub(super) fn new() -> Demand {
        Demand(Mutex::new(BusyTime {
            total: Duration::ZERO,
            last_call: Instant::now(),
            waiting: 0,
        }))
    }

    pub fn note_call(&self) {
        self.0.lock().note_call();
    }

    pub(super) fn note_waiting(&self) -> Waiting<'_> {
        let mut busy = self.0.lock();
        busy.note_call();
        busy.waiting += 1;
        Waiting(self)
    }

    /// The busy time since the mount began.
    pub fn total(&self) -> Duration {
        let mut busy = self.0.lock();
        if busy.waiting > 0 {
            busy.note_call();
        }
        busy.total
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut busy = self.0.0.lock();
        busy.note_call();
        busy.waiting -= 1;
    }
}
