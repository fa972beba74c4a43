//! The servers of one volume, as the mount that leads sees them: connections, promises and roots.
//!
//! It moves blocks and knows nothing of what they hold, or of which are in use.
//!
//! Invariants:
//! - Nothing is written under an epoch until enough servers have promised it.
//! - A put stays queued until a flush on the same connection has covered it, or until it is among
//!   its server's gaps. A server that lacks a put when a flush ends is marked as behind in that instant.
//! - One root is on offer at a time, and it is the committed one only once a quorum holds it.
//! - A root is checked before it is offered. Once any check has failed, no root has new contents.
//! - A commit goes on without a slow server only while parity covers it.
//!
//! Calls wait for as long as too few servers answer. [`ServerSet::with_io_timeout`] bounds that wait.

mod chores;
mod create;
mod detector;
mod disconnected;
mod error;
mod fetch;
mod inquiry;
mod join;
mod journal;
mod journal_care;
mod lease;
mod link;
mod marks;
mod outbox;
mod predecessor;
mod probe;
mod proposals;
mod request_size;
mod rounds;
mod salvage;
mod sender;
pub(crate) mod session;
mod state;
mod stock;
mod survey;
mod suspend;
mod tolerance;
mod write_batch;
mod written_off;

pub(crate) use chores::{Chore, Ticket};
pub use create::{CreateError, Created, Shape, VolumePlan, create_volume};
pub(crate) use disconnected::{Disconnected, Remedy};
pub(crate) use error::{Deposed, Halted, PublishError, TimedOut};
pub(crate) use fetch::ReadPolicy;
pub(crate) use inquiry::{Inquiry, Sighting, inquire};
pub(crate) use link::SessionWork;
pub(crate) use marks::Stretch;
pub(crate) use outbox::BLOCKS_PER_PUT;
pub(crate) use predecessor::Attendance;
pub(crate) use probe::{OpenOptions, PROBE_EVERY, await_quorum};
pub(crate) use session::Session;
pub(crate) use state::{Revision, ServerSetState};
pub(crate) use stock::Inventory;
pub use survey::SurveyError;
pub(crate) use write_batch::WriteBatch;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::block::{Checksummer, Epoch};
use crate::encryption::VolumeKey;
use crate::format::ServerId;
use crate::memory::MemoryBudget;
use crate::protocol::{Claimant, Dialer, Promise};
use crate::sync::Watched;
use survey::Survey;
pub(crate) use suspend::SuspendWatch;

/// A busy volume gets this many timeouts' worth of time, as long as it makes progress.
const MAX_TIMEOUTS: u32 = 40;

/// How often work that lacks servers tries again.
pub const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct ArraySettings {
    pub dialer: Arc<dyn Dialer>,
    /// Where to look for the servers, in any order.
    pub addresses: Vec<String>,
    pub io_timeout: Duration,
    pub memory: MemoryBudget,
    /// A spare takes the place of a server that has been away for this long.
    pub spare_after: Duration,
    /// Servers that the operator says are gone for good.
    pub assume_lost: Vec<ServerId>,
    /// Random, and different for every mount.
    pub seed: u128,
    /// With one, only the volume that it belongs to is opened.
    pub key: Option<VolumeKey>,
    /// A volume that is not encrypted is refused.
    pub requires_encryption: bool,
}

pub struct ServerSet {
    checksummer: Checksummer,
    settings: ArraySettings,
    state: Watched<ServerSetState>,
    /// Held while a root is on offer, so that one is settled before the next starts.
    publisher: tokio::sync::Mutex<()>,
    suspends: Mutex<SuspendWatch>,
    stop: CancellationToken,
}

/// The `index`th of the unrelated numbers that follow from `seed`.
pub fn derive(seed: u128, index: u128) -> u128 {
    crate::block::ChecksumKind::Xxh3.digest(&[seed.to_le_bytes(), index.to_le_bytes()].concat())
}

