//! Turns each request of the kernel into a call.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::*;
use raid5_core::fs::{ACCESS_ACL, FsError, InodeId, RenameMode, SetAttr, Time, Whence, XattrMode};
use raid5_core::share::LockOwner::{Fcntl, Flock};
use raid5_core::share::{Action, Answer, Handle, Terms};

use super::actions::{creation, owned};
use super::caller::Caller;
use super::locking::{WHOLE_FILE, lock_of};
use super::replies::Cacheable;
use super::{Adapter, Target, errno};

const MAX_WRITE: u32 = 1 << 20;
/// The whole blocks that a reply can count.
const MAX_COPY: u64 = (1 << 32) - 4096;
const MAX_BACKGROUND: u16 = 64;
const REQUIRED: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT);
const WELCOME: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

const LOCKS: InitFlags = InitFlags::FUSE_POSIX_LOCKS.union(InitFlags::FUSE_FLOCK_LOCKS);

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        let locks = if self.volume.client.can_share() { LOCKS } else { InitFlags::empty() };
        let wanted = REQUIRED | locks | WELCOME & config.capabilities();
        config
            .add_capabilities(wanted)
            .map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let action = Action::Lookup(owned(name));
        self.answer(parent, reply, async move |volume, target| {
            match volume.call_on(target, action, Terms::default()).await? {
                Cacheable(Answer::Missing { is_exclusive }, _)
                    if !is_exclusive || target.0 == InodeId::SNAPSHOTS =>
                {
                    Err(FsError::NotFound)
                }
                answer => Ok(answer),
            }
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.volume.kernel.pages.mark_stale(InodeId(inode.0));
        self.volume.acls.forget(InodeId(inode.0));
        self.volume.client.forget(InodeId(inode.0), lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.ask_to_cache(inode, reply, Action::Attributes);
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
        let mut set = SetAttr {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            accessed,
            modified,
            drop_privileges,
        };
        // The kernel sets nothing at all before it changes a privileged file, and caches the answer.
        set.drop_privileges |= set == SetAttr::default() && !Caller::of(request).is_root();
        let (target, action) =
            ((inode, handle.unwrap_or(FileHandle(0))), Action::SetAttributes(set));
        // With a size, the mode is the kernel's own doing: it drops the privileges of a file that is cut.
        if (mode.is_some() && size.is_none()) || uid.is_some() || gid.is_some() {
            let caller = Caller::of(request);
            self.answer(target, reply, async move |volume, target| {
                volume.call_as_owner(target, action, caller).await
            });
        } else {
            self.ask_to_cache(target, reply, action);
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.ask(inode, reply, Action::ReadLink);
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.ask_to_cache(
            parent,
            reply,
            creation(Some(name), mode, umask, owner, (device, Bytes::new())),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.ask_to_cache(
            parent,
            reply,
            creation(Some(name), mode | libc::S_IFDIR, umask, owner, Default::default()),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (mode, target) = (libc::S_IFLNK | 0o777, owned(target.as_os_str()));
        self.ask_to_cache(parent, reply, creation(Some(name), mode, 0, owner, (0, target)));
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let action = creation(None, mode, umask, owner, Default::default());
        self.answer(parent, reply, async move |volume, target| {
            volume.open(target.0, action, flags).await
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        if !self.volume.client.can_share() {
            return reply.error(Errno::ENOSYS);
        }
        let action = creation(Some(name), mode, umask, owner, Default::default());
        self.answer(parent, reply, async move |volume, target| {
            match volume.open(target.0, action, flags).await {
                // Another mount was first. Told so, the kernel looks the name up again, and opens that.
                Err(FsError::Exists) if flags & libc::O_EXCL == 0 => Err(FsError::Stale),
                opened => opened,
            }
        });
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.ask_to_cache(
            inode,
            reply,
            Action::Link { directory: InodeId(parent.0), name: owned(name) },
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let by = self.removers.of(Caller::of(request), &self.volume.client);
        self.ask(parent, reply, Action::Remove { name: owned(name), as_directory: false, by });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let by = self.removers.of(Caller::of(request), &self.volume.client);
        self.ask(parent, reply, Action::Remove { name: owned(name), as_directory: true, by });
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let to = (InodeId(new_parent.0), owned(new_name));
        self.ask(parent, reply, Action::Rename { name: owned(name), to, mode });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if !self.volume.client.can_share() {
            return reply.error(Errno::ENOSYS);
        }
        self.answer(inode, reply, async move |volume, target| {
            volume.open(target.0, Action::Open, flags.0).await
        });
    }

    fn flush(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        if !self.volume.client.can_share() {
            return reply.error(Errno::ENOSYS);
        }
        self.answer(inode, reply, async move |volume, Target(id, _)| {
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
        let (volume, Target(id, handle)) = (self.volume.clone(), (inode, handle).into());
        if let Some(handle) = handle {
            volume.kernel.pages.close(id, handle);
            self.drive(async move { volume.client.release(id, handle).await });
        }
    }

    fn getlk(
        &self,
        _: &Request,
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
            (inode, handle),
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
        self.lock((inode, handle).into(), lock, waits.then(|| request.request_id()), reply);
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
        self.lock((inode, handle).into(), lock, waits.then(|| request.request_id()), reply);
    }

    /// Only the wait for a lock ends early. Any other call may have taken effect.
    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.volume.waiters.interrupt(request);
        Ok(())
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.ask((inode, handle), reply, Action::Read { offset, length: size, directly: false });
    }

    fn write(
        &self,
        _: &Request,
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
        self.answer((inode, handle), reply, async move |volume, target| {
            volume.write(target, offset, data, how, flags.0).await
        });
    }

    fn copy_file_range(
        &self,
        _: &Request,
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
        self.ask((target, handle), reply, Action::Copy { from, to, length });
    }

    fn fsync(&self, _: &Request, inode: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.ask((inode, handle), reply, Action::Sync);
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(inode, reply, async |volume, Target(id, _)| {
            volume.client.sync_directory(id).await.map(|()| Answer::Done)
        });
    }

    /// Linux does not send this to an ordinary daemon. If it ever does, it must not pass for done.
    fn syncfs(&self, request: &Request, inode: INodeNo, reply: ReplyEmpty) {
        self.fsyncdir(request, inode, FileHandle(0), false, reply);
    }

    fn fallocate(
        &self,
        _: &Request,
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
        self.ask((inode, handle), reply, action);
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let whence = if whence == libc::SEEK_DATA { Whence::Data } else { Whence::Hole };
        self.ask(inode, reply, Action::Seek { offset: offset as u64, whence });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.volume.listings.open(), FopenFlags::empty());
        self.busy_poll.after_reply();
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let (volume, id) = (self.volume.clone(), InodeId(inode.0));
        self.drive(async move {
            match volume.list((id, handle), offset, &mut reply).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error, id)),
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

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        self.ask(inode, reply, Action::Usage);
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
        let groups = if name == ACCESS_ACL { Caller::of(request).groups() } else { None };
        let action = Action::SetXattr { name: name.clone(), value, mode, groups };
        self.change_xattr(inode, (&name, action), Caller::of(request), reply);
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        if name.as_bytes() == ACCESS_ACL {
            self.volume.acls.note_read(InodeId(inode.0));
        }
        let (is_label, action) = (name == "security.selinux", Action::Xattr(owned(name)));
        self.answer(inode, (reply, room), async move |volume, target| {
            match volume.call(target, action).await {
                // SELinux does not label FUSE files this way. Told so, `ls -l` stops asking for each.
                Err(FsError::NoAttribute) if is_label => Err(FsError::Unsupported),
                value => value,
            }
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.answer(inode, (reply, room), async move |volume, target| {
            let Answer::Names(names) = volume.call(target, Action::XattrNames).await? else {
                return Err(FsError::WrongReply);
            };
            let visible =
                names.into_iter().filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
            Ok(Answer::Data(visible.flat_map(|name| name.into_iter().chain([0])).collect()))
        });
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let action = Action::RemoveXattr(owned(name));
        self.change_xattr(inode, (name.as_bytes(), action), Caller::of(request), reply);
    }
}
