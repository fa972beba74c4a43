//! What a mount may cache of an answer, and on which terms it asks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long a lease on a name or on attributes lasts, from the moment that its call was sent.
pub const LEASE_TIME: Duration = Duration::from_millis(250);

/// The leases on one inode of an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// On the name by which the call reached it.
    pub name: bool,
    pub attributes: bool,
}

/// Goes with a call whose answer a kernel will cache, or whose permissions a kernel has checked.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Terms {
    /// The change is made only if the file still belongs to this user.
    pub owner: Option<u32>,
}
