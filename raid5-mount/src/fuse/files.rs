//! Opening and writing files, so that the kernel's cache shows no old bytes.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use fuser::{FileHandle, FopenFlags, WriteFlags};
use raid5_core::fs::{Attr, FsError, InodeFlags, Result, SetAttr};
use raid5_core::share::{Action, Answer, Lifetimes, Terms};

use super::attributes::is_privileged;
use super::replies::Cacheable;
use super::{Target, Volume};

pub struct Opened {
    pub attr: Attr,
    pub handle: FileHandle,
    pub flags: FopenFlags,
    /// Of a file that was created.
    pub lifetimes: Lifetimes,
}

fn may_open(attr: &Attr, flags: i32) -> bool {
    // With `O_RDWR` the kernel would let it be mapped, and show readers whatever is written there.
    let only_appends =
        flags & (libc::O_APPEND | libc::O_ACCMODE) == libc::O_APPEND | libc::O_WRONLY;
    let is_barred = attr.flags().has(InodeFlags::IMMUTABLE)
        || (attr.flags().has(InodeFlags::APPEND_ONLY) && !only_appends);
    flags & libc::O_ACCMODE == libc::O_RDONLY || !is_barred
}

impl Volume {
    /// `action` opens the target, or creates a file in it.
    pub async fn open(&self, target: Target, action: Action, flags: i32) -> Result<Opened> {
        let (id, can_share) = (target.inode, self.client.can_share());
        let (handle, is_new, access) =
            (self.client.new_handle(), !matches!(action, Action::Open), flags & libc::O_ACCMODE);
        if id.is_in_snapshots() && access != libc::O_RDONLY {
            return Err(FsError::ReadOnly);
        }
        // A mapping would change the cached pages, whatever becomes of their writes. The volume may just have been promoted,
        // so a change of nothing asks it.
        if access != libc::O_RDONLY && !is_new && self.kernel.is_replica.load(Relaxed) {
            let probe = self.call(target, Action::SetAttributes(SetAttr::default()));
            Box::pin(probe).await?;
        }
        // The cache would cut an append at a page's end, and put it where this kernel thinks the
        // end is. Writing a new file past the cache spares a round trip for each write.
        let bypasses = can_share
            && ((flags & libc::O_APPEND != 0 && access != libc::O_RDONLY)
                || (access == libc::O_WRONLY && (is_new || self.client.was_shared())));
        let (pages, is_tracked) = (&self.kernel.pages, can_share && !bypasses);
        if is_tracked && !is_new {
            pages.expect(id, handle);
        }
        let answer =
            self.call_on(Target { handle: Some(handle), ..target }, action, Terms::default()).await;
        let Ok(Cacheable(Answer::Opened { attr, version, .. }, lifetimes)) = answer else {
            pages.close(id, handle);
            return Err(answer.err().unwrap_or(FsError::WrongReply));
        };
        if !may_open(&attr, flags) {
            pages.close(id, handle);
            Box::pin(self.client.release(id, handle)).await;
            return Err(FsError::NotPermitted);
        }
        if is_tracked && is_new {
            pages.expect(attr.inode, handle);
        }
        self.kernel.open_files.open(handle, attr.inode, flags, is_new);
        // The attributes need no dropping: the kernel has them under a lease, or takes them for expired.
        let is_current = !can_share || pages.open(attr.inode, handle, version);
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
        // A mapped page comes through any handle, and cannot be dropped until it is answered.
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return Box::pin(self.write_pages(target, offset, data)).await;
        }
        let (Target { inode: id, handle, caller }, pages) = (target, &self.kernel.pages);
        let bypassed =
            self.client.can_share() && handle.is_some_and(|it| !pages.uses_cache(id, it));
        let is_direct = bypassed || flags & libc::O_DIRECT != 0;
        let write = async {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                && is_privileged(&Box::pin(self.attributes(target)).await?)
            {
                Box::pin(self.drop_privileges(target, SetAttr::default())).await?;
                self.kernel.drop_attributes(id);
            }
            let appends = self.appends(target, flags);
            self.call(target, Action::Write { offset, data, appends }).await
        };
        let mut answer = write.await;
        let landed = if let Ok(Answer::Written { offset, .. }) = answer { offset } else { offset };
        if bypassed && pages.mark_stale(id) {
            self.kernel.drop_pages(id, landed.min(offset)).await;
        } else if !bypassed && landed != offset {
            // The open had no `O_APPEND`. The kernel holds the page until it is answered.
            self.kernel.drop_later(id);
        }
        // The kernel follows a synchronous write with an fsync, unless it is direct.
        if answer.is_ok() && is_direct && flags & libc::O_DSYNC != 0 {
            answer = Box::pin(self.call(target, Action::Sync)).await.and(answer);
        }
        if let Some(handle) = handle.filter(|_| is_direct) {
            self.kernel.open_files.note_direct_write(handle, answer.is_err().then_some(caller));
        }
        answer
    }

    /// A mount that is alone may take the kernel's word for where a file ends.
    fn appends(&self, Target { handle, caller, .. }: Target, flags: i32) -> bool {
        let handle = handle.filter(|_| self.client.was_shared());
        let own = handle.map_or(0, |handle| self.kernel.open_files.write_flags(handle, caller));
        own & libc::RWF_APPEND != 0
            || (flags & libc::O_APPEND != 0 && own & libc::RWF_NOAPPEND == 0)
    }
}
