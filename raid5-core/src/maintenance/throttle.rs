//! Lets long work in the background give way to applications, as far as they want the volume.
//!
//! The two take turns. Side by side, each small request would wait behind a large one.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::array::Array;

/// Background work runs for this long at a stretch.
const TURN: Duration = Duration::from_millis(100);
/// Calls that are no further apart come from an application that waits for each.
const BUSY_GAP: Duration = Duration::from_millis(10);
/// The rest after a turn, over the part of it in which applications were busy. It leaves them
/// well over half of the time, as the requests in flight take some of it.
const REST_FACTOR: f64 = 2.5;
const MAX_REST: Duration = Duration::from_secs(5);

/// For how long applications have been busy, in all.
pub struct Demand {
    total: Duration,
    last_call: Instant,
    /// Calls that are waiting for the servers. All of that time counts.
    waiting: usize,
}

/// A call that waits, for as long as this lives.
pub struct Waiting<'a>(&'a Array);

impl Default for Demand {
    fn default() -> Demand {
        Demand { total: Duration::ZERO, last_call: Instant::now(), waiting: 0 }
    }
}

impl Demand {
    fn note_call(&mut self) {
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut self.last_call, now);
        self.total += if self.waiting > 0 { gap } else { gap.min(BUSY_GAP) };
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut demand = self.0.demand.lock();
        demand.note_call();
        demand.waiting -= 1;
    }
}

/// The turn that one piece of background work is taking.
pub struct Pace<'a> {
    array: &'a Array,
    /// When it began, and the demand until then.
    start: tokio::sync::Mutex<(Instant, Duration)>,
}

impl Array {
    /// Notes a call of an application.
    pub fn note_demand(&self) {
        self.demand.lock().note_call();
    }

    pub(crate) fn note_waiting(&self) -> Waiting<'_> {
        let mut demand = self.demand.lock();
        demand.note_call();
        demand.waiting += 1;
        Waiting(self)
    }

    fn turn_start(&self) -> (Instant, Duration) {
        let mut demand = self.demand.lock();
        if demand.waiting > 0 {
            demand.note_call();
        }
        (Instant::now(), demand.total)
    }

    pub(crate) fn pace(&self) -> Pace<'_> {
        Pace { array: self, start: self.turn_start().into() }
    }
}

impl Pace<'_> {
    /// Called before each batch. While one caller rests, the others wait with it.
    pub async fn give_way(&self) {
        let mut start = self.start.lock().await;
        let (now, demand) = self.array.turn_start();
        if now - start.0 >= TURN {
            let rest = (demand - start.1).mul_f64(REST_FACTOR).min(MAX_REST);
            if !rest.is_zero() {
                sleep(rest).await;
            }
            *start = self.array.turn_start();
        }
    }
}
