//! How a mount talks to a block server.

mod answer;
pub mod codec;
#[cfg(test)]
pub(crate) mod golden;
mod key;
mod listen;
mod messages;
mod peer;
mod peer_log;
mod security;
mod tcp;
mod tls;
pub mod wire;

use std::sync::Arc;

use futures::future::BoxFuture;

pub use answer::Caller;
pub use key::{Key, KeyError, Keyring};
pub use listen::listen;
pub use messages::*;
pub use peer::{Features, PeerInfo, ProtocolRevision};
pub use security::Security;
pub use tcp::{DEFAULT_PORT, TcpDialer};

/// Opens a connection to a block server and names the protocol's version.
pub const BLOCK_PROTOCOL: wire::Protocol = wire::Protocol { magic: *b"raid5blk", version: 1 };

/// The tarpc service of a block server. It grows by new variants at the end of [`Request`].
#[tarpc::service]
pub trait BlockService {
    async fn call(request: Request) -> Result<Reply, Refusal>;
}

/// One connection to one server process. It never reconnects, so a flush on it covers every
/// put that it has answered: a restart in between would have broken it.
pub trait Connection: Send + Sync {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>>;

    /// What the server can do. One that runs inside this program is as new as the program.
    fn describe(&self) -> BoxFuture<'_, Result<PeerInfo, CallError>> {
        Box::pin(async { Ok(PeerInfo::of_this_program()) })
    }
}

/// Makes connections: over TCP, to servers inside the daemon, or in the simulator.
pub trait Dialer: Send + Sync {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>>;

    /// Whether `address` is of the kind that this dialer serves.
    fn understands(&self, address: &str) -> bool;
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// No answer came. The request may or may not have been carried out.
    #[error("{0}")]
    Broken(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// No connection was made, and trying again will not help.
    #[error(transparent)]
    Unauthenticated(wire::AuthError),
}

impl CallError {
    pub fn broken(cause: impl ToString) -> CallError {
        CallError::Broken(cause.to_string())
    }

    pub fn wrong_reply() -> CallError {
        CallError::broken("its reply does not fit the request")
    }
}
