//! Keeps each inode for a moment after a mount has been told of it.
//!
//! A kernel looks a name up in one call and opens the inode in the next. If another mount removes
//! the name in between, the open must still succeed, as it would on one machine.

use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::fs::{Fs, InodeId};
use crate::safety::Rule;

const GRACE: Duration = Duration::from_secs(2);

/// When the grace of each inode ends. Each has one pin in the filesystem.
#[derive(Default)]
pub struct Grace(Mutex<FxHashMap<InodeId, Instant>>);

/// The inodes of an answer that is not sent yet. Their grace begins when this is dropped.
pub struct Told<'a> {
    grace: &'a Grace,
    fs: &'a Fs,
    pinned: Vec<InodeId>,
}

impl Grace {
    pub fn begin<'a>(&'a self, fs: &'a Fs) -> Told<'a> {
        Told { grace: self, fs, pinned: Vec::new() }
    }

    /// Ends it early for every inode, as their space is needed. Says whether there was any.
    pub fn end(&self, fs: &Fs) -> bool {
        let over = std::mem::take(&mut *self.0.lock());
        over.keys().for_each(|id| fs.unpin(*id));
        !over.is_empty()
    }

    pub fn expire(&self, fs: &Fs) {
        let now = Instant::now();
        let over = Vec::from_iter(self.0.lock().extract_if(|_, until| *until <= now));
        over.into_iter().for_each(|(id, _)| fs.unpin(id));
    }
}

impl Told<'_> {
    /// The filesystem has just handed these out.
    pub fn add(&mut self, inodes: &[InodeId]) {
        let pins = |id: &&InodeId| Rule::KeepLookedUp.holds() && self.fs.pin_if_held(**id);
        self.pinned.extend(inodes.iter().filter(pins));
    }

    /// For inodes that a mount has told its kernel of by itself.
    pub async fn pin(&mut self, inodes: &[InodeId]) {
        for id in inodes.iter().filter(|_| Rule::KeepLookedUp.holds()) {
            if self.fs.pin(*id).await.is_ok() {
                self.pinned.push(*id);
            }
        }
    }
}

impl Drop for Told<'_> {
    fn drop(&mut self) {
        let (mut table, until) = (self.grace.0.lock(), Instant::now() + GRACE);
        for id in &self.pinned {
            if table.insert(*id, until).is_some() {
                self.fs.unpin(*id);
            }
        }
    }
}
