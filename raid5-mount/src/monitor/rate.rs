//! How fast a count has lately been rising. No I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Samples are no closer than this part of the window, which bounds their number.
const SAMPLES: u32 = 30;

pub struct Rate {
    window: Duration,
    samples: VecDeque<(Instant, u64)>,
}

impl Rate {
    pub fn over(window: Duration) -> Rate {
        Rate { window, samples: VecDeque::new() }
    }

    /// Notes the count, and returns its rise a second. A count that fell has started again.
    pub fn observe(&mut self, now: Instant, count: u64) -> f64 {
        if self.samples.back().is_some_and(|(_, last)| count < *last) {
            self.samples.clear();
        }
        while self.samples.get(1).is_some_and(|(then, _)| now - *then >= self.window) {
            self.samples.pop_front();
        }
        if self.samples.back().is_none_or(|(then, _)| now - *then >= self.window / SAMPLES) {
            self.samples.push_back((now, count));
        }
        let (then, first) = self.samples[0];
        if now == then { 0.0 } else { (count - first) as f64 / (now - then).as_secs_f64() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pace_is_of_the_window_only_and_outlives_a_reset() {
        let (start, mut rate) = (Instant::now(), Rate::over(Duration::from_secs(2)));
        let counts = [0, 100, 200, 500, 500, 500, 7, 17];
        let at = |(second, count)| rate.observe(start + Duration::from_secs(second), count);
        let meters: Vec<_> = (0..).zip(counts).map(at).collect();
        assert_eq!(meters, [0.0, 100.0, 100.0, 200.0, 150.0, 0.0, 0.0, 10.0]);
    }

    #[test]
    fn frequent_looks_keep_few_samples() {
        let (start, mut rate) = (Instant::now(), Rate::over(Duration::from_secs(2)));
        (0..10_000).for_each(|tick| _ = rate.observe(start + Duration::from_millis(tick), tick));
        assert!(rate.samples.len() <= SAMPLES as usize + 2);
    }
}
