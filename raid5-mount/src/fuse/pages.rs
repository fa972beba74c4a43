//! Knows whether the pages that the kernel has of a file are still true.

use std::collections::HashMap;

use parking_lot::Mutex;
use raid5_core::fs::InodeId;
use raid5_core::share::{Handle, Version};

/// Has an entry only for files that were opened through the cache, until the kernel forgets them.
#[derive(Default)]
pub struct Pages(Mutex<HashMap<InodeId, Cached>>);

#[derive(Default)]
struct Cached {
    /// No page is older than this.
    version: Option<Version>,
    /// The open files that use the cache, each with the version that it was opened at.
    readers: Vec<(Handle, Option<Version>)>,
}

impl Pages {
    /// Comes before the version is asked for, so that a write that bypasses the cache finds it.
    pub fn expect(&self, id: InodeId, handle: Handle) {
        self.0.lock().entry(id).or_default().readers.push((handle, None));
    }

    /// Says whether the pages can stay. If not, the caller has them dropped before `handle` is used.
    pub fn open(&self, id: InodeId, handle: Handle, version: Version) -> bool {
        let mut files = self.0.lock();
        let Some(cached) = files.get_mut(&id) else { return false };
        cached
            .readers
            .iter_mut()
            .filter(|(it, _)| *it == handle)
            .for_each(|reader| reader.1 = Some(version));
        cached.version >= Some(version)
    }

    /// A call has come through `handle`, so the kernel has dropped what it was told to at the open.
    /// Says whether no page is older than `version`.
    pub fn is_current(&self, id: InodeId, handle: Handle, version: Version) -> bool {
        self.0.lock().get_mut(&id).is_some_and(|cached| cached.confirm(handle) >= Some(version))
    }

    /// The kernel has opened the file for itself, and so has dropped nothing.
    pub fn disregard(&self, id: InodeId, handle: Handle) {
        self.0.lock().entry(id).and_modify(|cached| cached.readers.retain(|(it, _)| *it != handle));
    }

    pub fn dropped(&self, id: InodeId, version: Version) {
        self.0
            .lock()
            .entry(id)
            .and_modify(|cached| cached.version = cached.version.max(Some(version)));
    }

    pub fn close(&self, id: InodeId, handle: Handle) {
        self.0.lock().entry(id).and_modify(|cached| {
            cached.confirm(handle);
            cached.readers.retain(|(it, _)| *it != handle);
        });
    }

    pub fn uses_cache(&self, id: InodeId, handle: Handle) -> bool {
        self.0
            .lock()
            .get(&id)
            .is_some_and(|cached| cached.readers.iter().any(|(it, _)| *it == handle))
    }

    /// Has the next open drop the pages. Says whether the file is open through the cache, in which
    /// case that is too late.
    pub fn mark_stale(&self, id: InodeId) -> bool {
        let mut files = self.0.lock();
        let is_open = files.get(&id).is_some_and(|cached| !cached.readers.is_empty());
        if !is_open {
            files.remove(&id);
        }
        is_open
    }

    pub fn files(&self) -> Vec<InodeId> {
        self.0.lock().keys().copied().collect()
    }
}

impl Cached {
    fn confirm(&mut self, handle: Handle) -> Option<Version> {
        let opened =
            self.readers.iter().find(|(it, _)| *it == handle).and_then(|(_, version)| *version);
        self.version = self.version.max(opened);
        self.version
    }
}
