//! How long the parts of an answer stay true.

use std::time::Duration;

use tokio::time::Instant;

use crate::share::leader::CACHE_TIME;
use crate::share::wire::Grant;

pub enum Leases {
    /// The mount is alone. One that joins changes nothing until the cache time is over.
    Exclusive,
    /// There is a grant for each inode of the answer, or none at all.
    Granted { until: Instant, grants: Vec<Grant> },
}

/// How long an inode's name and its attributes may be cached, from now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lifetimes {
    pub name: Duration,
    pub attributes: Duration,
}

impl Lifetimes {
    pub const fn both(time: Duration) -> Lifetimes {
        Lifetimes { name: time, attributes: time }
    }
}

impl Leases {
    /// Of the answer's inode at `index`.
    pub fn lifetimes(&self, index: usize) -> Lifetimes {
        let Leases::Granted { until, grants } = self else { return Lifetimes::both(CACHE_TIME) };
        let (grant, left) =
            (grants.get(index).copied().unwrap_or_default(), *until - Instant::now());
        let time = |is_granted| if is_granted { left } else { Duration::ZERO };
        Lifetimes { name: time(grant.name), attributes: time(grant.attributes) }
    }
}
