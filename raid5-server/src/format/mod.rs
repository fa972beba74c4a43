//! Every byte of a data directory: the names of its files, and what lies where in each.
//!
//! Invariants:
//! - Nothing here does I/O. The store reads and writes what these functions give and take.
//! - Golden bytes pin all of it. A change needs a new `STORE_VERSION`, and a migration.

pub mod journal;
pub mod ring;
pub mod slab;

/// The version of the directory's layout, kept with the identity.
pub const STORE_VERSION: u32 = 1;
