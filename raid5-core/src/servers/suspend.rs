//! Notices that the machine has been suspended, which the clock of every timeout leaves out.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use tokio::time::Instant;

#[derive(Default)]
pub struct SuspendWatch {
    /// No more than the time that the machine has slept since it booted.
    slept: Option<Duration>,
    woke: Option<Instant>,
}

impl SuspendWatch {
    /// A shorter sleep is within the margin of a lease.
    const LEAST: Duration = Duration::from_millis(250);

    /// When the last suspend was noticed.
    pub fn last_wake(&mut self) -> Option<Instant> {
        let read = |clock| clock_gettime(clock).map_or(Duration::ZERO, Duration::from);
        // In this order, a pause between the two never counts as sleep.
        let since_boot = read(ClockId::CLOCK_BOOTTIME);
        self.note(since_boot.saturating_sub(read(ClockId::CLOCK_MONOTONIC)), Instant::now())
    }

    fn note(&mut self, slept: Duration, now: Instant) -> Option<Instant> {
        if slept > *self.slept.get_or_insert(slept) + SuspendWatch::LEAST {
            (self.slept, self.woke) = (Some(slept), Some(now));
        }
        self.woke
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_suspend_is_noticed_once_and_jitter_is_not() {
        let (mut watch, start) = (SuspendWatch::default(), Instant::now());
        let mut at = |millis, second| {
            let woke =
                watch.note(Duration::from_millis(millis), start + Duration::from_secs(second));
            woke.map(|woke| (woke - start).as_secs())
        };
        assert_eq!([at(9000, 1), at(8000, 2), at(9001, 3)], [None; 3]);
        assert_eq!([at(20_000, 4), at(20_001, 5), at(30_000, 6)], [Some(4), Some(4), Some(6)]);
    }
}