impl ServerSet {
    /// For one `attempt` to take the volume that the survey found. No server is connected yet.
    pub(crate) fn new(settings: &ArraySettings, survey: Survey, attempt: u128) -> ServerSet {
        let claimant = Claimant(derive(settings.seed, attempt) as u64);
        let promise = Promise { epoch: Epoch(survey.epoch.0.saturating_add(1)), claimant };
        let mut state = ServerSetState::new(survey, promise);
        let lost = state.proposed.ids().filter(|id| settings.assume_lost.contains(id));
        lost.for_each(|id| state.write_off(id));
        ServerSet {
            checksummer: state.proposed.checksummer,
            settings: settings.clone(),
            state: Watched::new(state),
            publisher: Default::default(),
            suspends: Mutex::default(),
            stop: Default::default(),
        }
    }

    pub(crate) fn checksummer(&self) -> &Checksummer {
        &self.checksummer
    }

    pub(crate) fn settings(&self) -> &ArraySettings {
        &self.settings
    }

    /// Gives `work` up once it has waited the I/O timeout for servers that do not answer.
    pub(crate) async fn with_io_timeout<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, TimedOut> {
        let mut work = std::pin::pin!(work);
        for _ in 0..MAX_TIMEOUTS {
            let (start, before) = (Instant::now(), self.lock().blocks_moved());
            if let Ok(done) = timeout(self.settings.io_timeout, &mut work).await {
                return Ok(done);
            }
            let state = self.lock();
            // Servers that a crash left behind cannot catch up before the takeover is complete.
            let recovers = !state.is_open() && state.links.iter().any(|link| link.progress > start);
            if !recovers && (!state.is_available() || state.blocks_moved() == before) {
                break;
            }
        }
        Err(self.lock().timed_out())
    }

    /// Runs `task` until it ends or the set is stopped.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task))
    }

    /// Waits until another mount has taken the volume, or the set is stopped.
    pub(crate) async fn deposed(&self) {
        let _ = self.wait_until(|_| None::<()>).await;
    }

    pub(crate) async fn until_available(&self) -> Result<(), Deposed> {
        self.wait_until(|state| state.is_available().then_some(())).await
    }

    /// Waits until the volume has been unavailable for the I/O timeout.
    pub(crate) async fn outage(&self) -> Result<TimedOut, Deposed> {
        loop {
            self.wait_until(|state| (!state.is_available()).then_some(())).await?;
            match timeout(self.settings.io_timeout, self.until_available()).await {
                Ok(back) => back?,
                Err(_) => return Ok(self.lock().timed_out()),
            }
        }
    }

    /// Ends every task and connection at once, as a crash would.
    pub(crate) fn stop(&self) {
        self.stop.cancel();
        self.update(ServerSetState::depose);
    }

    /// A change made through this wakes nobody until [`ServerSet::notify`].
    pub(crate) fn lock(&self) -> MutexGuard<'_, ServerSetState> {
        self.state.lock()
    }

    /// Like `lock`, unless the volume is no longer this mount's.
    pub(crate) fn lock_unless_deposed(&self) -> Result<MutexGuard<'_, ServerSetState>, Deposed> {
        Some(self.lock()).filter(|state| !state.is_deposed()).ok_or(Deposed)
    }

    pub(crate) fn notify(&self) {
        self.state.notify();
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut ServerSetState) -> T) -> T {
        self.state.update(change)
    }

    /// Waits until `ready` gives a value. It runs under the lock, after each change of state.
    pub(crate) async fn wait_until<T>(
        &self,
        mut ready: impl FnMut(&mut ServerSetState) -> Option<T>,
    ) -> Result<T, Deposed> {
        let outcome = |state: &mut ServerSetState| {
            if state.is_deposed() { Some(Err(Deposed)) } else { ready(state).map(Ok) }
        };
        self.state.wait_until(outcome).await
    }
}
