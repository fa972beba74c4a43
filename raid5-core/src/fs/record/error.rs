//! Why an operation fails.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::array::ArrayError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the inode no longer exists")]
    Stale,
    #[error("it exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("an argument is invalid")]
    Invalid,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the volume is full")]
    NoSpace,
    #[error("too many links")]
    TooManyLinks,
    #[error("not permitted for this file")]
    NotPermitted,
    #[error("only a directory has a default ACL")]
    Denied,
    #[error("the volume is mounted read-only")]
    ReadOnly,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute's name is empty or too long")]
    AttributeName,
    #[error("the attribute's value is too large")]
    AttributeTooLarge,
    #[error("not supported")]
    Unsupported,
    #[error("the offset is past the end of the data")]
    PastEnd,
    #[error(
        "the volume is too full to check its tree while it is written to; free space, or try when it is idle"
    )]
    Busy,
    #[error("this mount was cut off, and has lost locks or some of its last changes; see the log")]
    StateLost,
    #[error("this mount was cut off for too long to learn whether the change was made")]
    InDoubt,
    #[error("no mount leads the volume, or the one that does cannot be reached; see the log")]
    NoLeader,
    #[error("waiting for the lock would never end")]
    Deadlock,
    #[error("the mount holds too many locks")]
    TooManyLocks,
    #[error("the volume holds a damaged record")]
    Damaged,
    #[error(transparent)]
    Array(#[from] ArrayError),
    /// The fault is in the other mount, and not on the disks.
    #[error("the reply of the mount that leads does not fit the request")]
    WrongReply,
    /// It never crosses the network. The call goes on without its caller.
    #[error("a signal has ended the program that waited")]
    Interrupted,
    /// This one and the next arise only with the feature `quotas`, which no mount of version 1 has.
    #[error("it would exceed a quota")]
    OverQuota,
    #[error("the two directories are under different quotas")]
    OtherProject,
}

impl From<postcard::Error> for FsError {
    fn from(_: postcard::Error) -> FsError {
        FsError::Damaged
    }
}

pub type Result<T> = std::result::Result<T, FsError>;

pub fn require(condition: bool, otherwise: FsError) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(postcard::from_bytes(bytes)?)
}

impl FsError {
    /// Whether the call gave up waiting for the servers.
    pub fn is_timeout(&self) -> bool {
        matches!(self, FsError::Array(error) if error.is_timeout())
    }

    /// Whether the servers that answer cannot supply something that the call needs.
    pub fn is_loss(&self) -> bool {
        matches!(self, FsError::Array(error) if error.is_loss())
    }

    /// Whether no commit can succeed until the operator acts.
    pub fn stops_commits(&self) -> bool {
        use ArrayError::{Full, Halted, LacksServers, Salvage};
        self.is_loss() || matches!(self, FsError::Array(Full | Halted(_) | LacksServers | Salvage))
    }

    /// Whether a failed check has stopped all changes.
    pub fn is_halt(&self) -> bool {
        matches!(self, FsError::Array(ArrayError::Halted(_)))
    }

    /// The nearest error that version 1 of the protocol between mounts has.
    pub(crate) fn in_version_1(self) -> FsError {
        match self {
            FsError::Array(
                ArrayError::Halted(_) | ArrayError::LacksServers | ArrayError::Salvage,
            ) => FsError::ReadOnly,
            FsError::Array(ArrayError::OutOfReach(_)) => ArrayError::TimedOut.into(),
            FsError::WrongReply => FsError::Damaged,
            error => error,
        }
    }
}
