//! Takes a volume: finds its newest root, gathers promises of a new epoch, and recovers.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rustc_hash::FxBuildHasher;
use tokio::time::{Instant, sleep, timeout};

use super::Array;
use super::error::ArrayError;
use crate::block::Epoch;
use crate::format::{Member, Role, ServerId};
use crate::protocol::{Claimant, Promise};
use crate::safety::Rule;
use crate::servers::{
    Absence, GRACE, Link, OpenError, PROBE_EVERY, Settings, State, Survey, Vigil, await_quorum,
    derive,
};

const PROMISE_WAIT: Duration = Duration::from_secs(5);
const CACHED_MAPS: usize = 512;

impl State {
    /// Whether a rival holds a server without which too few can promise. Two mounts that split the
    /// servers between them would otherwise each wait for the other.
    fn is_outbid(&self) -> bool {
        let absence = |id| self.link(id).session.as_ref().err();
        let may_promise =
            |id| matches!(absence(id), None | Some(Absence::Dialing | Absence::Promised(_)));
        self.root.ids().any(|id| absence(id) == Some(&Absence::Taken))
            && !self.root.is_taken_by(may_promise)
    }
}

/// Stops an array that was never handed over.
pub struct StopGuard(Option<Arc<Array>>);

impl StopGuard {
    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for StopGuard {
    fn drop(&mut self) {
        self.0.iter().for_each(|array| array.stop());
    }
}

impl Array {
    pub fn stop_unless_kept(self: &Arc<Self>) -> StopGuard {
        StopGuard(Some(self.clone()))
    }

    /// Takes the volume that the servers hold. It is the caller's until [`Array::stop`].
    pub async fn open(settings: Settings) -> Result<Arc<Array>, OpenError> {
        let vigil = Vigil { led: &|_| {}, hold_off: Duration::ZERO, is_urgent: false };
        Array::open_when_free(settings, vigil).await
    }

    pub async fn open_when_free(
        settings: Settings,
        vigil: Vigil<'_>,
    ) -> Result<Arc<Array>, OpenError> {
        let deadline = Instant::now() + settings.io_timeout;
        let mut attempt = 0;
        loop {
            attempt += 1;
            let array =
                Array::new(&settings, await_quorum(&settings, vigil, deadline).await?, attempt);
            let unopened = array.stop_unless_kept();
            match array.take_over().await {
                Ok(()) => {
                    unopened.keep();
                    return Ok(array);
                }
                // A rival or a newer root turned up, or servers went away again.
                Err(ArrayError::Deposed | ArrayError::TimedOut) if Instant::now() < deadline => {}
                Err(ArrayError::Deposed) => return Err(OpenError::InUse),
                Err(error) => return Err(error.into()),
            }
            drop(unopened);
            // Rivals that gave up together must not try again together.
            sleep(PROBE_EVERY.mul_f64(f64::from(derive(!settings.seed, attempt) as u8) / 256.0))
                .await;
        }
    }

    fn new(
        settings: &Settings,
        Survey { mut root, present, epoch }: Survey,
        attempt: u128,
    ) -> Arc<Array> {
        root.contact = None;
        let claimant = Claimant(derive(settings.seed, attempt) as u64);
        let promise = Promise { epoch: Epoch(epoch.0.saturating_add(1)), claimant };
        let link = |(id, member): (_, &Member)| {
            Link::new(match present.contains(&id) {
                _ if member.offline => Absence::Offline,
                true => Absence::Dialing,
                false => Absence::Missing,
            })
        };
        let links = (0..).map(ServerId).zip(&root.members).map(link).collect();
        let lifecycle = DefaultLifecycle::default();
        Arc::new(Array {
            sealer: root.sealer,
            settings: settings.clone(),
            state: Mutex::new(State::new(root, promise, links)),
            changed: Default::default(),
            demand: Default::default(),
            writer: Default::default(),
            publisher: Default::default(),
            orders: Default::default(),
            maps: Cache::with(
                CACHED_MAPS,
                CACHED_MAPS as u64,
                UnitWeighter,
                FxBuildHasher,
                lifecycle,
            ),
            stop: Default::default(),
        })
    }

    async fn take_over(self: &Arc<Self>) -> Result<(), ArrayError> {
        // Holds rebuilds off until the table is loaded and staging is recovered.
        let _only_writer = self.writer.lock().await;
        let connect = |id| drop(self.spawn(self.clone().run_link(id)));
        let ids = self.state.lock().root.ids();
        ids.for_each(connect);
        let decided = self.wait_until(|state| match state.confirmed {
            true => Some(Ok(())),
            false => state.is_outbid().then_some(Err(ArrayError::Deposed)),
        });
        timeout(PROMISE_WAIT, decided).await.map_err(|_| ArrayError::TimedOut)???;

        // Otherwise a newer root on an absent server could return, over reused blocks.
        if Rule::CommitFoundRoot.holds() {
            self.patiently(self.publish_members()).await??;
        }
        self.patiently(self.load_table()).await??;
        self.patiently(self.recover_staging()).await??;
        self.update(|state| state.open = true);
        // The survey does not wait for these. An uncommitted root on one would have passed for a rival's.
        let idle = self.state.lock().root.in_roles(&[Role::Joining, Role::Spare]);
        idle.for_each(connect);
        self.spawn(self.clone().reshape_for_ever());
        self.spawn(self.clone().heal_onto_spares());
        Ok(())
    }

    /// Stops, after a last root that ends the journal, all of which must have been committed.
    /// That root also records who holds the last commit, so that a rollback of a server shows.
    pub async fn close(&self) {
        let _ = timeout(GRACE, self.end_journal()).await;
        self.stop();
    }
}
