//! Keeps one server supplied with puts, flushes and roots, over one session after another.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::disconnected::Disconnected;
use super::error::PublishError;
use super::marks::Lack;
use super::outbox::Outbox;
use super::predecessor::PredecessorLink;
use super::session::{Counters, Session};
use super::state::ServerSetState;
use super::stock::Stock;
use crate::format::{Role, ServerId};
use crate::protocol::{CallError, DiskSpace, Machine, PeerInfo, Refusal};

const REDIAL: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

pub struct ServerLink {
    pub session: Result<Arc<Session>, Disconnected>,
    pub outbox: Outbox,
    /// When it last finished a put or a flush.
    pub progress: Instant,
    /// When the last request that is known to have renewed the lease was sent.
    pub renewed: Instant,
    pub silent_ticks: u32,
    /// It is left alone until then, unless the volume cannot go on without it.
    pub retry_at: Instant,
    backoff: Duration,
    /// It was slow to read, so until then reads use parity instead, if they can.
    pub avoided_until: Instant,
    /// It was slow to store a record of the journal, so until then it gets none.
    pub no_records_until: Instant,
    /// It is about to be replaced, and gets no more records.
    pub is_retiring: bool,
    /// The operator has said that it is gone, and it has not connected since.
    pub is_written_off: bool,
    /// It has just taken the place of a server that held no record which is still needed.
    pub lacks_no_record: bool,
    /// It is to read its whole journal, and mend what it cannot.
    pub is_journal_due: bool,
    /// A commit has gone on without it, and it has not made up for that yet.
    pub is_lagging: bool,
    /// Since when it has been refusing writes for lack of space, and when it last did.
    pub full: Option<(Instant, Instant)>,
    /// What it has told the operator.
    pub trouble: Option<String>,
    pub lack: Lack,
    pub stock: Stock,
    pub predecessor: Option<PredecessorLink>,
    pub has_joined: bool,
    pub outage_number: u64,
    pub disk_space: Option<DiskSpace>,
    /// What it said of itself when it last connected.
    pub peer: Option<PeerInfo>,
    pub machine: Option<Machine>,
    /// When it is next sought at the addresses of other disks.
    pub search_at: Instant,
    /// Until then it may lack a root for which nobody has waited.
    pub root_due: Instant,
    pub counters: Arc<Counters>,
}

/// Work that the layers above do for each connected server.
pub trait SessionWork: Send + Sync + 'static {
    /// Starts once the epoch is confirmed, and is dropped when the session ends. Returning ends
    /// the session.
    fn run(&self, id: ServerId, session: &Session) -> impl Future<Output = ()> + Send;
}

impl ServerLink {
    pub fn new(disconnected: Disconnected) -> ServerLink {
        ServerLink {
            session: Err(disconnected),
            outbox: Outbox::default(),
            progress: Instant::now(),
            renewed: Instant::now(),
            silent_ticks: 0,
            retry_at: Instant::now(),
            backoff: Duration::ZERO,
            avoided_until: Instant::now(),
            no_records_until: Instant::now(),
            is_retiring: false,
            is_written_off: false,
            lacks_no_record: false,
            is_journal_due: false,
            is_lagging: false,
            full: None,
            trouble: None,
            lack: Lack::default(),
            stock: Stock::Checked,
            predecessor: None,
            has_joined: false,
            outage_number: 0,
            disk_space: None,
            peer: None,
            machine: None,
            search_at: Instant::now(),
            root_due: Instant::now(),
            counters: Arc::default(),
        }
    }

    /// Leaves the server alone for `first`, and for longer each time it soon fails again.
    pub fn back_off(&mut self, first: Duration) {
        let relapsed = self.retry_at.elapsed() < MAX_BACKOFF;
        self.backoff = if relapsed { (self.backoff * 3).clamp(first, MAX_BACKOFF) } else { first };
        self.retry_at = Instant::now() + self.backoff;
    }
}

impl ServerSet {
    /// Keeps the server connected from now on, until it is removed.
    pub(crate) fn connect(self: &Arc<Self>, id: ServerId, work: &Arc<impl SessionWork>) {
        let (servers, work) = (self.clone(), work.clone());
        self.spawn(async move { servers.run_link(id, &*work).await });
    }

    async fn run_link(
        self: &Arc<Self>,
        id: ServerId,
        work: &impl SessionWork,
    ) -> Result<(), PublishError> {
        loop {
            let role = |state: &mut ServerSetState| {
                (!state.member(id).offline).then(|| state.member(id).role)
            };
            if self.wait_until(role).await? == Role::Removed {
                return Ok(());
            }
            self.watch_predecessor(id);
            let due = {
                let state = self.lock();
                // A newcomer gets its vote only through a commit, which may need this server.
                let is_needed = !state.parity_covers(&[])
                    || !state.proposed.is_committed_by(|id| state.votes(id));
                state.link(id).retry_at <= Instant::now() || is_needed
            };
            if due && let Some(session) = self.join(id).await? {
                self.watch_predecessor(id);
                self.serve(id, &session, work).await;
            }
            sleep(REDIAL).await;
        }
    }

    async fn serve(&self, id: ServerId, session: &Session, work: &impl SessionWork) {
        let confirmed = async {
            self.wait_until(|state| state.confirmed.then_some(())).await.ok()?;
            self.take_stock(id, session).await?;
            tokio::select! {
                biased;
                _ = self.send_roots(id, session) => None::<()>,
                _ = async {
                    self.await_stock_check(id).await;
                    self.send_puts(id, session).await
                } => None,
                () = work.run(id, session) => None,
            }
        };
        tokio::select! {
            biased;
            _ = session.failure() => {}
            _ = confirmed => {}
            _ = self.send_pings(id, session) => {}
            _ = self.ask_for_trouble(id, session) => {}
            _ = self.watch_silence(id, session) => {}
            _ = self.save_recovery(id) => {}
            _ = self.admit(id, session) => {}
            _ = self.care_for_journal(id, session) => {}
        }
        let error = session.fail(CallError::wrong_reply());
        self.update(|state| {
            if state.session(id).is_some_and(|now| std::ptr::eq(&**now, session)) {
                if matches!(error, CallError::Refused(Refusal::Disk(_))) {
                    state.link_mut(id).back_off(Duration::from_secs(1));
                }
                let taken = error == CallError::Refused(Refusal::NotAttached);
                state.disconnect(
                    id,
                    if taken {
                        Disconnected::Taken
                    } else {
                        Disconnected::Unreachable(error.to_string())
                    },
                );
            }
        });
    }
}
