//! A mount's way into the volume, whoever leads.
//!
//! Invariants:
//! - A call outlasts any change of leader, and takes effect once.
//! - The mount remembers its locks, its open files and the changes that are not durable yet, and
//!   brings them to each new leader. If any are lost, later calls on those files fail.
//! - A change that the mount makes by itself, under a delegation, is one of those from the start. The
//!   leader gets it before any later change of this mount, and before any call that could miss it.

mod ahead;
mod calls;
mod closing;
mod delegation;
mod election;
mod join;
mod leases;
mod link;
mod prediction;
mod queue;
mod reading;
mod replay;
mod run;
mod sending;
mod streak;
mod streaming;
mod unstable;
mod working_ahead;
mod write_behind;
mod xattr_cache;

pub use calls::{Behaviour, ClientSettings, Durability, VolumeClient};
pub use election::JoinError;
pub use leases::{Leases, Lifetimes};
