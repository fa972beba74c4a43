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
    /// The inode has no extended attribute, which holds for as long as its attributes do.
    pub no_xattrs: bool,
}

/// Goes with a change, and with a call whose answer a kernel will cache.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Terms {
    /// The change is made only if the file still belongs to this user.
    pub owner: Option<u32>,
    /// The mount has room to keep the change until it is durable, so the answer need not wait for that.
    pub(crate) may_keep: bool,
}

impl Terms {
    pub fn of_owner(owner: Option<u32>) -> Terms {
        Terms { owner, may_keep: false }
    }
}
