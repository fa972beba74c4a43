//! Why a snapshot cannot be sent or received. Each message names the cause and the remedy.

use bytes::Bytes;

use crate::array::ArrayError;
use crate::fs::record::{FsError, MAX_HOLDS};
use crate::text::printable;

pub type Result<T> = std::result::Result<T, BackupError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BackupError {
    #[error("the input is not a stream of raid5; make one with: raid5-admin send")]
    NotAStream,
    #[error("the stream has version {0}, which a later raid5 writes; upgrade this one")]
    Version(u32),
    #[error("the stream is damaged after byte {0}; send it again")]
    Damaged(u64),
    #[error("the stream is cut short after {0} bytes; send it again")]
    CutShort(u64),
    #[error("the stream does not describe a filesystem, as {0}")]
    Unsound(&'static str),
    #[error("the stream builds on the snapshot {}, which this volume has not received; send that first, or leave --from out", printable(.0))]
    NoBase(Bytes),
    #[error("the stream is the rest of one that this volume has not begun; send it from its start")]
    NotBegun,
    #[error("this volume has that snapshot already, as {}", printable(.0))]
    Known(Bytes),
    #[error("the stream comes from this very volume; name another one to receive it")]
    Own,
    #[error(
        "the receiving volume has files of its own; to set them aside in a snapshot and make it a replica, add --make-replica"
    )]
    InUse,
    #[error(
        "the receiving volume is a replica of another; to make it one of this instead, add --make-replica"
    )]
    OtherSource,
    #[error(
        "the receiving volume lacks the feature `replica`; first run there: raid5-admin upgrade"
    )]
    LacksFeature,
    #[error("there is no snapshot named {}; see: raid5-admin snapshot list", printable(.0))]
    NoSnapshot(Bytes),
    #[error("a snapshot that the stream needs was deleted or given up meanwhile; try again")]
    Withdrawn,
    #[error("this volume is not a replica, and takes changes already")]
    NotReplica,
    #[error(
        "{MAX_HOLDS} targets hold that snapshot, which is the limit; drop one with: raid5-admin replicate --forget TARGET"
    )]
    TooManyHolds,
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl From<ArrayError> for BackupError {
    fn from(error: ArrayError) -> BackupError {
        BackupError::Fs(error.into())
    }
}

/// For what a stream must obey. `otherwise` follows "as".
pub fn insist(condition: bool, otherwise: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(BackupError::Unsound(otherwise)) }
}
