//! The client side of the block service, over TCP.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

use super::{
    BLOCK_PROTOCOL, BlockServiceClient, CallError, Connection, Dialer, Reply, Request, wire,
};

pub const DEFAULT_PORT: u16 = 8000;

/// Dials `HOST:PORT` addresses.
pub struct TcpDialer;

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
            let stream = TcpStream::connect(address).await.map_err(CallError::broken)?;
            stream.set_nodelay(true).map_err(CallError::broken)?;
            let transport = BLOCK_PROTOCOL.open(stream).await.map_err(CallError::broken)?;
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
}
