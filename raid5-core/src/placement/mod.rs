//! Where zones go, and how much the volume can hold.
//!
//! Invariants:
//! - Nothing here does I/O. Each answer follows from the root, the zone table and the disks' sizes.
//! - Each server keeps room for one more zone, so that a full volume can still move its zones.
//! - In a volume that survives a machine, no zone is placed with over `m` servers of one machine.

mod capacity;
mod columns;
mod occupancy;
mod planner;

pub(crate) use capacity::{Space, SpaceAccount, disk_rows, journal_blocks, rows_in, staging_rows};
pub(crate) use occupancy::used_bytes;
pub(crate) use planner::{Aim, DryRun, Packing, Planner, pack};
