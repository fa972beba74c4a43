//! Keeps the kernel from judging by an ACL that another mount has changed.
//!
//! The kernel drops an inode's cached ACL whenever it asks for the attributes, but not when they come
//! with another reply. So those get no lifetime if the inode has changed since it last asked.

use std::collections::HashMap;

use parking_lot::Mutex;
use raid5_core::fs::{Attr, InodeId, Time};

/// For each inode whose ACL the kernel has read, its time of change when the kernel last asked.
#[derive(Default)]
pub struct Acls(Mutex<HashMap<InodeId, Option<Time>>>);

impl Acls {
    pub fn note_read(&self, id: InodeId) {
        self.0.lock().entry(id).or_default();
    }

    pub fn note_refreshed(&self, attr: &Attr) {
        self.0.lock().entry(attr.inode).and_modify(|known| *known = Some(attr.changed));
    }

    pub fn may_be_stale(&self, attr: &Attr) -> bool {
        self.0.lock().get(&attr.inode).is_some_and(|known| *known != Some(attr.changed))
    }

    pub fn forget(&self, id: InodeId) {
        self.0.lock().remove(&id);
    }
}
