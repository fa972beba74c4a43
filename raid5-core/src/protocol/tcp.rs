//! The client side of the block service, over TCP.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

use super::metered::Meter;
use super::{
    BLOCK_PROTOCOL, BlockServiceClient, CallError, Connection, Dialer, Reply, Request, Security,
    Traffic, resolver, wire,
};

pub const DEFAULT_PORT: u16 = 8000;

/// Dials `HOST:PORT` addresses.
pub struct TcpDialer(pub Security);

struct TcpConnection {
    client: BlockServiceClient,
    meter: Arc<Meter>,
    // Aborted rather than left to end, which behind a full socket it never would.
    _dispatch: AbortOnDropHandle<()>,
}

impl Dialer for TcpDialer {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        Box::pin(async move {
            let meter = Arc::<Meter>::default();
            let transport =
                self.0.dial_metered(address, BLOCK_PROTOCOL, meter.clone()).await.map_err(
                    |error| {
                        error.downcast().map_or_else(CallError::broken, CallError::Unauthenticated)
                    },
                )?;
            let new = BlockServiceClient::new(tarpc::client::Config::default(), transport);
            let dispatch = AbortOnDropHandle::new(tokio::spawn(new.dispatch.map(drop)));
            Ok(Arc::new(TcpConnection { client: new.client, meter, _dispatch: dispatch }) as _)
        })
    }

    fn look_up<'a>(&'a self, address: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(resolver::addresses_of(address).map(drop))
    }

    fn understands(&self, address: &str) -> bool {
        !address.starts_with('/')
    }
}

impl Connection for TcpConnection {
    fn traffic(&self) -> Traffic {
        self.meter.read()
    }

    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>> {
        Box::pin(async move {
            let reply = self.client.call(wire::context(), request).await;
            Ok(reply.map_err(|_| CallError::broken("the connection was closed"))??)
        })
    }
}
