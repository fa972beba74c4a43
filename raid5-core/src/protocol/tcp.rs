//! The client side of the block service, over TCP.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::metered::Meter;
use super::multiplexer::Multiplexer;
use super::{
    BLOCK_PROTOCOL, BlockServiceRequest, BlockServiceResponse, CallError, Connection, Dialer,
    Reply, Request, Security, Traffic, resolver, split_disk,
};

pub const DEFAULT_PORT: u16 = 8000;

/// Dials `HOST:PORT` addresses, which may end in the path of a disk.
pub struct TcpDialer(pub Security);

struct TcpConnection {
    calls: Multiplexer<BlockServiceRequest, BlockServiceResponse>,
    meter: Arc<Meter>,
}

impl Dialer for TcpDialer {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        Box::pin(async move {
            let ((address, disk), meter) = (split_disk(address), Arc::<Meter>::default());
            let transport =
                self.0.dial_metered(address, BLOCK_PROTOCOL, meter.clone()).await.map_err(
                    |error| {
                        error.downcast().map_or_else(CallError::broken, CallError::Unauthenticated)
                    },
                )?;
            let connection = TcpConnection { calls: Multiplexer::new(transport), meter };
            if !disk.is_empty() {
                connection.call(Request::Select(disk.to_owned())).await?;
            }
            Ok(Arc::new(connection) as _)
        })
    }

    fn look_up<'a>(&'a self, address: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(resolver::addresses_of(split_disk(address).0).map(drop))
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
            match self.calls.call(BlockServiceRequest::Call { request }).await {
                Some(BlockServiceResponse::Call(reply)) => Ok(reply?),
                None => Err(CallError::broken("the connection was closed")),
            }
        })
    }
}
