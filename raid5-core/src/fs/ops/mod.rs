//! The calls that applications make, each written as one or more operations of the engine.
//!
//! Invariants:
//! - An operation never waits. If it lacks a node or a block, the engine runs it again.
//! - A call that could touch any number of blocks does so in steps of bounded size.
//! - Permissions are the caller's to check. The kernel does so for a mount.

mod attributes;
mod copy;
mod create;
mod delegation;
mod directory;
mod placed;
mod read;
mod read_ahead;
mod remains;
mod rename;
mod snapshot_directory;
mod sparse;
mod write;
mod xattr;

pub use create::NewInode;
pub(crate) use delegation::Names;
pub(crate) use placed::PlacedData;
