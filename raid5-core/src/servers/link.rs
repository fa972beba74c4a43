//! Keeps one server supplied: with puts, flushes, roots and pings, over one session after another.
//!
//! A put stays in the outbox until a flush on the same session has covered it. Each new session
//! starts from the top of the outbox, so a server that restarted loses nothing unnoticed.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::detector::SILENT_TICKS;
use super::disconnected::Absence;
use super::session::{Counters, Session};
use super::state::State;
use crate::array::{Array, ArrayError};
use crate::block::Stamp;
use crate::format::{Role, ServerId};
use crate::maintenance::{LostStripes, Progress};
use crate::protocol::{CallError, Put, Refusal, Reply, Request, Room, Span};
use crate::safety::Rule;

pub const BLOCKS_PER_PUT: usize = 256;
const PUTS_IN_FLIGHT: usize = 4;
const REDIAL: Duration = Duration::from_millis(200);
const MAX_REST: Duration = Duration::from_secs(300);

pub struct Link {
    pub session: Result<Arc<Session>, Absence>,
    pub(crate) outbox: VecDeque<Queued>,
    /// Puts are numbered. Those below this have left the outbox.
    pub flushed: u64,
    pub(crate) flush_wanted: u64,
    /// When it last finished a put, a flush or a root.
    pub progress: Instant,
    /// When the last request that is known to have renewed the lease was sent.
    pub renewed: Instant,
    pub(crate) silent_ticks: u32,
    /// It is left alone until then, unless the volume cannot go on without it.
    pub resting_until: Instant,
    pub(crate) last_rest: Duration,
    /// It was slow to read, so until then reads use parity instead, if they can.
    pub shunned_until: Instant,
    pub has_joined: bool,
    /// For how long it has been away while the volume went on.
    pub away_for: Duration,
    /// It has dropped the slabs of this many moves.
    pub tidied: u64,
    pub room: Option<Room>,
    pub counters: Arc<Counters>,
    pub rebuild: Progress,
    /// What its last rebuild could not restore.
    pub lost: LostStripes,
}

pub(crate) struct Queued {
    put: Put,
    /// `None` for a mend, whose loss leaves the server no worse than it was.
    stamp: Option<Stamp>,
}

impl Link {
    pub fn new(absence: Absence) -> Link {
        Link {
            session: Err(absence),
            outbox: VecDeque::new(),
            flushed: 0,
            flush_wanted: 0,
            progress: Instant::now(),
            renewed: Instant::now(),
            silent_ticks: 0,
            resting_until: Instant::now(),
            last_rest: Duration::ZERO,
            shunned_until: Instant::now(),
            has_joined: false,
            away_for: Duration::ZERO,
            tidied: 0,
            room: None,
            counters: Arc::default(),
            rebuild: Progress::default(),
            lost: LostStripes::default(),
        }
    }

    fn end(&self) -> u64 {
        self.flushed + self.outbox.len() as u64
    }

    pub fn enqueue(&mut self, put: Put, stamp: Option<Stamp>) {
        self.outbox.push_back(Queued { put, stamp });
    }

    pub fn answers_pings(&self) -> bool {
        self.silent_ticks < SILENT_TICKS / 2
    }

    pub fn backlog(&self) -> usize {
        self.outbox.len()
    }

    /// Asks for all that is queued to be flushed. It has been once `flushed` reaches the result.
    pub fn want_flush(&mut self) -> u64 {
        self.flush_wanted = self.end();
        self.flush_wanted
    }

    /// Asks for a flush even if no put is queued.
    pub fn force_flush(&mut self) -> u64 {
        self.enqueue(Put { spans: Vec::new(), blocks: Default::default() }, None);
        self.want_flush()
    }

    /// Gives up on the queued puts, and returns the oldest write among them.
    pub fn abandon(&mut self) -> Option<Stamp> {
        self.flushed = self.end();
        self.outbox.drain(..).filter_map(|queued| queued.stamp).min()
    }

    /// Leaves the server alone for `first`, and for longer each time it soon fails again.
    pub fn rest(&mut self, first: Duration) {
        let relapsed = self.resting_until.elapsed() < MAX_REST;
        self.last_rest = if relapsed { (self.last_rest * 3).clamp(first, MAX_REST) } else { first };
        self.resting_until = Instant::now() + self.last_rest;
    }

    /// The puts from number `sent` on, as few requests.
    fn requests(&self, sent: u64) -> Vec<Vec<Put>> {
        let (mut requests, mut blocks) = (Vec::<Vec<Put>>::new(), 0);
        for Queued { put, .. } in
            self.outbox.iter().skip(sent.saturating_sub(self.flushed) as usize)
        {
            let count = Span::blocks(&put.spans);
            match requests.last_mut() {
                _ if count == 0 => {}
                Some(request) if blocks + count <= BLOCKS_PER_PUT => request.push(put.clone()),
                _ => {
                    requests.push(vec![put.clone()]);
                    blocks = 0;
                }
            }
            blocks += count;
        }
        requests
    }
}

impl Array {
    /// Ends when the server is removed.
    pub(crate) async fn run_link(self: Arc<Self>, id: ServerId) -> Result<(), ArrayError> {
        loop {
            let role =
                |state: &mut State| (!state.member(id).offline).then(|| state.member(id).role);
            if self.wait_until(role).await? == Role::Removed {
                return Ok(());
            }
            let due = {
                let state = self.state.lock();
                state.link(id).resting_until <= Instant::now() || !state.parity_covers(&[])
            };
            if due && let Some(session) = self.join(id).await? {
                self.serve(id, &session).await;
            }
            sleep(REDIAL).await;
        }
    }

    async fn serve(&self, id: ServerId, session: &Arc<Session>) {
        let confirmed = async {
            self.wait_until(|state| state.confirmed.then_some(())).await.ok()?;
            tokio::select! {
                biased;
                _ = self.send_roots(id, session) => None::<()>,
                _ = self.send_puts(id, session) => None,
                _ = self.keep_current(id, session) => None,
                _ = self.drop_stale_slabs(id, session) => None,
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
                    state.link_mut(id).rest(Duration::from_secs(1));
                }
                let taken = error == CallError::Refused(Refusal::NotAttached);
                state.disconnect(
                    id,
                    if taken { Absence::Taken } else { Absence::Unreachable(error.to_string()) },
                );
            }
        });
    }

    /// Records a reply, unless its session was given up meanwhile.
    pub(crate) fn record(
        &self,
        id: ServerId,
        session: &Session,
        change: impl FnOnce(&mut State),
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
            let lacking = |state: &mut State| {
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
            if Rule::ResendUnflushed.holds() { 0 } else { self.state.lock().link(id).end() };
        loop {
            let work = |state: &mut State| {
                let link = state.link(id);
                let flush = link.flush_wanted > link.flushed;
                (flush || link.end() > sent.max(link.flushed))
                    .then(|| (link.requests(sent), link.end(), flush))
            };
            let (requests, end, flush) = self.wait_until(work).await.ok()?;
            let put = |puts| async {
                session.call(Request::Put(puts)).await.map_err(drop)?;
                self.state.lock().link_mut(id).progress = Instant::now();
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
                let Reply::Room(room) = session.call(Request::Flush).await.ok()? else {
                    return None;
                };
                self.record(id, session, |state| {
                    let link = state.link_mut(id);
                    link.outbox.drain(..(sent - link.flushed) as usize);
                    link.flushed = sent;
                    state.set_room(id, room);
                })?;
            }
        }
    }
}
