//! Directory listings. One ends at the names that existed when it began, so that a program that
//! renames or creates as it lists is not kept going for ever.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{FileHandle, Generation, ReplyDirectoryPlus};
use parking_lot::Mutex;
use raid5_core::fs::{FIRST_COOKIE, FsError, InodeId, Result};
use raid5_core::share::{Action, Answer, Call, Leases, Lifetimes, Terms};

use super::replies::{bare_attr, file_attr, generation, lifetimes};
use super::{Target, Volume};

/// Entries are taken from the filesystem this many at a time, until the reply is full.
const BATCH: usize = 28;

#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    /// For each open directory that has been read, the cookie at which its listing ends.
    ends: Mutex<HashMap<FileHandle, u64>>,
    /// Those that have lost names. Their listings end with an error.
    incomplete: Mutex<HashSet<FileHandle>>,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.opened.fetch_add(1, Ordering::Relaxed))
    }

    pub fn close(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle);
        self.incomplete.lock().remove(&handle);
    }
}

impl Volume {
    /// Adds the entries after `offset`.
    pub async fn list(
        &self,
        (id, handle): (InodeId, FileHandle),
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let target = Target(id, None);
        let known = self.listings.ends.lock().get(&handle).copied();
        let (parent, end) = match known {
            Some(end) if offset >= 2 => (id, end),
            _ => {
                let Answer::Bounds { parent, next_cookie } =
                    self.call(target, Action::Bounds).await?
                else {
                    return Err(FsError::WrongReply);
                };
                let end = known.filter(|_| offset > 0).unwrap_or(next_cookie);
                self.listings.ends.lock().insert(handle, end);
                (parent, end)
            }
        };
        for (cookie, name, inode) in
            [(1, ".", id), (2, "..", parent)].into_iter().skip(offset.min(2) as usize)
        {
            let attr = bare_attr(inode.0);
            let _ = reply.add(attr.ino, cookie, name, &Duration::ZERO, &attr, Generation(0));
        }
        let first = offset.saturating_add(1).max(FIRST_COOKIE);
        let (mut next, mut full, mut is_empty) = (first, false, offset >= 2);
        if offset == 0 {
            self.listings.incomplete.lock().remove(&handle);
        }
        while !full && next < end {
            let action = Action::List { cookies: next..end, limit: BATCH as u32 };
            let call = Call { inode: id, handle: None, action };
            let (entries, leases) = match self.client.call_on(call, Terms::default()).await {
                Ok((Answer::Entries(entries), leases)) => (entries, leases),
                // The kernel will hold the entries that are in the reply, so it must be sent.
                _ if next > first => break,
                answer => return Err(answer.err().unwrap_or(FsError::WrongReply)),
            };
            next = entries.get(BATCH - 1).map_or(end, |last| last.cookie + 1);
            for (index, entry) in entries.into_iter().enumerate() {
                if entry.name.is_empty() {
                    self.listings.incomplete.lock().insert(handle);
                    self.client.forget(entry.attr.inode, 1);
                    continue;
                }
                is_empty = false;
                let (attr, text) = (file_attr(entry.attr), OsStr::from_bytes(&entry.name));
                let Lifetimes { name, attributes } =
                    lifetimes(&entry.attr, self.lifetimes(&leases, index));
                let (cookie, generation) = (entry.cookie, generation(&entry.attr));
                full = full
                    || reply.add_with_ttls(
                        attr.ino,
                        cookie,
                        text,
                        &attributes,
                        &name,
                        &attr,
                        generation,
                    );
                if full {
                    self.client.forget(entry.attr.inode, 1);
                }
            }
            // A lifetime counts from when the reply is sent, so one with leases waits for no further batch.
            full |= !is_empty && matches!(leases, Leases::Granted { .. });
        }
        if is_empty && self.listings.incomplete.lock().contains(&handle) {
            Err(FsError::Damaged)
        } else {
            Ok(())
        }
    }
}
