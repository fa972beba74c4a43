//! Makes many calls at once over one connection, in tarpc's messages.
//!
//! A caller writes its request to the socket itself. tarpc's own client hands each to a task first, and that
//! takes as long as a quick server does.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures::{SinkExt, StreamExt};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarpc::{ClientMessage, Response};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::wire::{self, Transport};
use crate::sync::Finally;

pub struct Multiplexer<Request, Reply> {
    calls: Arc<Mutex<Calls<Request, Reply>>>,
    // Aborted rather than left to end, which behind a full socket it never would.
    _task: AbortOnDropHandle<()>,
}

struct Calls<Request, Reply> {
    /// `None` once it has failed.
    transport: Option<Transport<Response<Reply>, ClientMessage<Request>>>,
    unsent: VecDeque<ClientMessage<Request>>,
    waiting: FxHashMap<u64, oneshot::Sender<Reply>>,
    last_id: u64,
    /// Of the task, which reads the replies, and writes what the socket had no room for.
    task: Waker,
}

impl<Request: Serialize, Reply: DeserializeOwned> Calls<Request, Reply> {
    fn close(&mut self) {
        self.transport = None;
        self.unsent.clear();
        self.waiting.clear();
        self.task.wake_by_ref();
    }

    fn poll_write(&mut self) -> Poll<io::Result<()>> {
        let Some(transport) = &mut self.transport else { return Poll::Pending };
        let cx = &mut Context::from_waker(&self.task);
        while !self.unsent.is_empty() {
            ready!(transport.poll_ready_unpin(cx))?;
            transport.start_send_unpin(self.unsent.pop_front().expect("it is not empty"))?;
        }
        transport.poll_flush_unpin(cx)
    }

    fn write(&mut self) {
        if let Poll::Ready(Err(_)) = self.poll_write() {
            self.close();
        }
    }

    /// Hands one reply to its caller. Gives `None` once the connection has ended.
    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Option<()>> {
        self.task.clone_from(cx.waker());
        self.write();
        let Some(transport) = &mut self.transport else { return Poll::Ready(None) };
        let Some(Ok(response)) = ready!(transport.poll_next_unpin(cx)) else {
            self.close();
            return Poll::Ready(None);
        };
        if let (Some(caller), Ok(reply)) =
            (self.waiting.remove(&response.request_id), response.message)
        {
            let _ = caller.send(reply);
        }
        Poll::Ready(Some(()))
    }

    fn cancel(&mut self, id: u64) {
        if self.waiting.remove(&id).is_none() {
            return;
        }
        let is_it = |message: &_| matches!(message, ClientMessage::Request(it) if it.id == id);
        if let Some(index) = self.unsent.iter().position(is_it) {
            self.unsent.remove(index);
        } else {
            self.unsent.push_back(ClientMessage::Cancel {
                trace_context: Default::default(),
                request_id: id,
            });
            self.task.wake_by_ref();
        }
    }
}

impl<Request, Reply> Multiplexer<Request, Reply>
where
    Request: Serialize + Send + 'static,
    Reply: DeserializeOwned + Send + 'static,
{
    pub fn new(transport: Transport<Response<Reply>, ClientMessage<Request>>) -> Self {
        let (unsent, waiting, last_id) = Default::default();
        let (transport, task) = (Some(transport), Waker::noop().clone());
        let calls = Arc::new(Mutex::new(Calls { transport, unsent, waiting, last_id, task }));
        let shared = calls.clone();
        let read =
            async move { while poll_fn(|cx| shared.lock().poll_reply(cx)).await.is_some() {} };
        Multiplexer { calls, _task: AbortOnDropHandle::new(tokio::spawn(read)) }
    }

    /// `None` if the connection has ended. A call that is dropped is cancelled.
    pub async fn call(&self, message: Request) -> Option<Reply> {
        let (sender, reply) = oneshot::channel();
        let id = {
            let mut calls = self.calls.lock();
            calls.transport.as_ref()?;
            calls.last_id += 1;
            let (id, context) = (calls.last_id, wire::context());
            calls.waiting.insert(id, sender);
            calls.unsent.push_back(ClientMessage::Request(tarpc::Request { context, id, message }));
            calls.write();
            id
        };
        let _cancel = Finally(|| self.calls.lock().cancel(id));
        reply.await.ok()
    }
}
