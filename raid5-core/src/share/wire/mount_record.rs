//! What the superblock holds of each mount that shares the volume.

use serde::{Deserialize, Serialize};

/// A mount's sessions are numbered, and each join starts one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MountRecord {
    pub is_present: bool,
    pub leads: bool,
    /// Its receipts are complete from this session on.
    pub since: u64,
    /// It has been present without a break from this session on.
    pub tenure: u64,
    /// Orders the records by when they last changed.
    pub rank: u64,
}
