//! Sends a server its roots and its queued puts, and has it flush them.
//!
//! Requests are sized to the link. Pings share the connection, so what is on its way at once must never
//! take long.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::outbox::BLOCKS_PER_PUT;
use super::session::Session;
use super::state::ServerSetState;
use crate::format::ServerId;
use crate::protocol::{CallError, Put, Refusal, Reply, Request, Span};
use crate::safety::Rule;

const PUTS_IN_FLIGHT: usize = 4;
const FIRST_SIZE: usize = 4;
/// A request that takes less than the first is followed by larger ones, and one that takes more than
/// the second by smaller ones. The latency of the link does not count.
const QUICK: Duration = Duration::from_millis(250);
const SLOW: Duration = Duration::from_secs(1);
/// After this long without a put, the link may have changed.
const IDLE: Duration = Duration::from_secs(5);
/// A long queue is flushed after so many blocks, which frees their memory.
const FLUSH_AFTER: usize = 4096;
const RETRY_FULL: Duration = Duration::from_millis(500);

/// The blocks in one request.
struct RequestSize {
    blocks: usize,
    used: Instant,
    /// The least that a request has taken lately.
    latency: Duration,
}

impl RequestSize {
    fn take(&mut self, puts: &mut VecDeque<Put>) -> Vec<Put> {
        if self.used.elapsed() > IDLE {
            (self.blocks, self.latency) = (self.blocks.min(FIRST_SIZE), SLOW);
        }
        let (mut request, mut room) = (Vec::new(), self.blocks);
        while room > 0
            && let Some(put) = puts.front_mut()
        {
            let count = Span::blocks(&put.spans);
            let part = if count > room { Some(put.split_to(room)) } else { puts.pop_front() };
            request.extend(part.filter(|_| count > 0));
            room -= count.min(room);
        }
        request
    }

    fn learn(&mut self, blocks: usize, took: Duration) {
        (self.used, self.latency) = (Instant::now(), self.latency.min(took));
        let took = took - self.latency;
        if took > SLOW {
            self.blocks = self
                .blocks
                .min((blocks as f64 * SLOW.div_duration_f64(took) / 2.0) as usize)
                .max(1);
        } else if took < QUICK && blocks == self.blocks {
            self.blocks = (2 * blocks).min(BLOCKS_PER_PUT);
        }
    }
}

impl ServerSet {
    /// Records a reply, unless its session was given up meanwhile.
    pub(crate) fn record(
        &self,
        id: ServerId,
        session: &Session,
        change: impl FnOnce(&mut ServerSetState),
    ) -> Option<()> {
        self.update(|state| {
            (!session.has_ended()).then(|| {
                change(state);
                state.review(id);
            })
        })
    }

    /// Tries again for as long as the disk is full. The session stays, so reads go on.
    async fn store(
        &self,
        id: ServerId,
        session: &Session,
        request: impl Fn() -> Request,
    ) -> Option<()> {
        let mut was_refused = false;
        loop {
            match session.call(request()).await {
                Err(CallError::Refused(Refusal::Full)) => {
                    self.record(id, session, |state| state.note_full(id))?
                }
                Ok(_) if was_refused => {
                    return self.record(id, session, |state| state.link_mut(id).full = None);
                }
                stored => return stored.ok().map(drop),
            }
            was_refused = true;
            sleep(RETRY_FULL).await;
        }
    }

    pub(super) async fn send_roots(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        loop {
            let lacking = |state: &mut ServerSetState| {
                state.offered.as_ref().filter(|root| root.stamp > state.member(id).holds).cloned()
            };
            let root = self.wait_until(lacking).await.ok()?;
            self.store(id, session, || Request::PutRoot(root.clone())).await?;
            self.record(id, session, |state| state.member_mut(id).holds = root.stamp)?;
        }
    }

    pub(super) async fn send_puts(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        let mut sent =
            if Rule::ResendUnflushed.holds() { 0 } else { self.lock().link(id).outbox.end() };
        let mut goal = None;
        let (mut size, mut unflushed) =
            (RequestSize { blocks: FIRST_SIZE, used: Instant::now(), latency: SLOW }, 0);
        loop {
            let work = |state: &mut ServerSetState| {
                let outbox = &state.link(id).outbox;
                let flush = outbox.is_flush_wanted();
                (flush || outbox.end() > sent.max(outbox.flushed()))
                    .then(|| (outbox.next_round(sent), flush.then(|| outbox.flush_goal())))
            };
            let ((puts, end), wanted) = self.wait_until(work).await.ok()?;
            unflushed += puts.iter().map(|put| Span::blocks(&put.spans)).sum::<usize>();
            self.send_round(id, session, puts, &mut size).await?;
            sent = end;
            goal = goal.or(wanted);
            if goal.take_if(|goal| sent >= *goal || unflushed >= FLUSH_AFTER).is_some() {
                let Reply::DiskSpace(disk_space) = session.call(Request::Flush).await.ok()? else {
                    return None;
                };
                unflushed = 0;
                self.record(id, session, |state| {
                    let link = state.link_mut(id);
                    link.outbox.note_flushed(sent);
                    link.progress = Instant::now();
                    state.set_disk_space(id, disk_space);
                })?;
            }
        }
    }

    async fn send_round(
        &self,
        id: ServerId,
        session: &Session,
        mut puts: VecDeque<Put>,
        size: &mut RequestSize,
    ) -> Option<()> {
        let put = |request: Vec<Put>| async move {
            let (sent, blocks) =
                (Instant::now(), request.iter().map(|put| Span::blocks(&put.spans)).sum());
            self.store(id, session, || Request::Put(request.clone())).await.map(|()| (sent, blocks))
        };
        let mut in_flight = FuturesUnordered::new();
        loop {
            while in_flight.len() < PUTS_IN_FLIGHT && !puts.is_empty() {
                in_flight.extend(Some(size.take(&mut puts)).filter(|it| !it.is_empty()).map(put));
            }
            let Some(stored) = in_flight.next().await else { return Some(()) };
            let (sent, blocks) = stored?;
            size.learn(blocks, sent.elapsed());
            let mut state = self.lock();
            let link = state.link_mut(id);
            (link.progress, link.renewed) = (Instant::now(), link.renewed.max(sent));
        }
    }
}
