//! Turns the filesystem's results into the kernel's replies.

use std::time::UNIX_EPOCH;

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty,
    ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, StatxAttr,
};
use raid5_core::block::BLOCK_SIZE;
use raid5_core::fs::{Attr, Kind, MAX_NAME, Time, Usage};
use raid5_core::share::{Answer, Lifetimes, Lock, LockKind};

use super::files::Opened;

/// Tools size their reads and writes by this.
const PREFERRED_IO: u32 = 128 << 10;
/// About what a file costs, for an estimate of how many more fit.
const BYTES_PER_INODE: u64 = 256;

/// With how long the kernel may keep it.
pub struct Cacheable<T>(pub T, pub Lifetimes);

pub trait Respond<T>: Send + 'static {
    fn respond(self, result: Result<T, Errno>);
}

/// Implements `Respond` for a reply that has the usual `error`.
macro_rules! respond {
    ($reply:ident: $kind:ty, $of:ty { $($value:pat => $send:expr),+ $(,)? }) => {
        impl Respond<$of> for $kind {
            fn respond(self, result: Result<$of, Errno>) {
                let $reply = self;
                match result {
                    $(Ok($value) => $send,)+
                    other => $reply.error(other.err().unwrap_or(Errno::EIO)),
                }
            }
        }
    };
}

respond!(reply: ReplyEmpty, Answer { Answer::Done => reply.ok() });
respond!(reply: ReplyAttr, Cacheable<Answer> {
    Cacheable(Answer::Attr(attr), longest) =>
        reply.attr(&lifetimes(&attr, longest).attributes, &file_attr(attr)),
});
respond!(reply: ReplyStatx, Cacheable<Answer> {
    Cacheable(Answer::Attr(attr), longest) =>
        reply.statx(&lifetimes(&attr, longest).attributes, &statx_attr(attr, None)),
    Cacheable(Answer::Born(attr, born), longest) =>
        reply.statx(&lifetimes(&attr, longest).attributes, &statx_attr(attr, born)),
});
respond!(reply: ReplyIoctl, Answer { Answer::Data(data) => reply.ioctl(0, &data) });
respond!(reply: ReplyEntry, Cacheable<Answer> {
    Cacheable(Answer::Attr(attr), longest) => {
        let Lifetimes { name, attributes } = lifetimes(&attr, longest);
        reply.entry_with_ttls(&attributes, &name, &file_attr(attr), generation(&attr))
    },
    // Inode 0 lets the kernel remember that the name does not exist.
    Cacheable(Answer::Missing { .. }, longest) =>
        reply.entry(&longest.name, &bare_attr(0), Generation(0)),
});
respond!(reply: ReplyCreate, Opened {
    Opened { attr, handle, flags, lifetimes: Lifetimes { name, attributes } } => {
        let generation = generation(&attr);
        reply.created_with_ttls(&attributes, &name, &file_attr(attr), generation, handle, flags)
    },
});
respond!(reply: ReplyOpen, Opened { Opened { handle, flags, .. } => reply.opened(handle, flags) });
respond!(reply: ReplyData, Answer { Answer::Data(data) => reply.data(&data) });
respond!(reply: ReplyWrite, Answer { Answer::Written { length, .. } => reply.written(length as u32) });
respond!(reply: ReplyLseek, Answer { Answer::Offset(offset) => reply.offset(offset as i64) });
respond!(reply: ReplyLock, Answer {
    Answer::Done => reply.locked(0, 0, libc::F_UNLCK, 0),
    Answer::Conflict(Lock { kind, first, last, pid, .. }) => {
        let kind = if kind == LockKind::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        reply.locked(first, last, kind, pid)
    },
});
respond!(reply: ReplyStatfs, Answer {
    Answer::Usage(Usage { total, free, inodes, .. }) => {
        let (block, more_inodes) = (BLOCK_SIZE as u32, free / BYTES_PER_INODE);
        let [blocks, free] = [total, free].map(|bytes| bytes / u64::from(block));
        reply.statfs(blocks, free, free, inodes + more_inodes, more_inodes, block, MAX_NAME as u32, block)
    },
});

/// With the size of the caller's buffer. A caller with none asks how large a one it needs.
impl Respond<Answer> for (ReplyXattr, u32) {
    fn respond(self, result: Result<Answer, Errno>) {
        match (self, result) {
            ((reply, 0), Ok(Answer::Data(value))) => reply.size(value.len() as u32),
            ((reply, room), Ok(Answer::Data(value))) if value.len() <= room as usize => {
                reply.data(&value)
            }
            ((reply, _), result) => reply.error(result.err().unwrap_or(Errno::ERANGE)),
        }
    }
}

pub fn lifetimes(attr: &Attr, longest: Lifetimes) -> Lifetimes {
    // A listing shows an inode that is lost as one without links.
    if attr.inode.tops_snapshots() || attr.links == 0 { Lifetimes::default() } else { longest }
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
        perm: attr.permissions(),
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.device,
        ..bare_attr(0)
    }
}

fn statx_attr(attr: Attr, born: Option<Time>) -> StatxAttr {
    StatxAttr { btime: born.map(Into::into), ..file_attr(attr).into() }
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
