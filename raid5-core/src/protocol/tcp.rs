//! The client side of the block service, over TCP.

use super::PeerInfo;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

use super::{
    BLOCK_PROTOCOL, BlockServiceClient, CallError, Connection, Dialer, Reply, Request, Security,
    wire,
};

pub const DEFAULT_PORT: u16 = 8000;

/// Dials `HOST:PORT` addresses.
pub struct TcpDialer(pub Security);

struct TcpConnection {
    client: BlockServiceClient,
    // Aborted rather than left to end, which behind a full socket it never would.
    _dispatch: AbortOnDropHandle<()>,
}

impl Dialer for TcpDialer {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        Box::pin(async move {
            let transport = self.0.dial(address, BLOCK_PROTOCOL).await.map_err(|error| {
                error.downcast().map_or_else(CallError::broken, CallError::Unauthenticated)
            })?;
            let new = BlockServiceClient::new(tarpc::client::Config::default(), transport);
            let dispatch = AbortOnDropHandle::new(tokio::spawn(new.dispatch.map(drop)));
            Ok(Arc::new(TcpConnection { client: new.client, _dispatch: dispatch }) as _)
        })
    }

    fn understands(&self, address: &str) -> bool {
        !address.starts_with('/')
    }
}

impl Connection for TcpConnection {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>> {
        Box::pin(async move {
            let reply = self.client.call(wire::context(), request).await;
            Ok(reply.map_err(|_| CallError::broken("the connection was closed"))??)
        })
    }

    fn describe(&self) -> BoxFuture<'_, Result<PeerInfo, CallError>> {
        Box::pin(async move {
            match self.call(Request::describe()).await {
                Ok(Reply::Description(peer)) => Ok(peer),
                Ok(_) => Err(CallError::wrong_reply()),
                Err(CallError::Refused(_)) => Ok(PeerInfo::of_first_release()),
                Err(error) => Err(error),
            }
        })
    }
}
