//! One session with a leader, which may be this mount itself. Its first failure ends it for every caller.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::share::leader::Leader;
use crate::share::transport::Peer;
use crate::share::wire::{Errand, MountId, Refusal, Reply, Request};
use crate::sync::FirstFailure;

/// Fewer than a leader takes from one connection.
const MAX_CALLS: usize = 60;

pub enum Way {
    Own(Arc<Leader>),
    /// Pings have a connection to themselves, so that they never queue behind calls.
    Remote {
        calls: Arc<dyn Peer>,
        pings: Arc<dyn Peer>,
    },
}

pub struct Link {
    way: Way,
    mount: MountId,
    pub session: u64,
    turns: Semaphore,
    end: FirstFailure<Refusal>,
}

impl Link {
    pub fn new(way: Way, mount: MountId, session: u64) -> Arc<Link> {
        let end = FirstFailure::default();
        Arc::new(Link { way, mount, session, turns: Semaphore::new(MAX_CALLS), end })
    }

    pub fn leader(&self) -> Option<&Arc<Leader>> {
        match &self.way {
            Way::Own(leader) => Some(leader),
            Way::Remote { .. } => None,
        }
    }

    pub async fn ask(&self, errand: Errand) -> Result<Reply, Refusal> {
        let request = Request { mount: self.mount, session: self.session, errand };
        let exchange = async {
            match &self.way {
                Way::Own(leader) => Box::pin(leader.answer(request, None)).await,
                Way::Remote { pings, .. } if matches!(request.errand, Errand::Ping) => {
                    pings.ask(request).await
                }
                Way::Remote { calls, .. } => {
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

    /// Ends the session, and returns the first reason given.
    pub fn fail(&self, refusal: Refusal) -> Refusal {
        self.end.fail(refusal)
    }

    pub fn has_ended(&self) -> bool {
        self.end.has_ended()
    }

    pub async fn failure(&self) -> Refusal {
        self.end.wait().await
    }
}
