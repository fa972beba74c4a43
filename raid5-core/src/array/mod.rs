//! The array: a flat space of virtual blocks, striped with parity over the servers.
//!
//! Invariants:
//! - A transaction writes only where the committed root needs nothing, except through staging.
//! - A root is offered only after its blocks are flushed, and marks every server that lacks one.
//! - Nothing is written under an epoch until enough servers have promised it.
//!
//! Calls wait for as long as too few servers answer. [`Array::patiently`] bounds that wait.

mod address;
mod allocate;
mod capacity;
mod create;
mod durability;
mod fetch;
pub mod geometry;
mod health;
mod hold;
mod inspect;
mod join;
mod journal;
mod layout;
mod lease;
mod link;
mod membership;
mod occupancy;
mod onlooker;
mod pace;
mod planner;
mod quorum;
mod read;
mod rebuild;
mod refill;
mod reshape;
mod resize;
mod root;
mod scrub;
mod session;
mod space_map;
mod spare;
mod stale_slabs;
mod state;
mod stripe;
mod survey;
mod sweep;
mod table;
mod takeover;
mod txn;
mod zone_move;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub use address::{Extent, ServerId, VirtualBlock, ZoneId};
pub use capacity::Space;
pub use create::{CreateError, Plan, create};
pub use geometry::{Geometry, Level};
pub use health::{Health, Progress, Reshape, ServerHealth, ServerLoad, ServerState, VolumeState};
pub use hold::{Census, Hold};
pub use inspect::{Condition, Harm, Place, StripeMember, StripeReport};
pub use membership::AdminError;
pub use onlooker::{Directions, Onlooker};
pub use root::{Contact, FORMAT_VERSION, Root, RootError};
pub use scrub::{Scrub, ScrubReport};
pub use space_map::SpaceMap;
pub use survey::OpenError;
pub use sweep::LostStripes;
pub use table::Zone;
pub use takeover::Vigil;
pub use txn::Txn;

use crate::block::{Birth, Sealer};
use crate::protocol::Dialer;
use state::State;

/// A busy volume gets this many timeouts' worth of time, as long as it makes progress.
const MAX_TIMEOUTS: u32 = 10;
/// How often work that lacks servers tries again.
const RETRY: Duration = Duration::from_millis(100);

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

pub struct Array {
    sealer: Sealer,
    settings: Settings,
    state: Mutex<State>,
    changed: Notify,
    demand: Mutex<pace::Demand>,
    /// Held by the one transaction.
    writer: tokio::sync::Mutex<()>,
    /// Held while a root is on offer, so that one is settled before the next starts.
    publisher: tokio::sync::Mutex<()>,
    /// Held while an order to change the servers or the level is checked and given.
    orders: tokio::sync::Mutex<()>,
    maps: Cache<(ZoneId, Birth), Arc<SpaceMap>, UnitWeighter, FxBuildHasher>,
    stop: CancellationToken,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum ArrayError {
    #[error("block {0} is lost: {1}")]
    Lost(VirtualBlock, String),
    #[error("block {0} holds a malformed record")]
    Malformed(VirtualBlock),
    #[error(
        "this mount no longer holds the volume: another has taken it; unmount, and mount again"
    )]
    Deposed,
    #[error("the volume has no free space left")]
    Full,
    #[error("too few servers answered in time; see: raid5-admin status")]
    TimedOut,
}

/// The `index`th of the unrelated numbers that follow from `seed`.
fn derive(seed: u128, index: u128) -> u128 {
    crate::block::ChecksumKind::Xxh3.digest(&[seed.to_le_bytes(), index.to_le_bytes()].concat())
}

impl Array {
    /// What the layer above gave to the last commit.
    pub fn trees(&self) -> Bytes {
        self.state.lock().root.contents.trees.clone()
    }

    /// False while calls may have to wait for a server to return.
    pub fn is_available(&self) -> bool {
        self.state.lock().is_available()
    }

    pub fn space(&self) -> Space {
        self.state.lock().ledger.space()
    }

    /// Gives `work` up once it has waited the I/O timeout for servers that do not answer.
    pub async fn patiently<T>(&self, work: impl Future<Output = T>) -> Result<T, ArrayError> {
        let _waiting = self.note_waiting();
        let mut work = std::pin::pin!(work);
        for _ in 0..MAX_TIMEOUTS {
            let (start, before) = (tokio::time::Instant::now(), self.state.lock().blocks_moved());
            if let Ok(done) = tokio::time::timeout(self.settings.io_timeout, &mut work).await {
                return Ok(done);
            }
            let state = self.state.lock();
            // Servers that a crash left behind cannot catch up before the takeover is complete.
            let recovers = !state.open && state.links.iter().any(|link| link.progress > start);
            if !recovers && (!state.is_available() || state.blocks_moved() == before) {
                break;
            }
        }
        Err(ArrayError::TimedOut)
    }

    /// Runs `task` until it ends or the array is stopped.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task))
    }

    /// Waits until another mount has taken the volume, or the array is stopped.
    pub async fn deposed(&self) {
        let _ = self.wait_until(|_| None::<()>).await;
    }

    /// Waits until the volume has been unavailable for the I/O timeout.
    pub async fn outage(&self) -> ArrayError {
        let watch = async {
            loop {
                self.wait_until(|state| (!state.is_available()).then_some(())).await?;
                let back = self.wait_until(|state| state.is_available().then_some(()));
                let back = tokio::time::timeout(self.settings.io_timeout, back).await;
                back.map_err(|_| ArrayError::TimedOut)??;
            }
        };
        let Err::<std::convert::Infallible, _>(error) = watch.await;
        error
    }

    /// Ends every task and connection at once, as a crash would.
    pub fn stop(&self) {
        self.stop.cancel();
        self.update(State::depose);
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `ready` gives a value. It runs under the lock, after each change of state.
    async fn wait_until<T>(
        &self,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, ArrayError> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if state.deposed {
                    return Err(ArrayError::Deposed);
                }
                if let Some(value) = ready(&mut state) {
                    return Ok(value);
                }
            }
            changed.await;
        }
    }
}
