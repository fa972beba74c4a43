//! The work that keeps the array whole: rebuilds, scrubs, spares, moves, and the operator's commands.
//!
//! Invariants:
//! - All of it runs beside commits, and takes turns with applications.
//! - What must outlast a crash is in the root, so a new mount goes on where the last one stopped.
//! - Damage is believed only after a second look, with commits paused.
//! - Each worker keeps its own state under a lock of its own, and takes no other lock while it holds
//!   that one.

mod add;
mod change_key;
mod error;
mod health;
mod inspect;
mod inventory;
mod lost_stripes;
mod new_losses;
mod protect;
mod rebuild;
mod records;
mod replace;
mod report;
mod reseal;
mod reshape;
mod resize;
mod scrub;
mod slab_gc;
mod spare;
mod survival;
mod sweep;
mod throttle;
mod trim;
mod witness;
mod zone_move;

pub(crate) use error::AdminError;
pub use lost_stripes::LostStripes;
pub use report::{
    Condition, Corruption, Health, MetadataParity, Progress, ServerHealth, ServerLoad, ServerState,
    StripeMember, StripeReport, VolumeState,
};
pub use scrub::Scrub;
pub(crate) use survival::Standing;
pub use survival::Survives;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::array::{Array, OpenError, ReadFirst};
use crate::format::ServerId;
use crate::servers::{ArraySettings, OpenOptions, ServerSetState, Session, SessionWork};
use inventory::check_stock;
use new_losses::NewLosses;
use rebuild::Rebuilder;
use reshape::Reshaper;
use slab_gc::SlabCollector;

/// How long a mount waits to learn whether its servers have their data, before it serves all the same.
const STOCK_WAIT: Duration = Duration::from_secs(1);

pub struct Maintenance {
    array: Arc<Array>,
    rebuilder: Rebuilder,
    reshaper: Reshaper,
    slabs: Arc<SlabCollector>,
    /// Held while a request to change the servers or the level is checked and made.
    requests: tokio::sync::Mutex<()>,
    /// Wakes the task that writes a root for new records.
    unsaved: Notify,
    losses: Arc<NewLosses>,
    spare_after: Mutex<Duration>,
}

impl Maintenance {
    /// Takes the volume that the servers hold, and starts to look after it.
    pub async fn open(settings: ArraySettings) -> Result<Arc<Maintenance>, OpenError> {
        let options =
            OpenOptions { on_leader: &|_| {}, hold_off: Duration::ZERO, is_urgent: false };
        Maintenance::open_when_free(settings, options, |_| Box::pin(async {})).await
    }

    /// Like `open`, for a volume that another mount may hold. Its tasks end with the array.
    pub(crate) async fn open_when_free(
        settings: ArraySettings,
        options: OpenOptions<'_>,
        read_first: ReadFirst,
    ) -> Result<Arc<Maintenance>, OpenError> {
        let maintenance = Array::open(settings, options, read_first, Maintenance::new).await?;
        let (array, this) = (&maintenance.array, maintenance.clone());
        let unless_cancelled = array.stop_unless_kept();
        array.spawn(async move { this.reshaper.run().await });
        array.spawn(maintenance.clone().heal_onto_spares());
        array.spawn(maintenance.clone().make_way_for_metadata());
        let are_checked = |state: &mut ServerSetState| {
            state.proposed().ids().all(|id| !state.is_stock_unchecked(id)).then_some(())
        };
        let _ = timeout(STOCK_WAIT, array.servers().wait_until(are_checked)).await;
        let ids = Vec::from_iter(array.servers().lock().proposed().ids());
        futures::future::join_all(ids.into_iter().map(|id| array.servers().await_stock_check(id)))
            .await;
        unless_cancelled.keep();
        Ok(maintenance)
    }

    /// It starts no task, and so by itself only reports.
    pub(crate) fn new(array: Arc<Array>) -> Arc<Maintenance> {
        let slabs = Arc::new(SlabCollector::new(array.clone()));
        let losses = Arc::new(NewLosses::new(array.clone()));
        Arc::new(Maintenance {
            rebuilder: Rebuilder::new(array.clone(), Arc::clone(&losses)),
            reshaper: Reshaper::new(array.clone(), slabs.clone(), Arc::clone(&losses)),
            slabs,
            requests: Default::default(),
            unsaved: Notify::new(),
            losses,
            spare_after: Mutex::new(array.servers().settings().spare_after),
            array,
        })
    }

    pub fn array(&self) -> &Arc<Array> {
        &self.array
    }

    pub(crate) fn new_losses(&self) -> &NewLosses {
        &self.losses
    }

    /// Whether stripes have been found lost that the records may not show yet.
    pub fn has_unrecorded_losses(&self) -> bool {
        self.losses.any()
    }

    /// For when nothing is lost, so that replaced servers which are away have nothing to give.
    pub fn forget_absent_predecessors(&self) {
        let servers = self.array.servers();
        if servers.lock().forget_absent_predecessors() {
            servers.notify();
        }
    }

    /// Commits the members as they are now, within the I/O timeout.
    async fn commit_members(&self) -> Result<(), AdminError> {
        Ok(self.array.with_io_timeout(self.array.servers().publish_members()).await??)
    }
}

impl SessionWork for Maintenance {
    async fn run(&self, id: ServerId, session: &Session) {
        let keep_whole = async {
            check_stock(&self.array, id, session).await?;
            self.rebuilder.keep_current(id, session).await
        };
        tokio::select! {
            biased;
            _ = keep_whole => {}
            _ = self.slabs.drop_stale_slabs(id, session) => {}
        }
    }
}
