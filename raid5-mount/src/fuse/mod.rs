//! The FUSE adapter. The kernel checks permissions and keeps locks; all else is passed on.
//!
//! A call is tried on the thread that received it, and becomes a task only if it must wait.
//! `open`, `create` and `flush` are left unimplemented, which spares their round trips: a file
//! lives for as long as the kernel holds its inode, and nothing is kept for a descriptor.

mod caller;
mod errno;
mod kernel;
mod linger;
mod listing;
mod remover;
mod replies;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::SystemTime;

use bytes::Bytes;
use fuser::*;
use raid5_core::fs::{
    Creator, Fs, FsError, InodeId, Kind, NewInode, RenameMode, SetAttr, Time, Whence, XattrMode,
};
use tokio::runtime::Handle;

use caller::Caller;
use errno::errno;
pub use kernel::Kernel;
pub use linger::Linger;
use listing::Listings;
use remover::Removers;
use replies::Respond;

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
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

pub struct Adapter {
    fs: Arc<Fs>,
    runtime: Handle,
    listings: Arc<Listings>,
    linger: Arc<Linger>,
    kernel: Kernel,
    removers: Removers,
}

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn creator(owner: Owner, umask: u32) -> Creator {
    Creator { uid: owner.uid, gid: owner.gid, umask: umask as u16 }
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, runtime: Handle, linger: Arc<Linger>, kernel: Kernel) -> Adapter {
        Adapter {
            fs,
            runtime,
            linger,
            kernel,
            listings: Arc::default(),
            removers: Removers::default(),
        }
    }

    fn drive(&self, call: impl Future<Output = ()> + Send + 'static) {
        let _in_runtime = self.runtime.enter();
        let mut call = Box::pin(call);
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(call);
        } else {
            self.linger.after_reply();
        }
    }

    fn answer<T, Work>(
        &self,
        inode: INodeNo,
        reply: impl Respond<T>,
        work: impl FnOnce(Arc<Fs>, InodeId) -> Work,
    ) where
        Work: Future<Output = Result<T, FsError>> + Send + 'static,
    {
        let id = InodeId(inode.0);
        let work = work(self.fs.clone(), id);
        self.drive(async move { reply.respond(work.await.map_err(|error| errno(error, id))) });
    }

    fn make(
        &self,
        parent: INodeNo,
        name: &OsStr,
        new: NewInode<'static>,
        by: Creator,
        reply: ReplyEntry,
    ) {
        let name = owned(name);
        self.answer(parent, reply, async move |fs, id| fs.create(id, Some(&name), new, by).await);
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        let wanted = REQUIRED | WELCOME & config.capabilities();
        config
            .add_capabilities(wanted)
            .map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.answer(parent, reply, async move |fs, id| match fs.lookup(id, &name).await {
            Err(FsError::NotFound) if id != InodeId::SNAPSHOTS => Ok(None),
            found => found.map(Some),
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.fs.forget(InodeId(inode.0), lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(inode, reply, async |fs, id| fs.attributes(id).await);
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
        _: Option<FileHandle>,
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
        self.answer(inode, reply, async move |fs, id| fs.set_attributes(id, set).await);
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.answer(inode, reply, async |fs, id| fs.read_link(id).await);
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
        let kind = match mode & libc::S_IFMT {
            libc::S_IFIFO => Kind::Fifo,
            libc::S_IFSOCK => Kind::Socket,
            libc::S_IFCHR => Kind::CharDevice,
            libc::S_IFBLK => Kind::BlockDevice,
            _ => Kind::File,
        };
        self.make(
            parent,
            name,
            NewInode { device, ..NewInode::new(kind, mode as u16) },
            creator(owner, umask),
            reply,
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
        self.make(
            parent,
            name,
            NewInode::new(Kind::Directory, mode as u16),
            creator(owner, umask),
            reply,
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
        let (name, target) = (owned(name), owned(target.as_os_str()));
        self.answer(parent, reply, async move |fs, id| {
            let new = NewInode { target: &target, ..NewInode::new(Kind::Symlink, 0o777) };
            fs.create(id, Some(&name), new, creator(owner, 0)).await
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = NewInode::new(Kind::File, mode as u16);
        self.answer(parent, reply, async move |fs, id| {
            fs.create(id, None, new, creator(owner, umask)).await
        });
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.answer(inode, reply, async move |fs, id| fs.link(id, InodeId(parent.0), &name).await);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, by) = (owned(name), self.removers.of(Caller::of(request), &self.fs));
        self.answer(parent, reply, async move |fs, id| fs.remove(id, &name, false, by).await);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, by) = (owned(name), self.removers.of(Caller::of(request), &self.fs));
        self.answer(parent, reply, async move |fs, id| fs.remove(id, &name, true, by).await);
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
        let (name, new_name) = (owned(name), owned(new_name));
        self.answer(parent, reply, async move |fs, id| {
            fs.rename((id, &name), (InodeId(new_parent.0), &new_name), mode).await
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.answer(inode, reply, async move |fs, id| {
            fs.read(id, offset, size as usize).await.map(Bytes::from)
        });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if InodeId(inode.0).is_in_snapshots() {
            // No call tells of a writable mapping, so the kernel's page is changed already.
            let kernel = self.kernel.clone();
            self.runtime.spawn(async move { kernel.drop_inodes(vec![InodeId(inode.0)]).await });
            return reply.error(Errno::EROFS);
        }
        let data = Bytes::copy_from_slice(data);
        // The kernel follows a synchronous write with an fsync, unless it is direct and queued.
        let durable = flags.0 & libc::O_DIRECT != 0 && flags.0 & libc::O_DSYNC != 0;
        self.answer(inode, reply, async move |fs, id| {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                && fs.attributes(id).await?.privileges() != 0
            {
                fs.set_attributes(id, SetAttr { drop_privileges: true, ..SetAttr::default() })
                    .await?;
            }
            let written = fs.write_owned(id, offset, data).await?;
            if durable {
                fs.sync().await?;
            }
            Ok(written)
        });
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (source, length) = (InodeId(source.0), length.min(MAX_COPY));
        self.answer(target, reply, async move |fs, id| {
            Ok(fs.copy((source, from), (id, to), length).await? as usize)
        });
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(inode, reply, async |fs, _| fs.sync().await);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        data: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, inode, handle, data, reply);
    }

    fn syncfs(&self, request: &Request, inode: INodeNo, reply: ReplyEmpty) {
        self.fsync(request, inode, FileHandle(0), false, reply);
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        self.answer(inode, reply, async move |fs, id| match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => fs.allocate(id, (offset, length), keep_size, false).await,
            libc::FALLOC_FL_ZERO_RANGE => fs.allocate(id, (offset, length), keep_size, true).await,
            libc::FALLOC_FL_PUNCH_HOLE => fs.punch_hole(id, offset, length).await,
            _ => Err(FsError::Unsupported),
        });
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
        self.answer(inode, reply, async move |fs, id| fs.seek(id, offset as u64, whence).await);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.listings.open(), FopenFlags::empty());
        self.linger.after_reply();
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let (fs, listings, id) = (self.fs.clone(), self.listings.clone(), InodeId(inode.0));
        self.drive(async move {
            match listings.fill(&fs, (id, handle), offset, &mut reply).await {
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
        self.listings.close(handle);
        reply.ok();
    }

    fn statfs(&self, _: &Request, inode: INodeNo, reply: ReplyStatfs) {
        self.answer(inode, reply, async |fs, _| Ok(fs.settled_usage().await));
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
        let (name, value, caller) = (owned(name), value.to_vec(), Caller::of(request));
        self.answer(inode, reply, async move |fs, id| {
            fs.set_xattr(id, (&name, &value), mode, |group| caller.acts_for(group)).await
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = owned(name);
        self.answer(inode, (reply, room), async move |fs, id| match fs.xattr(id, &name).await {
            // SELinux does not label FUSE files this way. Told so, `ls -l` stops asking for each.
            Err(FsError::NoAttribute) if name == b"security.selinux" => Err(FsError::Unsupported),
            value => value,
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.answer(inode, (reply, room), async move |fs, id| {
            let names = fs.xattr_names(id).await?.into_iter();
            let visible = names.filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
            Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
        });
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.answer(inode, reply, async move |fs, id| fs.remove_xattr(id, &name).await);
    }
}
