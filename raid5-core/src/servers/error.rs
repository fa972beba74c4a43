//! The two ways in which a wait for the servers fails.

/// Another mount has taken the volume, or this one has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deposed;

/// Too few servers answered for the I/O timeout. Nothing is known to be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedOut;
