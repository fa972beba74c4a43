//! Keeps each inode for a moment after a mount has been told of it.
//!
//! A kernel looks a name up in one call and opens the inode in the next. If another mount removes
//! the name in between, the open must still succeed, as it would on one machine.

use std::collections::hash_map::Entry;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::lease_table::Deadlines;
use crate::fs::{Fs, InodeId};
use crate::safety::Rule;
use crate::share::wire::MountId;

const GRACE: Duration = Duration::from_secs(2);

/// Each entry has one pin in the filesystem.
#[derive(Default)]
pub struct Grace(Mutex<FxHashMap<InodeId, Deadlines>>);

/// The inodes of an answer that is not sent yet. Their grace begins when this is dropped.
pub struct Told<'a> {
    grace: &'a Grace,
    fs: &'a Fs,
    mount: MountId,
    pinned: Vec<InodeId>,
}

impl Grace {
    pub fn begin<'a>(&'a self, fs: &'a Fs, mount: MountId) -> Told<'a> {
        Told { grace: self, fs, mount, pinned: Vec::new() }
    }

    /// `mount` has removed the file, so its space waits only for other mounts.
    pub fn waive(&self, fs: &Fs, mount: MountId, id: InodeId) {
        if let Entry::Occupied(entry) = self.0.lock().entry(id)
            && entry.get().of_another(mount, Instant::now()).is_none()
        {
            entry.remove();
            fs.unpin(id);
        }
    }

    pub fn expire(&self, fs: &Fs) {
        let now = Instant::now();
        let over = Vec::from_iter(self.0.lock().extract_if(|_, told| told.have_passed(now)));
        over.into_iter().for_each(|(id, _)| fs.unpin(id));
    }
}

impl Told<'_> {
    /// The filesystem has just handed these out.
    pub fn add(&mut self, inodes: &[InodeId]) {
        let pins = |id: &&InodeId| Rule::KeepLookedUp.holds() && self.fs.pin_if_held(**id);
        self.pinned.extend(inodes.iter().filter(pins));
    }
}

impl Drop for Told<'_> {
    fn drop(&mut self) {
        let (mut table, until) = (self.grace.0.lock(), Instant::now() + GRACE);
        for id in &self.pinned {
            table
                .entry(*id)
                .and_modify(|_| self.fs.unpin(*id))
                .or_default()
                .extend(self.mount, until);
        }
    }
}
