//! Why a call of the array fails. Followers receive this, so variants are only ever appended.

use serde::{Deserialize, Serialize};

use crate::format::{ServerId, VirtualBlock};
use crate::servers::{Deposed, Halted, PublishError, SurveyError, TimedOut};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum ArrayError {
    /// More of its stripe is bad than parity covers.
    #[error("block {0} is lost: {1}")]
    Lost(VirtualBlock, String),
    /// The block passes its checksum, and makes no sense.
    #[error("block {0} holds a damaged record")]
    Damaged(VirtualBlock),
    #[error(
        "this mount no longer holds the volume: another has taken it; unmount, and mount again"
    )]
    Deposed,
    #[error(
        "the volume has no free space left, or the disks of its servers are full; see: raid5-admin status"
    )]
    Full,
    #[error("too few servers answered in time; see: raid5-admin status")]
    TimedOut,
    /// With what the check found.
    #[error(
        "changes are stopped, as a check failed before a commit ({0}); the files can be read and \
         the disks are unharmed; report this bug, then unmount and mount again"
    )]
    Halted(String),
    /// A timeout in which enough servers answered, but some of them had missed writes.
    #[error(
        "the data is out of reach until server {0} returns, as another server is still behind; \
         see: raid5-admin status"
    )]
    OutOfReach(ServerId),
    #[error(
        "changes are refused until one of the lost servers is replaced; see: raid5-admin status"
    )]
    LacksServers,
    #[error("the volume is mounted with --salvage, which changes nothing")]
    Salvage,
}

impl ArrayError {
    /// Whether the call gave up waiting. Nothing is known to be lost, and a later one may succeed.
    pub fn is_timeout(&self) -> bool {
        matches!(self, ArrayError::TimedOut | ArrayError::OutOfReach(_))
    }

    /// Whether the servers that answer cannot supply a block that makes sense.
    pub fn is_loss(&self) -> bool {
        matches!(self, ArrayError::Lost(..) | ArrayError::Damaged(_))
    }
}

/// Why a mount cannot take a volume.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Survey(#[from] SurveyError),
    #[error("cannot recover the volume: {}", explain_recovery(.0))]
    Recovery(#[from] ArrayError),
}

/// The usual advice names commands that need a mount.
fn explain_recovery(error: &ArrayError) -> String {
    let salvage = "copy off what is left with --salvage";
    match error {
        ArrayError::OutOfReach(id) => format!(
            "its latest metadata is on server {id}, which does not answer, as another server missed those writes; start server {id}, or {salvage}"
        ),
        ArrayError::TimedOut => format!(
            "too few servers answered in time, or their disks take no writes; check them, or {salvage}"
        ),
        error if error.is_loss() => format!(
            "its zone table cannot be read: {error}; start any server that is down, or {salvage}"
        ),
        error => error.to_string(),
    }
}

impl From<Deposed> for ArrayError {
    fn from(Deposed: Deposed) -> ArrayError {
        ArrayError::Deposed
    }
}

impl From<TimedOut> for ArrayError {
    fn from(TimedOut { needed }: TimedOut) -> ArrayError {
        needed.map_or(ArrayError::TimedOut, ArrayError::OutOfReach)
    }
}

impl From<Halted> for ArrayError {
    fn from(Halted(found): Halted) -> ArrayError {
        ArrayError::Halted(found.0.to_owned())
    }
}

impl From<PublishError> for ArrayError {
    fn from(error: PublishError) -> ArrayError {
        match error {
            PublishError::Deposed => ArrayError::Deposed,
            PublishError::Halted(halted) => halted.into(),
            PublishError::Salvage => ArrayError::Salvage,
        }
    }
}
