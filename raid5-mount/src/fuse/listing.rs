//! Directory listings. One ends at the names that existed when it began, so that a program that
//! renames or creates as it lists is not kept going for ever.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use fuser::{FileHandle, Generation, ReplyDirectoryPlus};
use parking_lot::Mutex;
use raid5_core::fs::{FIRST_COOKIE, FsError, InodeId, Result, SNAPSHOTS_NAME};
use raid5_core::share::{Action, Answer, Leases, Lifetimes, Terms};

use super::backups::BACKUP_NAME;
use super::caller::Caller;
use super::replies::{Cacheable, bare_attr, file_attr, generation, lifetimes};
use super::{Target, Volume};

/// Entries are taken from the filesystem this many at a time, until the reply is full.
const BATCH: usize = 28;
const MAX_SEEKERS: usize = 256;

#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    /// For each open directory that has been read, the cookie at which its listing ends.
    ends: Mutex<HashMap<FileHandle, u64>>,
    /// Those that have lost names. Their listings end with an error.
    incomplete: Mutex<HashSet<FileHandle>>,
    /// To turn a file handle into a path, the kernel asks for each parent, and then searches that for the
    /// name. These threads have asked for the parent of `.snapshots`, so their next listing must have it.
    seekers: Mutex<VecDeque<Caller>>,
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
    pub async fn look_up(&self, target: Target, name: Bytes) -> Result<Cacheable<Answer>> {
        let (is_in_snapshots, is_for_a_handle) =
            (target.inode == InodeId::SNAPSHOTS, name == "." || name == "..");
        if is_in_snapshots && name == ".." {
            let mut seekers = self.listings.seekers.lock();
            seekers.truncate(MAX_SEEKERS - 1);
            seekers.push_front(target.caller);
        }
        let is_backup = is_in_snapshots && name == BACKUP_NAME;
        let answer = self.call_on(target, Action::Lookup(name), Terms::default()).await;
        if is_backup && let Ok(Cacheable(Answer::Attr(root), _)) = &answer {
            self.backup.note_root(root);
        }
        match answer {
            Ok(Cacheable(Answer::Missing { is_exclusive }, _))
                if !is_exclusive || is_in_snapshots =>
            {
                Err(FsError::NotFound)
            }
            // raid5 0.1 leads.
            Err(FsError::Invalid) if is_for_a_handle => Err(FsError::Stale),
            answer => answer,
        }
    }

    fn seeks_snapshots(&self, Target { inode, caller, .. }: Target) -> bool {
        let mut seekers = self.listings.seekers.lock();
        let index = seekers.iter().position(|it| *it == caller && inode == InodeId::ROOT);
        index.and_then(|index| seekers.remove(index)).is_some()
    }

    /// Adds the entries after `offset`.
    pub async fn list(
        &self,
        (target, handle): (Target, FileHandle),
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let id = target.inode;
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
        if offset == 0 && self.seeks_snapshots(target) {
            let found = self.look_up(target, Bytes::from_static(SNAPSHOTS_NAME)).await?;
            if let Cacheable(Answer::Attr(attr), _) = found {
                let (attr, name) = (file_attr(attr), OsStr::from_bytes(SNAPSHOTS_NAME));
                let _ = reply.add(attr.ino, 2, name, &Duration::ZERO, &attr, Generation(0));
                return Ok(());
            }
        }
        let first = offset.saturating_add(1).max(FIRST_COOKIE);
        let (mut next, mut full, mut is_empty) = (first, false, offset >= 2);
        if offset == 0 {
            self.listings.incomplete.lock().remove(&handle);
        }
        while !full && next < end {
            let action = Action::List { cookies: next..end, limit: BATCH as u32 };
            let listed =
                self.send_killably(target.call(action), Some(Terms::default()), target.caller);
            let (entries, leases) = match listed.await {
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
                let attributes =
                    if self.backup.has(&entry.attr) { Duration::ZERO } else { attributes };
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
                } else if self.client.can_share() {
                    self.owners.note(&entry.attr, false);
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
