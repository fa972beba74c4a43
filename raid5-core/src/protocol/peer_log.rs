//! Warnings about peers, at a rate that the peers cannot raise.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const MAX_LINES: usize = 20;

/// In each period it logs a cause once for each host, and only so many lines in all.
#[derive(Default)]
pub struct PeerLog {
    since: Option<Instant>,
    logged: HashSet<(IpAddr, String)>,
    left_out: u64,
}

impl PeerLog {
    pub fn warn(&mut self, event: &str, peer: SocketAddr, cause: &str) {
        match self.admit(Instant::now(), peer.ip(), cause) {
            Some(0) => log::warn!("{event} {peer}: {cause}"),
            Some(count) => log::warn!("{event} {peer}: {cause} ({count} earlier ones not logged)"),
            None => {}
        }
    }

    /// If this one is to be logged, how many before it were not.
    fn admit(&mut self, now: Instant, host: IpAddr, cause: &str) -> Option<u64> {
        if self.since.is_none_or(|since| now - since >= PERIOD) {
            self.since = Some(now);
            self.logged.clear();
        }
        if self.logged.len() < MAX_LINES && self.logged.insert((host, cause.to_owned())) {
            return Some(std::mem::take(&mut self.left_out));
        }
        self.left_out += 1;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_crowds_are_counted_and_not_logged() {
        let (mut log, start) = (PeerLog::default(), Instant::now());
        let mut admit = |now, host: u8, cause| log.admit(now, [10, 0, 0, host].into(), cause);
        assert_eq!(admit(start, 0, "a"), Some(0));
        assert_eq!(admit(start, 0, "a"), None);
        assert_eq!(admit(start, 0, "b"), Some(1));
        assert_eq!((1..=100).filter_map(|host| admit(start, host, "a")).count(), 18);
        assert_eq!(admit(start + PERIOD, 0, "a"), Some(82));
    }
}
