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
mod send;
mod sharing;
pub mod stream;
mod thinning;

pub use adopt::Received;
pub use changes::{Change, ChangeKind, Changes};
pub use error::BackupError;
pub use holds::{BackupState, Incoming, KnownSnapshot, Replica};
pub use receive::Receiver;
pub use send::{SendRequest, Sender, Sent};
pub use thinning::Retention;
