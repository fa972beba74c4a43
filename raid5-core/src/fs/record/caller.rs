//! Who makes a change, as the superblock records it.

use serde::{Deserialize, Serialize};

/// One of several programs that share the filesystem. It is below 2⁶³.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallerId(pub u64);

/// Names one call of a caller. A slot serves one call at a time, and keeps the last receipt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallId {
    pub slot: u8,
    pub number: u64,
}
