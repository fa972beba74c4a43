//! Keeps one server supplied with puts, flushes and roots, over one session after another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::detector::SILENT_TICKS;
use super::disconnected::Disconnected;
use super::error::PublishError;
use super::outbox::Outbox;
use super::session::{Counters, Session};
use super::state::ServerSetState;
use crate::format::{Role, ServerId};
use crate::protocol::{CallError, DiskSpace, PeerInfo, Refusal, Reply, Request};
use crate::safety::Rule;

const PUTS_IN_FLIGHT: usize = 4;
const REDIAL: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

pub struct ServerLink {
    pub session: Result<Arc<Session>, Disconnected>,
    pub outbox: Outbox,
    /// When it last finished a put, a flush or a root.
    pub progress: Instant,
    /// When the last request that is known to have renewed the lease was sent.
    pub renewed: Instant,
    pub silent_ticks: u32,
    /// It is left alone until then, unless the volume cannot go on without it.
    pub retry_at: Instant,
    backoff: Duration,
    /// It was slow to read, so until then reads use parity instead, if they can.
    pub avoided_until: Instant,
    pub has_joined: bool,
    pub outage_number: u64,
    pub disk_space: Option<DiskSpace>,
    /// What it said of itself when it last connected.
    pub peer: Option<PeerInfo>,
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
            has_joined: false,
            outage_number: 0,
            disk_space: None,
            peer: None,
            counters: Arc::default(),
        }
    }

    pub fn answers_pings(&self) -> bool {
        self.silent_ticks < SILENT_TICKS / 2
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

    async fn run_link(&self, id: ServerId, work: &impl SessionWork) -> Result<(), PublishError> {
        loop {
            let role = |state: &mut ServerSetState| {
                (!state.member(id).offline).then(|| state.member(id).role)
            };
            if self.wait_until(role).await? == Role::Removed {
                return Ok(());
            }
            let due = {
                let state = self.lock();
                state.link(id).retry_at <= Instant::now() || !state.parity_covers(&[])
            };
            if due && let Some(session) = self.join(id).await? {
                self.serve(id, &session, work).await;
            }
            sleep(REDIAL).await;
        }
    }

    async fn serve(&self, id: ServerId, session: &Session, work: &impl SessionWork) {
        let confirmed = async {
            self.wait_until(|state| state.confirmed.then_some(())).await.ok()?;
            tokio::select! {
                biased;
                _ = self.send_roots(id, session) => None::<()>,
                _ = self.send_puts(id, session) => None,
                () = work.run(id, session) => None,
            }
        };
        tokio::select! {
            biased;
            _ = session.failure() => {}
            _ = confirmed => {}
            _ = self.send_pings(id, session) => {}
            _ = self.watch_silence(id, session) => {}
        }
        let error = session.fail(CallError::wrong_reply());
        self.update(|state| {
            if state.is_connected(id) {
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

    /// Records a reply, unless its session was given up meanwhile.
    pub(crate) fn record(
        &self,
        id: ServerId,
        session: &Session,
        change: impl FnOnce(&mut ServerSetState),
    ) -> Option<()> {
        self.update(|state| {
            (!session.has_ended()).then(|| {
                state.link_mut(id).progress = Instant::now();
                change(state);
            })
        })
    }

    async fn send_roots(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        loop {
            let lacking = |state: &mut ServerSetState| {
                state.offered.as_ref().filter(|root| root.stamp > state.member(id).holds).cloned()
            };
            let root = self.wait_until(lacking).await.ok()?;
            let stamp = root.stamp;
            session.call(Request::PutRoot(root)).await.ok()?;
            self.record(id, session, |state| state.member_mut(id).holds = stamp)?;
        }
    }

    async fn send_puts(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        let mut sent =
            if Rule::ResendUnflushed.holds() { 0 } else { self.lock().link(id).outbox.end() };
        loop {
            let work = |state: &mut ServerSetState| {
                let outbox = &state.link(id).outbox;
                let flush = outbox.is_flush_wanted();
                (flush || outbox.end() > sent.max(outbox.flushed()))
                    .then(|| (outbox.requests(sent), outbox.end(), flush))
            };
            let (requests, end, flush) = self.wait_until(work).await.ok()?;
            let put = |puts| async {
                session.call(Request::Put(puts)).await.map_err(drop)?;
                self.lock().link_mut(id).progress = Instant::now();
                Ok::<(), ()>(())
            };
            stream::iter(requests)
                .map(put)
                .buffer_unordered(PUTS_IN_FLIGHT)
                .try_collect::<()>()
                .await
                .ok()?;
            sent = end;
            if flush {
                let Reply::DiskSpace(disk_space) = session.call(Request::Flush).await.ok()? else {
                    return None;
                };
                self.record(id, session, |state| {
                    state.link_mut(id).outbox.note_flushed(sent);
                    state.set_disk_space(id, disk_space);
                })?;
            }
        }
    }
}
