//! The connections to the servers.

mod create;
mod detector;
mod disconnected;
mod fetch;
mod join;
mod journal;
mod lease;
mod link;
mod probe;
mod rounds;
pub(crate) mod session;
mod state;
mod survey;
mod write_batch;

pub use create::{CreateError, Plan, create_volume};
pub(crate) use disconnected::Absence;
pub(crate) use fetch::Patience;
pub(crate) use link::{BLOCKS_PER_PUT, Link};
pub(crate) use probe::{GRACE, PROBE_EVERY, Vigil, await_quorum};
pub(crate) use session::Session;
pub(crate) use state::State;
pub use survey::OpenError;
pub(crate) use survey::Survey;
pub(crate) use write_batch::Shipment;

use std::sync::Arc;
use std::time::Duration;

use crate::format::ServerId;
use crate::protocol::Dialer;

/// How often work that lacks servers tries again.
pub const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Settings {
    pub dialer: Arc<dyn Dialer>,
    /// Where to look for the servers, in any order.
    pub addresses: Vec<String>,
    pub io_timeout: Duration,
    /// A spare takes the place of a server that has been away for this long.
    pub spare_after: Duration,
    /// Servers that the operator says are gone for good.
    pub assume_lost: Vec<ServerId>,
    /// Random, and different for every mount.
    pub seed: u128,
}

/// The `index`th of the unrelated numbers that follow from `seed`.
pub fn derive(seed: u128, index: u128) -> u128 {
    crate::block::ChecksumKind::Xxh3.digest(&[seed.to_le_bytes(), index.to_le_bytes()].concat())
}
