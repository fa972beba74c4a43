//! Copies of snapshots on other volumes: the stream, both its ends, and what the next copy needs.
//!
//! Invariants:
//! - A stream goes into a snapshot that nothing shows. One commit makes it visible, once it is whole and has been
//!   found consistent.
//! - That snapshot starts as a snapshot, and never as the live tree. So nothing that happens to the live tree can
//!   make a copy differ from its source.
//! - Two snapshots with one identity have the same files, but for the gaps that each lists.

mod adopt;
mod changes;
mod consistency;
mod error;
mod holds;
mod plan;
mod reading;
mod receive;
mod reports;
mod send;
mod sharing;
pub mod stream;
mod thinning;

pub use error::BackupError;
pub use receive::Receiver;
pub use reports::{
    BackupState, Change, ChangeKind, Changes, Incoming, KnownSnapshot, Received, Replica,
    Retention, SendRequest, Sent,
};
pub use send::Sender;
