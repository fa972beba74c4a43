//! Turns each request of the kernel into a call.

use std::cell::LazyCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::*;
use raid5_core::fs::{ACCESS_ACL, FsError, InodeId, RenameMode, SetAttr, Time, Whence, XattrMode};
use raid5_core::share::LockOwner::{Fcntl, Flock};
use raid5_core::share::{Action, Answer, Handle};

use super::actions::{creation, owned};
use super::caller::Caller;
use super::inode_flags::FlagsCall;
use super::locking::{WHOLE_FILE, lock_of};
use super::{Adapter, Target, errno};

/// The whole blocks that a reply can count.
const MAX_COPY: u64 = (1 << 32) - 4096;

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.answer((request, parent), reply, async move |volume, target| {
            volume.look_up(target, name).await
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.volume.kernel.pages.mark_stale(InodeId(inode.0));
        self.volume.acls.forget(InodeId(inode.0));
        self.volume.owners.forget(InodeId(inode.0));
        self.volume.client.forget(InodeId(inode.0), lookups);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.ask_to_cache((request, inode), reply, Action::Attributes);
    }

    fn statx(
        &self,
        request: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.answer((request, inode), reply, async |volume, target| volume.birth(target).await);
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let now = Time::now();
        let [accessed, modified] = [accessed, modified].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(time.into()),
            TimeOrNow::Now => Some(now),
        });
        let set = SetAttr {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            accessed,
            modified,
            drop_privileges,
        };
        let target = (request, inode, handle.unwrap_or(FileHandle(0)));
        self.answer(target, reply, async move |volume, target| {
            volume.set_attributes(target, set).await
        });
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        self.ask((request, inode), reply, Action::ReadLink);
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.ask_to_cache(
            (request, parent),
            reply,
            creation(Some(name), mode, umask, owner, (device, Bytes::new())),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.ask_to_cache(
            (request, parent),
            reply,
            creation(Some(name), mode | libc::S_IFDIR, umask, owner, Default::default()),
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (mode, target) = (libc::S_IFLNK | 0o777, owned(target.as_os_str()));
        self.ask_to_cache(
            (request, parent),
            reply,
            creation(Some(name), mode, 0, owner, (0, target)),
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let action = creation(None, mode, umask, owner, Default::default());
        self.answer((request, parent), reply, async move |volume, target| {
            volume.open(target, action, flags).await
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let action = creation(Some(name), mode, umask, owner, Default::default());
        self.answer((request, parent), reply, async move |volume, target| {
            match volume.open(target, action, flags).await {
                // Another mount was first. Told so, the kernel looks the name up again, and opens that.
                Err(FsError::Exists) if flags & libc::O_EXCL == 0 => Err(FsError::Stale),
                opened => opened,
            }
        });
    }

    fn link(
        &self,
        request: &Request,
        inode: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.ask_to_cache(
            (request, inode),
            reply,
            Action::Link { directory: InodeId(parent.0), name: owned(name) },
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let by = self.removers.of(Caller::of(request), &self.volume.client);
        self.ask(
            (request, parent),
            reply,
            Action::Remove { name: owned(name), as_directory: false, by },
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let by = self.removers.of(Caller::of(request), &self.volume.client);
        self.ask(
            (request, parent),
            reply,
            Action::Remove { name: owned(name), as_directory: true, by },
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match (flags.bits() & !libc::RENAME_WHITEOUT, whiteout) {
            (0, None) => RenameMode::Replace,
            (libc::RENAME_NOREPLACE, None) => RenameMode::NoReplace,
            (libc::RENAME_EXCHANGE, None) => RenameMode::Exchange,
            (rest @ (0 | libc::RENAME_NOREPLACE), Some(Owner { uid, gid })) => {
                RenameMode::Whiteout { uid, gid, replaces: rest == 0 }
            }
            _ => return reply.error(Errno::EINVAL),
        };
        let to = (InodeId(new_parent.0), owned(new_name));
        self.ask((request, parent), reply, Action::Rename { name: owned(name), to, mode });
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer((request, inode), reply, async move |volume, target| {
            volume.open(target, Action::Open, flags.0).await
        });
    }

    fn flush(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        if !self.volume.client.can_share() {
            return reply.error(Errno::ENOSYS);
        }
        self.answer((request, inode), reply, async move |volume, Target { inode: id, .. }| {
            if volume.client.keeps_others_out(id, Fcntl(owner.0)) {
                volume.abandoned.settle(None).await;
            }
            volume.client.flush(id, Handle(handle.0), Fcntl(owner.0)).await.map(|()| Answer::Done)
        });
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        reply.ok();
        let (volume, id, handle) = (self.volume.clone(), InodeId(inode.0), Handle(handle.0));
        volume.kernel.open_files.close(handle);
        volume.kernel.pages.close(id, handle);
        self.drive(async move {
            volume.abandoned.settle(None).await;
            volume.client.release(id, handle).await
        });
    }

    fn getlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        self.ask(
            (request, inode, handle),
            reply,
            Action::TestLock(lock_of(Fcntl(owner.0), (first, last), kind, pid)),
        );
    }

    fn setlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let lock = lock_of(Fcntl(owner.0), (first, last), kind, pid);
        self.lock(
            (request, inode, handle).into(),
            lock,
            waits.then(|| request.request_id()),
            reply,
        );
    }

    fn flock(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let lock = lock_of(Flock(owner.0), WHOLE_FILE, kind, pid);
        self.lock(
            (request, inode, handle).into(),
            lock,
            waits.then(|| request.request_id()),
            reply,
        );
    }

    /// Any signal ends the wait for a lock. Other waits watch for a fatal one themselves.
    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.volume.waiters.interrupt(request);
        Ok(())
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.ask(
            (request, inode, handle),
            reply,
            Action::Read { offset, length: size, directly: false },
        );
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = Bytes::copy_from_slice(data);
        self.answer((request, inode, handle), reply, async move |volume, target| {
            volume.write(target, offset, data, how, flags.0).await
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        handle: FileHandle,
        to: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, length) = ((InodeId(source.0), from), length.min(MAX_COPY));
        self.ask((request, target, handle), reply, Action::Copy { from, to, length });
    }

    fn fsync(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.ask((request, inode, handle), reply, Action::Sync);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.answer((request, inode), reply, async |volume, target| {
            volume.call(target, Action::Sync).await?;
            volume.client.report_lost_changes().map(|()| Answer::Done)
        });
    }

    /// Linux does not send this to an ordinary daemon. If it ever does, it must not pass for done.
    fn syncfs(&self, request: &Request, inode: INodeNo, reply: ReplyEmpty) {
        self.fsyncdir(request, inode, FileHandle(0), false, reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (bytes, keep_size) = ((offset, length), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let action = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Action::Allocate { bytes, keep_size, zero: false },
            libc::FALLOC_FL_ZERO_RANGE => Action::Allocate { bytes, keep_size, zero: true },
            libc::FALLOC_FL_PUNCH_HOLE => Action::Punch { offset, length },
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        self.ask((request, inode, handle), reply, action);
    }

    fn lseek(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let whence = if whence == libc::SEEK_DATA { Whence::Data } else { Whence::Hole };
        self.answer((request, inode), reply, async move |volume, target| {
            volume.seek(target, offset as u64, whence).await
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        how: IoctlFlags,
        command: u32,
        argument: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let Some(call) = FlagsCall::of(command).filter(|_| self.guards_flags) else {
            return reply.error(Errno::ENOTTY);
        };
        if !how.contains(IoctlFlags::FUSE_IOCTL_DIR) {
            self.volume.kernel.pages.disregard(InodeId(inode.0), Handle(handle.0));
        }
        let argument = argument.to_vec();
        self.answer((request, inode), reply, async move |volume, target| {
            volume.flags(target, call, &argument, room).await
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.volume.listings.open(), FopenFlags::empty());
        self.busy_poll.after_reply();
    }

    fn readdirplus(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let (volume, target) = (self.volume.clone(), Target::from((request, inode)));
        self.drive(async move {
            match volume.list((target, handle), offset, &mut reply).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error, target.inode)),
            }
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.volume.listings.close(handle);
        reply.ok();
    }

    fn statfs(&self, request: &Request, inode: INodeNo, reply: ReplyStatfs) {
        self.ask((request, inode), reply, Action::Usage);
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, value) = (owned(name), Bytes::copy_from_slice(value));
        let groups =
            (name == ACCESS_ACL).then(|| Caller::of(request).credentials()?.groups()).flatten();
        let action = Action::SetXattr { name: name.clone(), value, mode, groups };
        self.change_xattr((request, inode).into(), &name, action, reply);
    }

    fn getxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        if name.as_bytes() == ACCESS_ACL {
            self.volume.acls.note_read(InodeId(inode.0));
        }
        let (is_label, action) = (name == "security.selinux", Action::Xattr(owned(name)));
        self.answer((request, inode), (reply, room), async move |volume, target| {
            match volume.call(target, action).await {
                // SELinux does not label FUSE files this way. Told so, `ls -l` stops asking for each.
                Err(FsError::NoAttribute) if is_label => Err(FsError::Unsupported),
                value => value,
            }
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.answer((request, inode), (reply, room), async move |volume, target| {
            let Answer::Names(names) = volume.call(target, Action::XattrNames).await? else {
                return Err(FsError::WrongReply);
            };
            let is_trusted = LazyCell::new(|| {
                target.caller.credentials().is_some_and(|it| it.sees_trusted_attributes())
            });
            let visible =
                names.into_iter().filter(|name| !name.starts_with(b"trusted.") || *is_trusted);
            Ok(Answer::Data(visible.flat_map(|name| name.into_iter().chain([0])).collect()))
        });
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let action = Action::RemoveXattr(owned(name));
        self.change_xattr((request, inode).into(), name.as_bytes(), action, reply);
    }
}
