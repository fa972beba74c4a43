//! One attached connection to a server. Its first failure ends it for every caller.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;

use crate::protocol::{
    CallError, Connection, Dialer, Greeting, MAX_DISKS, Refusal, Reply, Request, ServerInfo, Span,
    record_blocks,
};
use crate::safety::Rule;
use crate::sync::FirstFailure;

/// A server that answers pings but not this one call is taken to have a hung disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// A call gets so many times as long while blocks are crossing the connection, as it may be behind them.
const MAX_TIMEOUTS: u32 = 10;
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

/// A server's load since the mount began.
#[derive(Default)]
pub struct Counters {
    pub requests: AtomicU64,
    pub blocks_read: AtomicU64,
    pub blocks_written: AtomicU64,
    pub checksum_errors: AtomicU64,
    /// Those of them that the volume's record does not count yet.
    pub unrecorded_errors: AtomicU64,
}

pub struct Session {
    connection: Arc<dyn Connection>,
    counters: Arc<Counters>,
    /// Replies of any kind.
    replies: AtomicU64,
    end: FirstFailure<CallError>,
}

impl Counters {
    pub fn blocks_moved(&self) -> u64 {
        self.blocks_read.load(Relaxed) + self.blocks_written.load(Relaxed)
    }
}

/// Calls a server that may not be attached, and waits for a bounded time.
pub async fn call(connection: &dyn Connection, request: Request) -> Result<Reply, CallError> {
    let mut reply = connection.call(request);
    for _ in 0..MAX_TIMEOUTS {
        let before = connection.traffic().bulk;
        match tokio::time::timeout(CALL_TIMEOUT, &mut reply).await {
            Ok(reply) => return reply,
            Err(_) if connection.traffic().bulk == before => break,
            Err(_) => {}
        }
    }
    Err(CallError::broken("it left a request unanswered for a minute"))
}

pub fn greeting(reply: Reply) -> Result<Greeting, CallError> {
    match reply {
        Reply::Greeting(greeting) => Ok(*greeting),
        _ => Err(CallError::wrong_reply()),
    }
}

pub type Greeted = Result<(Arc<dyn Connection>, Greeting), CallError>;

/// Connects, and asks the server what it holds. Changes nothing there.
pub async fn hello(dialer: &dyn Dialer, address: &str) -> Greeted {
    dialer.look_up(address).await;
    let ask = async {
        let connection = dialer.dial(address).await?;
        let greeting = greeting(connection.call(Request::Hello).await?)?;
        Ok((connection, greeting))
    };
    tokio::time::timeout(HELLO_TIMEOUT, ask).await.map_err(|_| CallError::broken("no answer"))?
}

/// The addresses of its disks, if the server has answered that it has several.
pub fn disks_behind<T>(address: &str, answer: &Result<T, CallError>) -> Vec<String> {
    let Err(CallError::Refused(Refusal::Disks(paths))) = answer else { return Vec::new() };
    let paths =
        paths.iter().take(MAX_DISKS).filter(|path| path.starts_with('/') && !address.contains('/'));
    paths.map(|path| format!("{address}{path}")).collect()
}

/// Greets each disk at these addresses, and returns its own address with its answer.
pub async fn hello_all(dialer: &dyn Dialer, addresses: &[String]) -> Vec<(String, Greeted)> {
    let greet = async |address: String| {
        let answer = hello(dialer, &address).await;
        (address, answer)
    };
    let greet_all = async |address: &String| {
        let (address, answer) = greet(address.clone()).await;
        match disks_behind(&address, &answer) {
            disks if disks.is_empty() => vec![(address, answer)],
            disks => join_all(disks.into_iter().map(greet)).await,
        }
    };
    join_all(addresses.iter().map(greet_all)).await.into_iter().flatten().collect()
}

impl Session {
    pub fn new(connection: Arc<dyn Connection>, counters: Arc<Counters>) -> Arc<Session> {
        let (replies, end) = Default::default();
        Arc::new(Session { connection, counters, replies, end })
    }

    pub async fn call(&self, request: Request) -> Result<Reply, CallError> {
        let (read, written) = match &request {
            Request::Get(spans) => (Span::blocks(spans), 0),
            Request::Put(puts) => (0, puts.iter().map(|put| Span::blocks(&put.spans)).sum()),
            Request::Log(_, record) => (0, record_blocks(record.len()) as usize),
            _ => (0, 0),
        };
        self.counters
            .requests
            .fetch_add(u64::from(!matches!(request, Request::Ping | Request::Trouble)), Relaxed);
        let reply = tokio::select! {
            biased;
            error = self.failure() => Err(error),
            reply = call(&*self.connection, request) => reply,
        };
        self.replies.fetch_add(1, Relaxed);
        let reply =
            reply.map_err(
                |error| if error == Refusal::Full.into() { error } else { self.fail(error) },
            )?;
        self.counters.blocks_read.fetch_add(read as u64, Relaxed);
        self.counters.blocks_written.fetch_add(written as u64, Relaxed);
        Ok(reply)
    }

    /// Changes whenever the server shows that it is alive.
    pub fn signs_of_life(&self) -> u64 {
        self.replies.load(Relaxed)
            + if Rule::CountBytes.holds() { self.connection.traffic().any } else { 0 }
    }

    /// Changes while blocks are crossing the connection.
    pub fn bulk_traffic(&self) -> u64 {
        self.connection.traffic().bulk
    }

    /// Ends the session, and returns the first reason given.
    pub fn fail(&self, error: CallError) -> CallError {
        self.end.fail(error)
    }

    pub fn end(&self) {
        self.fail(CallError::broken("the connection was closed"));
    }

    pub fn has_ended(&self) -> bool {
        self.end.has_ended()
    }

    /// Waits for the session to end.
    pub async fn failure(&self) -> CallError {
        self.end.wait().await
    }
}

/// Asks a server what it can do, for a bounded time.
pub async fn describe(connection: &dyn Connection) -> Result<ServerInfo, CallError> {
    let peer = tokio::time::timeout(HELLO_TIMEOUT, connection.describe()).await;
    peer.map_err(|_| CallError::broken("no answer"))?
}
