//! Sends a server its roots and its queued puts, and has it flush them.
//!
//! Puts go on while a flush is under way. It covers those that had been answered when it was sent.

use std::convert::Infallible;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::request_size::RequestSize;
use super::session::Session;
use super::state::ServerSetState;
use crate::format::ServerId;
use crate::protocol::{CallError, Features, Put, Refusal, Reply, Request, Span};
use crate::safety::Rule;

const PUTS_IN_FLIGHT: usize = 4;
/// A long queue is flushed after so many blocks, which frees their memory.
const FLUSH_AFTER: usize = 4096;
const RETRY_FULL: Duration = Duration::from_millis(500);

/// The number and the round of a put.
type Place = (u64, u64);

/// How far one session has come with the outbox.
struct Sending {
    size: RequestSize,
    /// What is left of a put that was too large for a request.
    rest: Option<(Place, Put)>,
    /// Of the first put in each request that has no answer yet.
    open: Vec<Place>,
    /// The number after that of the last put that was taken.
    end: u64,
}

impl Sending {
    /// Each put below this number has been answered.
    fn answered(&self) -> u64 {
        let open = self.open.iter().chain(self.rest.as_ref().map(|(place, _)| place));
        open.map(|(number, _)| *number).min().unwrap_or(self.end)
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

    /// The puts of the next request, if any may be sent now.
    fn next_request(&self, id: ServerId, sending: &mut Sending) -> Option<(Place, Vec<Put>)> {
        let (mut first, mut request, mut room) = (None, Vec::new(), sending.size.next());
        while room > 0 {
            let (place, mut put) = match sending.rest.take() {
                Some(rest) => rest,
                None => {
                    let oldest = sending.open.iter().chain(&first).map(|(_, round)| *round).min();
                    let next = self.lock().link_mut(id).outbox.take(oldest);
                    let Some((number, round, load)) = next else { break };
                    // Early writes and rebuilds wait for room.
                    self.notify();
                    sending.end = number + 1;
                    ((number, round), load.into_put())
                }
            };
            match Span::blocks(&put.spans) {
                0 => continue,
                count if count <= room => {
                    request.push(put);
                    room -= count;
                }
                _ => {
                    request.push(put.split_to(std::mem::take(&mut room)));
                    sending.rest = Some((place, put));
                }
            }
            first.get_or_insert(place);
        }
        Some((first?, request))
    }

    pub(super) async fn send_puts(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        let end = {
            let mut state = self.lock();
            let outbox = &mut state.link_mut(id).outbox;
            let first = if Rule::ResendUnflushed.holds() { outbox.flushed() } else { outbox.end() };
            outbox.rewind(first);
            first
        };
        let mut sending = Sending { size: RequestSize::new(), rest: None, open: Vec::new(), end };
        let (mut puts, mut flushes) = (FuturesUnordered::new(), FuturesUnordered::new());
        let (mut goal, mut unflushed, mut has_near_tags) = (None, 0, false);
        loop {
            let changed = self.state.changed();
            if !has_near_tags && self.lock().is_for_near_tags(id) {
                has_near_tags = session.call(Request::UseNearTags).await.ok().map(|_| true)?;
            }
            while puts.len() < PUTS_IN_FLIGHT
                && let Some((place, request)) = self.next_request(id, &mut sending)
            {
                sending.open.push(place);
                puts.push(async move {
                    let (sent, blocks) =
                        (Instant::now(), request.iter().map(|put| Span::blocks(&put.spans)).sum());
                    let stored = self.store(id, session, || Request::Put(request.clone())).await;
                    stored.map(|()| (place, sent, blocks))
                });
            }
            if flushes.is_empty() {
                let (state, answered) = (self.lock_unless_deposed().ok()?, sending.answered());
                let outbox = &state.link(id).outbox;
                goal = goal.or(outbox.is_flush_wanted().then(|| outbox.flush_goal()));
                if goal.take_if(|goal| answered >= *goal || unflushed >= FLUSH_AFTER).is_some() {
                    flushes.push(self.flush_below(id, session, answered));
                    unflushed = 0;
                }
            }
            tokio::select! {
                biased;
                Some(flushed) = flushes.next() => flushed?,
                Some(stored) = puts.next() => {
                    let (place, sent, blocks) = stored?;
                    sending.open.swap_remove(sending.open.iter().position(|it| *it == place)?);
                    sending.size.learn(blocks, sent.elapsed());
                    unflushed += blocks;
                    let mut state = self.lock();
                    let link = state.link_mut(id);
                    (link.progress, link.renewed) = (Instant::now(), link.renewed.max(sent));
                }
                () = changed => {}
            }
        }
    }

    async fn flush_below(&self, id: ServerId, session: &Session, end: u64) -> Option<()> {
        let Reply::DiskSpace(disk_space) = session.call(Request::Flush).await.ok()? else {
            return None;
        };
        self.record(id, session, |state| {
            let link = state.link_mut(id);
            link.outbox.note_flushed(end);
            link.progress = Instant::now();
            state.set_disk_space(id, disk_space);
        })
    }
}

impl ServerSetState {
    fn is_for_near_tags(&self, id: ServerId) -> bool {
        let known = self.peer(id).map_or(Features::NONE, |peer| peer.features);
        (self.committed.config.features & known).contains(Features::NEAR_TAGS)
    }
}
