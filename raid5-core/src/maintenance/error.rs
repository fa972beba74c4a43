//! Why an operator's command is refused, or does not finish.

use crate::array::ArrayError;
use crate::format::{ServerId, VirtualBlock};
use crate::protocol::CallError;
use crate::servers::{Deposed, PublishError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    #[error("there is no server {0}; the servers are {1}")]
    NoSuchServer(ServerId, String),
    #[error("block {0} is not in use; find one with: raid5-admin locate PATH")]
    NoSuchBlock(VirtualBlock),
    #[error(
        "the volume cannot go on without server {0} now; wait for health in: raid5-admin status"
    )]
    Needed(ServerId),
    #[error("too few other servers are up to rebuild server {0}; see: raid5-admin status")]
    TooFewUp(ServerId),
    #[error(
        "cannot use {0:?}: {1}; start a server there on an empty directory, or name another address"
    )]
    Unusable(String, CallError),
    #[error(
        "{0:?} holds other data, which is never overwritten; start that server on an empty directory"
    )]
    NotBlank(String),
    #[error(
        "the new server is too small: server {0} holds {1} MiB; give it a larger --size or disk"
    )]
    TooSmall(ServerId, u64),
    #[error(
        "this damage could not be repaired, as parity is already in use here; add --force to do it anyway"
    )]
    BeyondRepair,
    /// Says why the servers or the level cannot change so, and what would allow it.
    #[error("{0}")]
    Refused(String),
    #[error("the change is not finished, and goes on by itself when it can: {0}")]
    Stalled(String),
    /// Names the server, its trouble and the remedy.
    #[error("{0}")]
    Absent(String),
    #[error(transparent)]
    Array(#[from] ArrayError),
}

impl From<Deposed> for AdminError {
    fn from(error: Deposed) -> AdminError {
        AdminError::Array(error.into())
    }
}

impl From<PublishError> for AdminError {
    fn from(error: PublishError) -> AdminError {
        AdminError::Array(error.into())
    }
}
