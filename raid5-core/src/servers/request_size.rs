//! Sizes the requests that carry puts to the link. No I/O.
//!
//! Pings share the connection, so what is on its way at once must never take long.

use std::time::Duration;

use tokio::time::Instant;

use super::outbox::BLOCKS_PER_PUT;

const FIRST_SIZE: usize = 4;
/// A request that takes less than the first is followed by larger ones, and one that takes more than
/// the second by smaller ones. The latency of the link does not count.
const QUICK: Duration = Duration::from_millis(250);
const SLOW: Duration = Duration::from_secs(1);
/// After this long without a put, the link may have changed.
const IDLE: Duration = Duration::from_secs(5);

pub struct RequestSize {
    blocks: usize,
    used: Instant,
    /// The least that a request has taken lately.
    latency: Duration,
}

impl RequestSize {
    pub fn new() -> RequestSize {
        RequestSize { blocks: FIRST_SIZE, used: Instant::now(), latency: SLOW }
    }

    /// The most blocks for the next request.
    pub fn next(&mut self) -> usize {
        if self.used.elapsed() > IDLE {
            (self.blocks, self.latency) = (self.blocks.min(FIRST_SIZE), SLOW);
        }
        self.blocks
    }

    pub fn learn(&mut self, blocks: usize, took: Duration) {
        (self.used, self.latency) = (Instant::now(), self.latency.min(took));
        let took = took - self.latency;
        if took > SLOW {
            self.blocks = self
                .blocks
                .min((blocks as f64 * SLOW.div_duration_f64(took) / 2.0) as usize)
                .max(1);
        } else if took < QUICK && blocks == self.blocks {
            self.blocks = (2 * blocks).min(BLOCKS_PER_PUT);
        }
    }
}
