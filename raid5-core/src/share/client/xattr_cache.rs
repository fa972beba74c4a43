//! Remembers, for the time of their leases, the inodes that have no extended attribute. No I/O.
//!
//! The kernel asks for a file's ACL and its capabilities in calls of their own, and few files have either.

use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::fs::{ACCESS_ACL, CAPABILITIES, DEFAULT_ACL, FsError, InodeId, Result};
use crate::share::wire::{Action, Answer, Call};

const MAX_INODES: usize = 1 << 16;

#[derive(Default)]
pub struct XattrCache {
    /// With the end of each lease.
    bare: FxHashMap<InodeId, Instant>,
    /// This mount's own calls that set one. A lease does not hold those up.
    begun: u64,
    ended: u64,
}

/// Says whether this mount has set an attribute since a call was sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Generation(u64);

impl XattrCache {
    pub fn answer(&self, call: &Call, now: Instant) -> Option<Result<Answer>> {
        self.bare.get(&call.inode).filter(|until| now < **until)?;
        match &call.action {
            Action::Xattr(name) if [ACCESS_ACL, DEFAULT_ACL, CAPABILITIES].contains(&&name[..]) => {
                Some(Err(FsError::NoAttribute))
            }
            Action::XattrNames => Some(Ok(Answer::Names(Vec::new()))),
            _ => None,
        }
    }

    /// `None` while one is being set.
    pub fn generation(&self) -> Option<Generation> {
        (self.begun == self.ended).then_some(Generation(self.begun))
    }

    /// From the answer to a call that was `sent` in that generation.
    pub fn note_bare(&mut self, id: InodeId, until: Instant, sent: Option<Generation>) {
        if self.bare.len() >= MAX_INODES {
            self.bare.clear();
        }
        if sent.is_some() && sent == self.generation() {
            self.bare.insert(id, until);
        }
    }

    pub fn begin_change(&mut self, id: InodeId) {
        self.bare.remove(&id);
        self.begun += 1;
    }

    pub fn end_change(&mut self) {
        self.ended += 1;
    }
}
