//! How mounts reach one another.
//!
//! A connection never reconnects by itself, so its user always learns that a reply may be lost.

mod tcp;

pub use tcp::TcpNetwork;

use std::sync::Arc;

use futures::future::BoxFuture;

use crate::share::wire::{LeaderRefusal, LeaderReply, LeaderRequest};

/// One connection to a leader. It never reconnects.
pub trait Peer: Send + Sync {
    fn ask(&self, request: LeaderRequest) -> BoxFuture<'_, Result<LeaderReply, LeaderRefusal>>;
}

/// How mounts reach one another: over TCP, or in the simulator.
pub trait Network: Send + Sync {
    /// Starts to pass requests on to `answerer`, unless that is done already, and says where.
    fn listen(&self, answerer: Arc<dyn Peer>) -> BoxFuture<'_, Vec<String>>;

    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<Arc<dyn Peer>, LeaderRefusal>>;
}
