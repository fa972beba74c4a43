//! One session with a leader, which may be this mount itself. Its first failure ends it for every caller.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::ahead::Ahead;
use crate::protocol::PeerInfo;
use crate::share::leader::Leader;
use crate::share::transport::Peer;
use crate::share::wire::{LeaderRefusal, LeaderReply, LeaderRequest, MountId, RequestBody};
use crate::sync::{FirstFailure, Watched};

/// Fewer than a leader takes from one connection.
const MAX_CALLS: usize = 60;
const KEEP_ALIVE: Duration = Duration::from_secs(20);

pub enum Route {
    Own(Arc<Leader>),
    /// Pings never queue behind calls. Nor does what a recall waits for, as those calls may wait for a
    /// recall themselves.
    Remote {
        calls: Arc<dyn Peer>,
        pings: Arc<dyn Peer>,
        /// `None` if the leader is too old to delegate.
        write_behind: Option<Arc<dyn Peer>>,
    },
}

pub struct LeaderLink {
    route: Route,
    mount: MountId,
    pub session: u64,
    /// What the leader has said of itself.
    pub peer: PeerInfo,
    /// It is locked after the client's state.
    pub ahead: Watched<Ahead>,
    turns: Semaphore,
    end: FirstFailure<LeaderRefusal>,
}

impl LeaderLink {
    pub fn new(route: Route, peer: PeerInfo, mount: MountId, session: u64) -> Arc<LeaderLink> {
        let end = FirstFailure::default();
        Arc::new(LeaderLink {
            route,
            mount,
            session,
            peer,
            ahead: Watched::default(),
            turns: Semaphore::new(MAX_CALLS),
            end,
        })
    }

    pub fn leader(&self) -> Option<&Arc<Leader>> {
        match &self.route {
            Route::Own(leader) => Some(leader),
            Route::Remote { .. } => None,
        }
    }

    pub fn can_delegate(&self) -> bool {
        !matches!(self.route, Route::Remote { write_behind: None, .. })
    }

    /// `None` if the session ends first.
    pub async fn wait_until<R>(&self, ready: impl FnMut(&mut Ahead) -> Option<R>) -> Option<R> {
        tokio::select! {
            biased;
            _ = self.failure() => None,
            value = self.ahead.wait_until(ready) => Some(value),
        }
    }

    pub async fn ask(&self, body: RequestBody) -> Result<LeaderReply, LeaderRefusal> {
        let request = LeaderRequest { mount: self.mount, session: self.session, body };
        let exchange = async {
            match &self.route {
                Route::Own(leader) => Box::pin(leader.answer(request, None)).await,
                Route::Remote { pings, .. }
                    if matches!(request.body, RequestBody::Ping | RequestBody::AwaitRecall(_)) =>
                {
                    pings.ask(request).await
                }
                Route::Remote { write_behind: Some(peer), .. }
                    if matches!(request.body, RequestBody::WriteBehind(_)) =>
                {
                    peer.ask(request).await
                }
                Route::Remote { calls, .. } => {
                    let _turn = self.turns.acquire().await;
                    calls.ask(request).await
                }
            }
        };
        tokio::select! {
            biased;
            refusal = self.failure() => Err(refusal),
            reply = exchange => reply.map_err(|refusal| self.fail(refusal)),
        }
    }

    /// A leader hangs up on a connection that is idle for long. Runs for as long as the link.
    pub async fn keep_alive(&self) {
        let Route::Remote { calls, write_behind, .. } = &self.route else { return };
        let poke = async |peer: &Arc<dyn Peer>| {
            let reply = peer.ask(LeaderRequest::describe(self.mount)).await;
            !matches!(reply, Err(LeaderRefusal::Broken(_)))
        };
        let keep = async |peer: Option<&Arc<dyn Peer>>, limit| loop {
            sleep(KEEP_ALIVE).await;
            if let Some(peer) = peer
                && timeout(limit, poke(peer)).await != Ok(true)
            {
                return self.fail(LeaderRefusal::broken("a connection to it has failed"));
            }
        };
        // Calls that wait may hold up all others. A recall must not wait for ever on a dead connection.
        tokio::select! {
            biased;
            _ = self.failure() => {}
            _ = keep(Some(calls), Duration::MAX) => {}
            _ = keep(write_behind.as_ref(), 2 * KEEP_ALIVE) => {}
        }
    }

    /// Ends the session, and returns the first reason given.
    pub fn fail(&self, refusal: LeaderRefusal) -> LeaderRefusal {
        self.end.fail(refusal)
    }

    pub fn has_ended(&self) -> bool {
        self.end.has_ended()
    }

    pub async fn failure(&self) -> LeaderRefusal {
        self.end.wait().await
    }
}
