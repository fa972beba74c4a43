//! Opens a connection from either end, with TLS or without, in a bounded time.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::metered::{Meter, Metered};
use super::tls::Tls;
use super::wire::{Duplex, HANDSHAKE_TIMEOUT, Protocol, Stream, Transport};
use super::{Keyring, resolver};

/// Whom a program trusts on the network.
#[derive(Clone)]
pub struct Security(Option<Tls>);

impl Security {
    /// Anyone, over plain TCP.
    pub const INSECURE: Security = Security(None);

    /// Those who hold one of the keys, over TLS.
    pub fn with_keys(keys: &Keyring) -> Security {
        Security(Some(Tls::new(keys.keys())))
    }

    pub(crate) fn with_key(key: super::Key) -> Security {
        Security(Some(Tls::new(&[key])))
    }

    /// Connects to `HOST:PORT`. A failure that trying again will not cure holds an `AuthError`.
    pub async fn dial<In, Out>(
        &self,
        address: &str,
        protocol: Protocol,
    ) -> io::Result<Transport<In, Out>> {
        self.dial_metered(address, protocol, Arc::default()).await
    }

    pub(super) async fn dial_metered<In, Out>(
        &self,
        address: &str,
        protocol: Protocol,
        meter: Arc<Meter>,
    ) -> io::Result<Transport<In, Out>> {
        self.open(Metered::new(resolver::connect(address).await?, meter)?, protocol, Tls::connect)
            .await
    }

    pub(super) async fn accept<In, Out>(
        &self,
        socket: TcpStream,
        protocol: Protocol,
    ) -> io::Result<Transport<In, Out>> {
        socket.set_nodelay(true)?;
        self.open(socket, protocol, Tls::accept).await
    }

    async fn open<
        'a,
        In,
        Out,
        Socket: Duplex + 'static,
        Handshake: Future<Output = io::Result<Stream>>,
    >(
        &'a self,
        socket: Socket,
        protocol: Protocol,
        handshake: impl FnOnce(&'a Tls, Socket) -> Handshake,
    ) -> io::Result<Transport<In, Out>> {
        let Some(tls) = &self.0 else { return protocol.open(Box::new(socket) as Stream).await };
        let open = async { protocol.open(handshake(tls, socket).await?).await };
        let late =
            |_| io::Error::new(ErrorKind::TimedOut, "it did not finish the handshake in time");
        timeout(HANDSHAKE_TIMEOUT, open).await.map_err(late)?.map_err(|error| tls.explain(error))
    }
}

impl fmt::Display for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(tls) => write!(f, "to holders of key {}", tls.key_ids()),
            None => write!(f, "to anyone, unencrypted"),
        }
    }
}
