//! Work on the filesystem as a whole: snapshots and their schedule, the trash, quotas, and checks.
//!
//! Invariants:
//! - This work runs beside applications, in operations of bounded size.
//! - Work of many steps on the live tree stops if a rollback replaces that tree.

mod check;
mod chores;
mod compact;
mod drop_lost;
mod losses;
mod lost_files;
mod quotas;
mod schedule;
mod snapshots;
mod space_use;
mod trash_paths;
mod trash_space;
mod undelete;

pub use drop_lost::{Amputated, DropError};
pub use losses::LossTracker;
pub use snapshots::MAX_SNAPSHOTS;
pub use undelete::Restored;
