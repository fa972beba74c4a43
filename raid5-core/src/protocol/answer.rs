//! Answers the calls of one connection, in bounded memory.
//!
//! A request counts against its connection from when it is read until its reply is handed to the
//! socket. While the count is at its limit nothing is read, so a peer that takes no replies stalls
//! only itself.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::future::{AbortHandle, abortable};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, SinkExt, StreamExt};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarpc::server::Serve;
use tarpc::{ClientMessage, Response};
use tokio::time::sleep;

use super::wire::Transport;

const MAX_REQUESTS: usize = 64;
const MAX_BYTES: usize = 32 << 20;
/// A mount pings several times a second, so a connection this quiet has lost its peer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// When a connection's latest request was read.
#[derive(Clone)]
pub(super) struct LastHeard(Arc<Mutex<Instant>>);

impl LastHeard {
    pub fn elapsed(&self) -> Duration {
        self.0.lock().elapsed()
    }
}

/// A peer that has been admitted.
pub struct Caller<Request, Reply> {
    transport: Transport<ClientMessage<Request>, Response<Reply>>,
    heard: LastHeard,
}

impl<Request, Reply> Caller<Request, Reply> {
    pub(super) fn new(transport: Transport<ClientMessage<Request>, Response<Reply>>) -> Self {
        Caller { transport, heard: LastHeard(Arc::new(Mutex::new(Instant::now()))) }
    }

    pub(super) fn last_heard(&self) -> LastHeard {
        self.heard.clone()
    }
}

/// The requests whose replies have not been handed to the socket.
struct Open<Reply> {
    /// The number and the weight of each, and the way to cancel it.
    requests: Vec<(u64, usize, AbortHandle)>,
    replies: VecDeque<Response<Reply>>,
}

impl<Reply> Open<Reply> {
    fn has_room(&self) -> bool {
        self.requests.len() < MAX_REQUESTS
            && self.requests.iter().map(|(_, weight, _)| weight).sum::<usize>() < MAX_BYTES
    }

    fn close(&mut self, id: u64) {
        self.replies.retain(|reply| reply.request_id != id);
        self.requests.extract_if(.., |(open, ..)| *open == id).for_each(|(.., call)| call.abort());
    }
}

impl<Request: DeserializeOwned + tarpc::RequestName, Reply: Serialize> Caller<Request, Reply> {
    /// Serves the peer until it has hung up and its calls have ended. `weigh` gives the most bytes that a
    /// request and its reply take.
    pub async fn answer(
        mut self,
        service: impl Serve<Req = Request, Resp = Reply> + Clone,
        weigh: fn(&Request) -> usize,
    ) -> io::Result<()> {
        let (mut calls, mut has_hung_up) = (FuturesUnordered::new(), false);
        let mut open = Open { requests: Vec::new(), replies: VecDeque::new() };
        let (mut idle, mut last_end) = (pin!(sleep(IDLE_TIMEOUT)), tokio::time::Instant::now());
        poll_fn(|cx| {
            loop {
                // They go on behind a full socket too, as they may hold what other peers wait for.
                while let Poll::Ready(Some(ended)) = calls.poll_next_unpin(cx) {
                    open.replies.extend(ended);
                    last_end = tokio::time::Instant::now();
                }
                let is_sent = self.poll_send(&mut open, cx)?.is_ready();
                if has_hung_up && is_sent && calls.is_empty() {
                    return Poll::Ready(Ok(()));
                }
                let may_read = !has_hung_up && open.has_room();
                match if may_read { self.transport.poll_next_unpin(cx)? } else { Poll::Pending } {
                    Poll::Ready(Some(ClientMessage::Request(tarpc::Request {
                        context,
                        id,
                        message,
                    }))) => {
                        *self.heard.0.lock() = Instant::now();
                        if open.requests.iter().all(|(other, ..)| *other != id) {
                            let weight = weigh(&message).min(MAX_BYTES);
                            let serving = Box::pin(service.clone().serve(context, message));
                            let (call, cancel) = abortable(
                                serving.map(move |message| Response { request_id: id, message }),
                            );
                            open.requests.push((id, weight, cancel));
                            calls.push(call);
                        }
                    }
                    Poll::Ready(Some(ClientMessage::Cancel { request_id, .. })) => {
                        open.close(request_id)
                    }
                    Poll::Ready(Some(_)) => {}
                    Poll::Ready(None) => has_hung_up = true,
                    Poll::Pending => {
                        ready!(idle.poll_unpin(cx));
                        if last_end.elapsed() >= IDLE_TIMEOUT {
                            return Poll::Ready(Err(io::Error::new(
                                ErrorKind::TimedOut,
                                "it has stalled for two minutes",
                            )));
                        }
                        idle.as_mut().reset(last_end + IDLE_TIMEOUT);
                    }
                }
            }
        })
        .await
    }

    fn poll_send(&mut self, open: &mut Open<Reply>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !open.replies.is_empty() {
            ready!(self.transport.poll_ready_unpin(cx))?;
            let reply = open.replies.pop_front().expect("it is not empty");
            open.requests.retain(|(id, ..)| *id != reply.request_id);
            self.transport.start_send_unpin(reply)?;
        }
        self.transport.poll_flush_unpin(cx)
    }
}
