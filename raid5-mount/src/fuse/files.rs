//! Opening and writing files, so that the kernel's cache shows no old bytes.

use bytes::Bytes;
use fuser::{FileHandle, FopenFlags, WriteFlags};
use raid5_core::fs::{Attr, FsError, InodeId, Result, SetAttr};
use raid5_core::share::{Action, Answer, Lifetimes, Terms};

use super::replies::Cacheable;
use super::{Target, Volume};

pub struct Opened {
    pub attr: Attr,
    pub handle: FileHandle,
    pub flags: FopenFlags,
    /// Of a file that was created.
    pub lifetimes: Lifetimes,
}

impl Volume {
    /// `action` opens the file `id`, or creates one in the directory `id`.
    pub async fn open(&self, id: InodeId, action: Action, flags: i32) -> Result<Opened> {
        if !self.client.can_share() {
            let Cacheable(Answer::Attr(attr), lifetimes) =
                self.call_on(Target(id, None), action, Terms::default()).await?
            else {
                return Err(FsError::WrongReply);
            };
            return Ok(Opened {
                attr,
                handle: FileHandle(0),
                flags: FopenFlags::FOPEN_KEEP_CACHE,
                lifetimes,
            });
        }
        let (handle, is_new, access) =
            (self.client.new_handle(), !matches!(action, Action::Open), flags & libc::O_ACCMODE);
        if id.is_in_snapshots() && access != libc::O_RDONLY {
            return Err(FsError::ReadOnly);
        }
        // The cache would cut an append at a page's end, and put it where this kernel thinks the
        // end is. Writing a new file past the cache spares a round trip for each write.
        let bypasses = (flags & libc::O_APPEND != 0 && access != libc::O_RDONLY)
            || (is_new && access == libc::O_WRONLY);
        let pages = &self.kernel.pages;
        if !bypasses && !is_new {
            pages.expect(id, handle);
        }
        let answer = self.call_on(Target(id, Some(handle)), action, Terms::default()).await;
        let Ok(Cacheable(Answer::Opened { attr, version, .. }, lifetimes)) = answer else {
            pages.close(id, handle);
            return Err(answer.err().unwrap_or(FsError::WrongReply));
        };
        if !bypasses && is_new {
            pages.expect(attr.inode, handle);
        }
        // The attributes need no dropping: the kernel has them under a lease, or takes them for expired.
        let is_current = pages.open(attr.inode, handle, version);
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, bypasses);
        flags.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            is_current || (bypasses && access == libc::O_WRONLY),
        );
        Ok(Opened { attr, handle: FileHandle(handle.0), flags, lifetimes })
    }

    pub async fn write(
        &self,
        target: Target,
        offset: u64,
        data: Bytes,
        how: WriteFlags,
        flags: i32,
    ) -> Result<Answer> {
        let (Target(id, handle), pages) = (target, &self.kernel.pages);
        if id.is_in_snapshots() {
            // No call tells of a writable mapping, so the kernel's page is changed already.
            self.kernel.drop_later(id);
            return Err(FsError::ReadOnly);
        }
        if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            && matches!(Box::pin(self.call(target, Action::Attributes)).await?, Answer::Attr(attr) if attr.privileges() != 0)
        {
            let set = SetAttr { drop_privileges: true, ..SetAttr::default() };
            Box::pin(self.call(target, Action::SetAttributes(set))).await?;
            self.kernel.drop_attributes(id);
        }
        // A mapped page comes through any handle, and cannot be dropped until it is answered.
        let is_page = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let appends = flags & libc::O_APPEND != 0 && !is_page;
        let answer = self.call(target, Action::Write { offset, data, appends }).await;
        let landed = if let Ok(Answer::Written { offset, .. }) = answer { offset } else { offset };
        let bypassed = !is_page && handle.is_some_and(|it| !pages.uses_cache(id, it));
        if bypassed && pages.mark_stale(id) {
            self.kernel.drop_pages(id, landed.min(offset)).await;
        } else if !bypassed && landed != offset {
            // `O_APPEND` was set after the open. The kernel holds the page until it is answered.
            self.kernel.drop_later(id);
        }
        // The kernel follows a synchronous write with an fsync, unless it is direct.
        let is_direct = bypassed || flags & libc::O_DIRECT != 0;
        if answer.is_ok() && is_direct && flags & libc::O_DSYNC != 0 {
            Box::pin(self.call(target, Action::Sync)).await?;
        }
        answer
    }
}
