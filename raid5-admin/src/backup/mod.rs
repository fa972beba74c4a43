//! The commands that copy snapshots to another volume.

mod peer;
mod receive;
mod replicate;
mod send;

pub use receive::{Receive, promote};
pub use replicate::Replicate;
pub use send::Send;
