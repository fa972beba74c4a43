//! The block service over TCP.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures::StreamExt;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::protocol::{BLOCK_PROTOCOL, BlockService, Refusal, Reply, Request, Span};
use tarpc::server::{BaseChannel, Channel};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::{Client, Store};

const MAX_CONNECTIONS: usize = 256;
/// Further requests of a connection wait in its socket.
const MAX_REQUESTS: usize = 64;
/// A mount pings several times a second, so a connection this quiet has lost its peer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const DELAY: Duration = Duration::from_secs(10);
const SMALL_BLOCKS: usize = 8;
const QUICK: Duration = Duration::from_millis(2);

#[derive(Clone)]
struct Service {
    client: Arc<Client>,
    delay_every: Option<NonZeroU64>,
    requests: Arc<AtomicU64>,
    /// Of the last small request.
    was_quick: Arc<AtomicBool>,
}

impl BlockService for Service {
    async fn call(self, _: tarpc::context::Context, request: Request) -> Result<Reply, Refusal> {
        let is_io = !matches!(
            request,
            Request::Hello | Request::Format(_) | Request::Attach(..) | Request::Ping
        );
        if let Some(every) = self.delay_every.filter(|_| is_io)
            && (self.requests.fetch_add(1, Ordering::Relaxed) + 1) % every == 0
        {
            tokio::time::sleep(DELAY).await;
        }
        let is_small = match &request {
            Request::Get(spans) => Span::blocks(spans) <= SMALL_BLOCKS,
            Request::Log(_, record) => record.len() <= SMALL_BLOCKS * BLOCK_SIZE,
            _ => false,
        };
        if !is_small {
            return self.client.call(request).await;
        }
        // Handing over to a thread and back takes as long as a fast disk does. On a slow or busy one
        // it is worth it, as pings are answered meanwhile.
        let start = Instant::now();
        let reply = if self.was_quick.load(Ordering::Relaxed) && self.client.store_is_idle() {
            self.client.handle(request)
        } else {
            self.client.call(request).await
        };
        self.was_quick.store(start.elapsed() < QUICK, Ordering::Relaxed);
        reply
    }
}

/// Serves `store` for ever. With `delay_every`, every so-manyth read, write or flush stalls.
pub async fn serve(listener: TcpListener, store: Arc<Store>, delay_every: Option<NonZeroU64>) {
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let requests = Arc::new(AtomicU64::new(0));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let client = Arc::new(store.client());
                let service = Service {
                    client,
                    delay_every,
                    requests: requests.clone(),
                    was_quick: Arc::default(),
                };
                tokio::spawn(async move {
                    if let Err(error) = serve_connection(stream, service).await {
                        log::warn!("refused {peer}: {error}");
                    }
                    drop(permit);
                });
            }
            Err(error) => {
                log::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve_connection(stream: TcpStream, service: Service) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let transport = BLOCK_PROTOCOL.open(stream).await?;
    let calls = BaseChannel::with_defaults(transport).execute(service.serve());
    let mut calls = std::pin::pin!(calls.buffer_unordered(MAX_REQUESTS));
    while let Ok(Some(())) = tokio::time::timeout(IDLE_TIMEOUT, calls.next()).await {}
    Ok(())
}
