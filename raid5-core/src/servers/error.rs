//! The ways in which a wait for the servers, or a commit, fails.

use crate::format::{Inconsistency, ServerId};

/// Another mount has taken the volume, or this one has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deposed;

/// The volume did not go on for the I/O timeout. Nothing is known to be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedOut {
    /// A server that is away, if parity would cover for it but for others that are behind.
    pub needed: Option<ServerId>,
}

/// A check has failed, so this mount commits no more changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Halted(pub Inconsistency);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PublishError {
    Deposed,
    Halted(Halted),
    Salvage,
}

impl From<Deposed> for PublishError {
    fn from(Deposed: Deposed) -> PublishError {
        PublishError::Deposed
    }
}
