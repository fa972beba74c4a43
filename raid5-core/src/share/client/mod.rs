//! A mount's way into the volume, whoever leads.
//!
//! Invariants:
//! - A call outlasts any change of leader, and takes effect once.
//! - The mount remembers its locks, its open files and the changes that are not durable yet, and
//!   brings them to each new leader. If any are lost, later calls on those files fail.

mod calls;
mod election;
mod join;
mod leases;
mod link;
mod replay;
mod unstable;
mod xattr_cache;

pub use calls::{ClientSettings, Durability, VolumeClient};
pub use leases::{Leases, Lifetimes};
