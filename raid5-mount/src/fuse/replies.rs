//! Turns the filesystem's results into the kernel's replies.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty,
    ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use raid5_core::block::BLOCK_SIZE;
use raid5_core::fs::{Attr, Kind, MAX_NAME, Usage};
use raid5_core::share::{Answer, Lock, LockKind};

use super::files::Opened;

/// Tools size their reads and writes by this.
const PREFERRED_IO: u32 = 128 << 10;
/// About what a file costs, for an estimate of how many more fit.
const BYTES_PER_INODE: u64 = 256;

pub trait Respond<T>: Send + 'static {
    /// The kernel may cache the reply for `longest` at most.
    fn respond(self, result: Result<T, Errno>, longest: Duration);
}

/// Implements `Respond` for a reply that has the usual `error`.
macro_rules! respond {
    ($reply:ident: $kind:ty, $longest:pat, $of:ty { $($value:pat => $send:expr),+ $(,)? }) => {
        impl Respond<$of> for $kind {
            fn respond(self, result: Result<$of, Errno>, $longest: Duration) {
                let $reply = self;
                match result {
                    $(Ok($value) => $send,)+
                    other => $reply.error(other.err().unwrap_or(Errno::EIO)),
                }
            }
        }
    };
}

respond!(reply: ReplyEmpty, _, Answer { Answer::Done => reply.ok() });
respond!(reply: ReplyAttr, longest, Answer {
    Answer::Attr(attr) => reply.attr(&ttl(&attr, longest), &file_attr(attr)),
});
respond!(reply: ReplyEntry, longest, Answer {
    Answer::Attr(attr) => reply.entry(&ttl(&attr, longest), &file_attr(attr), generation(&attr)),
    // Inode 0 lets the kernel remember that the name does not exist.
    Answer::Missing { .. } => reply.entry(&longest, &bare_attr(0), Generation(0)),
});
respond!(reply: ReplyCreate, longest, Opened {
    Opened { attr, handle, flags } =>
        reply.created(&longest, &file_attr(attr), generation(&attr), handle, flags),
});
respond!(reply: ReplyOpen, _, Opened { Opened { handle, flags, .. } => reply.opened(handle, flags) });
respond!(reply: ReplyData, _, Answer { Answer::Data(data) => reply.data(&data) });
respond!(reply: ReplyWrite, _, Answer { Answer::Written { length, .. } => reply.written(length as u32) });
respond!(reply: ReplyLseek, _, Answer { Answer::Offset(offset) => reply.offset(offset as i64) });
respond!(reply: ReplyLock, _, Answer {
    Answer::Done => reply.locked(0, 0, libc::F_UNLCK, 0),
    Answer::Conflict(Lock { kind, first, last, pid, .. }) => {
        let kind = if kind == LockKind::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        reply.locked(first, last, kind, pid)
    },
});
respond!(reply: ReplyStatfs, _, Answer {
    Answer::Usage(Usage { total, free, inodes, .. }) => {
        let (block, more_inodes) = (BLOCK_SIZE as u32, free / BYTES_PER_INODE);
        let [blocks, free] = [total, free].map(|bytes| bytes / u64::from(block));
        reply.statfs(blocks, free, free, inodes + more_inodes, more_inodes, block, MAX_NAME as u32, block)
    },
});

/// With the size of the caller's buffer. A caller with none asks how large a one it needs.
impl Respond<Answer> for (ReplyXattr, u32) {
    fn respond(self, result: Result<Answer, Errno>, _: Duration) {
        match (self, result) {
            ((reply, 0), Ok(Answer::Data(value))) => reply.size(value.len() as u32),
            ((reply, room), Ok(Answer::Data(value))) if value.len() <= room as usize => {
                reply.data(&value)
            }
            ((reply, _), result) => reply.error(result.err().unwrap_or(Errno::ERANGE)),
        }
    }
}

pub fn ttl(attr: &Attr, longest: Duration) -> Duration {
    // A listing shows an inode that is lost as one without links.
    if attr.inode.tops_snapshots() || attr.links == 0 { Duration::ZERO } else { longest }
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
