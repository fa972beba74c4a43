//! Who makes a change, as the superblock records it.

use serde::{Deserialize, Serialize};

/// Drawn at random by each mount, below 2⁶³.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MountId(pub u64);

/// Names one call of a mount. A slot serves one call at a time, and keeps the last receipt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serial {
    pub slot: u8,
    pub number: u64,
}

/// A mount's sessions are numbered, and each join starts one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Enrolment {
    pub is_present: bool,
    pub leads: bool,
    /// Its receipts are complete from this session on.
    pub since: u64,
    /// It has been present without a break from this session on.
    pub tenure: u64,
    /// Orders the enrolments by when they last changed.
    pub rank: u64,
}
