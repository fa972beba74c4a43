//! Stays awake for a moment after a reply, when the caller is likely to ask again at once.
//!
//! Most calls take a few microseconds, and waking the thread that serves them takes ten times that.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

const POLL_TIME: Duration = Duration::from_micros(100);

pub struct BusyPoll {
    device: OnceLock<OwnedFd>,
    last_reply: Mutex<Instant>,
}

impl BusyPoll {
    pub fn new() -> BusyPoll {
        BusyPoll { device: OnceLock::new(), last_reply: Mutex::new(Instant::now()) }
    }

    /// With one core, staying awake would only keep the caller waiting.
    pub fn watch(&self, device: impl AsFd) -> std::io::Result<()> {
        if std::thread::available_parallelism()?.get() > 1 {
            let _ = self.device.set(device.as_fd().try_clone_to_owned()?);
        }
        Ok(())
    }

    /// Returns when the next call is there, or soon. Calls that come far apart cost nothing.
    pub fn after_reply(&self) {
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut *self.last_reply.lock(), now);
        let Some(device) = self.device.get().filter(|_| gap < 3 * POLL_TIME) else { return };
        let mut calls = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        while poll(&mut calls, PollTimeout::ZERO) == Ok(0) && now.elapsed() < POLL_TIME {
            std::thread::yield_now();
        }
    }
}
