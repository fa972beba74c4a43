//! The block service over TCP.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use raid5_core::block::{BLOCK_SIZE, TAG_SIZE};
use raid5_core::protocol::{
    BLOCK_PROTOCOL, BlockService, BlockServiceRequest, MAX_RECORD_BLOCKS, MAX_ROOT_SIZE, Put,
    Refusal, Reply, Request, Security, Span, listen,
};
use tokio::net::TcpListener;

use crate::{Client, Store};

const DELAY: Duration = Duration::from_secs(10);
const SMALL_BLOCKS: usize = 8;
const QUICK: Duration = Duration::from_millis(2);
/// A disk that has been idle for longer may have to spin up.
const AWAKE_FOR: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Service {
    client: Arc<Client>,
    delay_every: Option<NonZeroU64>,
    requests: Arc<AtomicU64>,
    /// When the last small request began, if it was quick.
    last_quick: Arc<Mutex<Option<Instant>>>,
}

impl BlockService for Service {
    async fn call(self, _: tarpc::context::Context, request: Request) -> Result<Reply, Refusal> {
        let is_io = !matches!(
            request,
            Request::Hello
                | Request::Format(_)
                | Request::Attach(..)
                | Request::Ping
                | Request::Trouble
                | Request::UseNearTags
                | Request::CheckJournal { reads_all: false }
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
        let is_quick = self.last_quick.lock().is_some_and(|then| start - then < AWAKE_FOR);
        let reply = if is_quick && self.client.store_is_idle() {
            self.client.handle(request)
        } else {
            self.client.call(request).await
        };
        *self.last_quick.lock() = (start.elapsed() < QUICK).then_some(start);
        reply
    }
}

/// The most bytes that a request and its reply take.
fn weigh(BlockServiceRequest::Call { request }: &BlockServiceRequest) -> usize {
    let of_put = |put: &Put| {
        size_of::<Put>() + size_of_val(&*put.spans) + put.blocks.tags.len() + put.blocks.data.len()
    };
    match request {
        Request::Ping | Request::Flush | Request::FlushLent(_) | Request::Trouble => 0,
        Request::Get(spans) | Request::GetUnfenced(spans) | Request::Check { spans, .. } => {
            let each =
                if matches!(request, Request::Check { .. }) { 0 } else { BLOCK_SIZE } + TAG_SIZE;
            Span::blocks(spans).saturating_mul(each).saturating_add(size_of_val(&**spans))
        }
        Request::Put(puts) => puts.iter().map(of_put).sum(),
        Request::PutLent(_, put) => of_put(put),
        Request::PutRoot(root) => root.body.len(),
        Request::Log(_, record) => record.len(),
        Request::ReadLog(_) => 3 * MAX_RECORD_BLOCKS as usize * BLOCK_SIZE,
        // A greeting holds a root.
        _ => MAX_ROOT_SIZE,
    }
}

/// Serves `store` for ever. With `delay_every`, every so-manyth read, write or flush stalls.
pub async fn serve(
    listener: TcpListener,
    security: Security,
    store: Arc<Store>,
    delay_every: Option<NonZeroU64>,
) {
    let requests = Arc::new(AtomicU64::new(0));
    listen(listener, security, BLOCK_PROTOCOL, |caller| {
        let service = Service {
            client: Arc::new(store.client()),
            delay_every,
            requests: requests.clone(),
            last_quick: Arc::default(),
        };
        caller.answer(service.serve(), weigh)
    })
    .await
}
