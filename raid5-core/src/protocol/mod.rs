//! How a mount talks to a block server.

mod answer;
pub mod codec;
#[cfg(test)]
pub(crate) mod golden;
mod key;
mod listen;
mod machine;
mod messages;
mod metered;
mod multiplexer;
mod peer;
mod peer_log;
pub(crate) mod resolver;
mod security;
mod tcp;
mod tls;
pub mod wire;

use std::sync::Arc;

use futures::future::BoxFuture;

pub use answer::Caller;
pub use key::{Key, KeyError, Keyring};
pub use listen::listen;
pub use machine::{Machine, MachineId, ServerInfo, is_at, split_disk};
pub use messages::*;
pub use metered::Traffic;
pub use peer::{Features, PeerInfo, ProtocolRevision};
pub use security::Security;
pub use tcp::{DEFAULT_PORT, TcpDialer};

/// Opens a connection to a block server and names the protocol's version.
pub const BLOCK_PROTOCOL: wire::Protocol = wire::Protocol { magic: *b"raid5blk", version: 1 };

/// One connection to one server process. It never reconnects, so a flush on it covers every
/// put that it has answered: a restart in between would have broken it.
pub trait Connection: Send + Sync {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>>;

    /// What the server can do.
    fn describe(&self) -> BoxFuture<'_, Result<ServerInfo, CallError>> {
        Box::pin(async move {
            match self.call(Request::describe()).await {
                Ok(Reply::Description(server)) => Ok(server),
                Ok(_) => Err(CallError::wrong_reply()),
                Err(CallError::Refused(_)) => {
                    Ok(ServerInfo { peer: PeerInfo::of_first_release(), machine: None })
                }
                Err(error) => Err(error),
            }
        })
    }

    /// A connection inside this program has none.
    fn traffic(&self) -> Traffic {
        Traffic::default()
    }
}

/// Makes connections: over TCP, to servers inside the daemon, or in the simulator.
pub trait Dialer: Send + Sync {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>>;

    /// Waits until the name in `address` has been looked up once, so that a slow resolver does not
    /// count as a slow server.
    fn look_up<'a>(&'a self, _address: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }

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
