//! Answers the calls of one connection, in bounded memory.
//!
//! A request counts against its connection from when it is read until its reply is handed to the
//! socket. While the count is at its limit nothing is read, so a peer that takes no replies stalls
//! only itself.

use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use futures::{FutureExt, Sink, SinkExt, Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarpc::server::{BaseChannel, Channel, Config, Serve};
use tarpc::{ChannelError, ClientMessage, Response};
use tokio::time::timeout;

use super::wire::Transport;

const MAX_REQUESTS: usize = 64;
const MAX_BYTES: usize = 32 << 20;
/// Replies that can go out in one write. Those of cancelled requests are no longer counted.
const READY_REPLIES: usize = 8;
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

impl<Request: DeserializeOwned + tarpc::RequestName, Reply: Serialize> Caller<Request, Reply> {
    /// Serves the peer until it hangs up. `weigh` gives the most bytes that a request and its
    /// reply take.
    pub async fn answer(
        self,
        service: impl Serve<Req = Request, Resp = Reply> + Clone,
        weigh: fn(&Request) -> usize,
    ) -> io::Result<()> {
        let gate = Gate { caller: self, weigh, open: Vec::new(), reader: None };
        let requests =
            BaseChannel::new(Config { pending_response_buffer: READY_REPLIES }, gate).requests();
        // No limit here: the stream also writes the replies, so it must never go unpolled.
        let mut calls = pin!(
            requests
                .map_ok(|request| request.execute(service.clone()).map(Ok))
                .try_buffer_unordered(usize::MAX)
        );
        let idle = |_| io::Error::new(ErrorKind::TimedOut, "it has stalled for two minutes");
        while timeout(IDLE_TIMEOUT, calls.try_next()).await.map_err(idle)?.map_err(cause)?.is_some()
        {
        }
        Ok(())
    }
}

fn cause(error: ChannelError<io::Error>) -> io::Error {
    use ChannelError::*;
    let (Read(error) | Ready(error) | Write(error) | Flush(error) | Close(error)) = error;
    io::Error::new(error.kind(), error)
}

struct Gate<Request, Reply> {
    caller: Caller<Request, Reply>,
    weigh: fn(&Request) -> usize,
    /// The number and the weight of each request that has no reply yet.
    open: Vec<(u64, usize)>,
    reader: Option<Waker>,
}

impl<Request, Reply> Gate<Request, Reply> {
    fn release(&mut self, request: u64) {
        self.open.retain(|(id, _)| *id != request);
        self.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl<Request: DeserializeOwned, Reply> Stream for Gate<Request, Reply> {
    type Item = io::Result<ClientMessage<Request>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let gate = self.get_mut();
        let bytes: usize = gate.open.iter().map(|(_, weight)| weight).sum();
        if gate.open.len() >= MAX_REQUESTS || bytes >= MAX_BYTES {
            gate.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let message = ready!(gate.caller.transport.poll_next_unpin(cx));
        match &message {
            Some(Ok(ClientMessage::Request(request))) => {
                gate.open.push((request.id, (gate.weigh)(&request.message).min(MAX_BYTES)));
                *gate.caller.heard.0.lock() = Instant::now();
            }
            Some(Ok(ClientMessage::Cancel { request_id, .. })) => gate.release(*request_id),
            _ => {}
        }
        Poll::Ready(message)
    }
}

impl<Request, Reply: Serialize> Sink<Response<Reply>> for Gate<Request, Reply> {
    type Error = io::Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.caller.transport.poll_ready_unpin(cx)
    }

    fn start_send(mut self: Pin<&mut Self>, reply: Response<Reply>) -> io::Result<()> {
        self.release(reply.request_id);
        self.caller.transport.start_send_unpin(reply)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.caller.transport.poll_flush_unpin(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.caller.transport.poll_close_unpin(cx)
    }
}
