//! Follows `mount -o remount`, of which the kernel tells a daemon nothing.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use raid5_core::cli::control::MountEntry;
use raid5_core::share::VolumeClient;

use crate::args::behaviour_of;

pub struct Remounts {
    client: Arc<VolumeClient>,
    /// The kernel's table, and the entry that it last had.
    watched: Mutex<Option<(File, MountEntry)>>,
}

impl Remounts {
    pub fn new(client: Arc<VolumeClient>) -> Remounts {
        Remounts { client, watched: Mutex::new(None) }
    }

    pub fn watch(&self, entry: MountEntry) -> io::Result<()> {
        *self.watched.lock() = Some((File::open("/proc/self/mountinfo")?, entry));
        Ok(())
    }

    /// Costs one system call, unless a mount of the machine has changed.
    pub fn catch_up(&self) {
        let mut watched = self.watched.lock();
        let Some((table, known)) = &mut *watched else { return };
        if poll(&mut [PollFd::new(table.as_fd(), PollFlags::POLLPRI)], PollTimeout::ZERO) != Ok(1) {
            return;
        }
        let entry = MountEntry::all().into_iter().flatten().find(|it| it.device == known.device);
        if let Some(entry) = entry.filter(|entry| entry.options != known.options) {
            log::info!("remounted with {}", entry.options.join(","));
            self.client.remount(behaviour_of(&entry.options));
            *known = entry;
        }
    }
}
