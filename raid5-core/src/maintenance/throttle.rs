//! Lets long work in the background yield to applications, as far as they want the volume.
//!
//! The two take turns. Side by side, each small request would wait behind a large one.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::array::{Array, Demand};

/// Background work runs for this long at a stretch.
const TURN: Duration = Duration::from_millis(100);
/// The pause after a turn, over the part of it in which applications were busy. It leaves them
/// well over half of the time, as the requests in flight take some of it.
const PAUSE_FACTOR: f64 = 2.5;
const MAX_PAUSE: Duration = Duration::from_secs(5);

/// The turn that one piece of background work is taking.
pub struct Throttle<'a> {
    demand: &'a Demand,
    /// When it began, and the demand until then.
    start: tokio::sync::Mutex<(Instant, Duration)>,
}

impl Throttle<'_> {
    pub fn new(array: &Array) -> Throttle<'_> {
        let demand = array.demand();
        Throttle { demand, start: (Instant::now(), demand.total()).into() }
    }

    /// Called before each batch. While one caller pauses, the others wait with it.
    pub async fn yield_to_io(&self) {
        let mut start = self.start.lock().await;
        let (now, demand) = (Instant::now(), self.demand.total());
        if now - start.0 >= TURN {
            let pause = (demand - start.1).mul_f64(PAUSE_FACTOR).min(MAX_PAUSE);
            if !pause.is_zero() {
                sleep(pause).await;
            }
            *start = (Instant::now(), self.demand.total());
        }
    }
}
