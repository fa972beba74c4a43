//! Takes a volume: finds its newest root, gathers promises of a new epoch, and recovers.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use super::Array;
use super::error::{ArrayError, OpenError};
use crate::format::Role;
use crate::safety::Rule;
use crate::servers::{
    ArraySettings, OpenOptions, PROBE_EVERY, ServerSet, ServerSetState, SessionWork, SurveyError,
    await_quorum, derive,
};

/// At least. A disk that has to spin up takes longer.
const PROMISE_WAIT: Duration = Duration::from_secs(5);

/// How long the last root may take.
const CLOSE_WAIT: Duration = Duration::from_secs(3);

/// Reads what the layer above cannot mount without, and so waits if that is out of reach.
pub type ReadFirst = fn(Arc<Array>) -> BoxFuture<'static, ()>;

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
    pub(crate) fn stop_unless_kept(self: &Arc<Self>) -> StopGuard {
        StopGuard(Some(self.clone()))
    }

    /// Takes the volume once it is free. It is the caller's until [`Array::stop`].
    ///
    /// Each attempt has an array of its own. `attach` makes the work that is done for each of its
    /// servers, and that of the attempt which succeeds is returned.
    pub(crate) async fn open<Work: SessionWork>(
        settings: ArraySettings,
        options: OpenOptions<'_>,
        read_first: ReadFirst,
        attach: impl Fn(Arc<Array>) -> Arc<Work>,
    ) -> Result<Arc<Work>, OpenError> {
        let deadline = Instant::now() + settings.io_timeout;
        let mut attempt = 0;
        loop {
            attempt += 1;
            let survey = await_quorum(&settings, options, deadline).await?;
            let array = Arc::new(Array::new(ServerSet::new(&settings, survey, attempt)));
            let (unopened, work) = (array.stop_unless_kept(), attach(array.clone()));
            match array.take_over(&work, read_first).await {
                Ok(()) => {
                    unopened.keep();
                    return Ok(work);
                }
                // A rival or a newer root turned up, or servers went away again.
                Err(error)
                    if (error == ArrayError::Deposed || error.is_timeout())
                        && Instant::now() < deadline => {}
                Err(ArrayError::Deposed) => return Err(SurveyError::InUse.into()),
                Err(error) => return Err(error.into()),
            }
            drop(unopened);
            // Rivals that gave up together must not try again together.
            sleep(PROBE_EVERY.mul_f64(f64::from(derive(!settings.seed, attempt) as u8) / 256.0))
                .await;
        }
    }

    async fn take_over(
        self: &Arc<Self>,
        work: &Arc<impl SessionWork>,
        read_first: ReadFirst,
    ) -> Result<(), ArrayError> {
        // Holds rebuilds off until the table is loaded and staging is recovered.
        let _paused = self.pause_commits().await;
        let (servers, ids) = (&self.servers, self.servers.lock().proposed().voters());
        ids.clone().for_each(|id| servers.connect(id, work));
        timeout(PROMISE_WAIT.max(servers.settings().io_timeout / 2), servers.await_promises())
            .await
            .map_err(|_| ArrayError::TimedOut)??;

        // Before any root is written, as a server's older one may be all that a salvage can use.
        self.with_io_timeout(self.load_table()).await??;
        if servers.lock().timed_out().needed.is_some() {
            self.with_io_timeout(read_first(self.clone())).await?;
        }
        // Otherwise a newer root on an absent server could return, over reused blocks.
        if Rule::CommitFoundRoot.holds() {
            self.with_io_timeout(servers.publish_members()).await??;
        }
        self.with_io_timeout(self.recover_staging()).await??;
        servers.update(ServerSetState::set_open);
        // The survey does not wait for these. An uncommitted root on one would have passed for a rival's.
        let idle = servers.lock().proposed().in_roles(&[Role::Joining, Role::Spare, Role::Witness]);
        idle.filter(|id| ids.clone().all(|voter| voter != *id))
            .for_each(|id| servers.connect(id, work));
        Ok(())
    }

    /// Starts this mount's journal, and so closes any other. The next commit is that of `first`.
    pub async fn start_journal(&self, first: u64) -> Result<(), ArrayError> {
        let _paused = self.pause_commits().await;
        let contents = self.servers.update(|servers| servers.start_journal(first));
        Ok(self.servers.publish(Some(contents), |_| {}).await?)
    }

    /// Stops, after a last root that ends the journal, all of which must have been committed.
    /// That root also records who holds the last commit, so that a rollback of a server shows.
    pub async fn close(&self) {
        let last_root = async {
            let _paused = self.pause_commits().await;
            let contents = self.servers.lock().end_journal();
            self.servers.publish(Some(contents), |_| {}).await
        };
        let _ = timeout(CLOSE_WAIT, last_root).await;
        self.stop();
    }
}
