//! Turns the filesystem's results into the kernel's replies.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use raid5_core::block::BLOCK_SIZE;
use raid5_core::fs::{Attr, Kind, MAX_NAME, Usage};

/// Every change passes through this kernel or is told to it, so what it caches stays true.
const TTL: Duration = Duration::from_secs(24 * 3600);
/// Tools size their reads and writes by this.
const PREFERRED_IO: u32 = 128 << 10;
/// About what a file costs, for an estimate of how many more fit.
const BYTES_PER_INODE: u64 = 256;

pub trait Respond<T>: Send + 'static {
    fn respond(self, result: Result<T, Errno>);
}

/// Implements `Respond` for a reply that has the usual `error`.
macro_rules! respond {
    ($reply:ident: $kind:ty, $value:pat_param => $of:ty, $send:expr) => {
        impl Respond<$of> for $kind {
            fn respond(self, result: Result<$of, Errno>) {
                let $reply = self;
                match result {
                    Ok($value) => $send,
                    Err(errno) => $reply.error(errno),
                }
            }
        }
    };
}

respond!(reply: ReplyEmpty, () => (), reply.ok());
respond!(reply: ReplyAttr, attr => Attr, reply.attr(&ttl(&attr), &file_attr(attr)));
respond!(reply: ReplyEntry, attr => Attr, reply.entry(&ttl(&attr), &file_attr(attr), generation(&attr)));
// Inode 0 lets the kernel remember that the name does not exist.
respond!(reply: ReplyEntry, attr => Option<Attr>, match attr {
    Some(attr) => reply.respond(Ok(attr)),
    None => reply.entry(&TTL, &bare_attr(0), Generation(0)),
});
respond!(reply: ReplyCreate, attr => Attr,
    reply.created(&TTL, &file_attr(attr), generation(&attr), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE));
respond!(reply: ReplyData, data => Bytes, reply.data(&data));
respond!(reply: ReplyWrite, written => usize, reply.written(written as u32));
respond!(reply: ReplyLseek, offset => u64, reply.offset(offset as i64));
respond!(reply: ReplyStatfs, Usage { total, free, inodes, .. } => Usage, {
    let (block, more_inodes) = (BLOCK_SIZE as u64, free / BYTES_PER_INODE);
    let (blocks, free, files) = (total / block, free / block, inodes + more_inodes);
    reply.statfs(blocks, free, free, files, more_inodes, block as u32, MAX_NAME as u32, block as u32)
});

/// With the size of the caller's buffer. A caller with none asks how large a one it needs.
impl Respond<Bytes> for (ReplyXattr, u32) {
    fn respond(self, result: Result<Bytes, Errno>) {
        match (self, result) {
            ((reply, 0), Ok(value)) => reply.size(value.len() as u32),
            ((reply, room), Ok(value)) if value.len() <= room as usize => reply.data(&value),
            ((reply, _), result) => reply.error(result.err().unwrap_or(Errno::ERANGE)),
        }
    }
}

pub fn ttl(attr: &Attr) -> Duration {
    if attr.inode.tops_snapshots() { Duration::ZERO } else { TTL }
}

pub fn generation(attr: &Attr) -> Generation {
    Generation(attr.generation.into())
}

pub fn file_attr(attr: Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.inode.0),
        size: attr.size,
        blocks: attr.allocated.div_ceil(512),
        atime: attr.accessed.into(),
        mtime: attr.modified.into(),
        ctime: attr.changed.into(),
        kind: match attr.kind {
            Kind::File => FileType::RegularFile,
            Kind::Directory => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        },
        perm: attr.mode,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.device,
        ..bare_attr(0)
    }
}

/// For entries of which the kernel reads only the number and the kind.
pub fn bare_attr(inode: u64) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode),
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: FileType::Directory,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}
