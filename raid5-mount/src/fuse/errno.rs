//! The one place where errors become numbers.

use fuser::Errno;
use raid5_core::array::ArrayError;
use raid5_core::fs::{FsError, InodeId};

/// `EIO` says nothing of its cause, so that goes to the log.
pub fn errno(error: FsError, inode: InodeId) -> Errno {
    Errno::from_i32(match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Stale => libc::ESTALE,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::NameTooLong => libc::ENAMETOOLONG,
        FsError::Invalid => libc::EINVAL,
        FsError::FileTooLarge => libc::EFBIG,
        FsError::NoSpace | FsError::Array(ArrayError::Full) => libc::ENOSPC,
        FsError::OverQuota => libc::EDQUOT,
        FsError::OtherProject => libc::EXDEV,
        FsError::TooManyLinks => libc::EMLINK,
        FsError::NotPermitted => libc::EPERM,
        FsError::Denied => libc::EACCES,
        FsError::ReadOnly
        | FsError::Array(ArrayError::Halted(_) | ArrayError::LacksServers | ArrayError::Salvage) => {
            libc::EROFS
        }
        FsError::NoAttribute => libc::ENODATA,
        FsError::AttributeName => libc::ERANGE,
        FsError::AttributeTooLarge => libc::E2BIG,
        FsError::Unsupported => libc::EOPNOTSUPP,
        FsError::PastEnd => libc::ENXIO,
        FsError::Interrupted => libc::EINTR,
        FsError::Busy => libc::EBUSY,
        FsError::Deadlock => libc::EDEADLK,
        FsError::TooManyLocks => libc::ENOLCK,
        FsError::Damaged
        | FsError::WrongReply
        | FsError::StateLost
        | FsError::InDoubt
        | FsError::NoLeader
        | FsError::Array(_) => {
            log::error!("EIO for inode {inode}: {error}");
            libc::EIO
        }
    })
}
