//! The block service over TCP.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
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

/// One of the disks on a port.
pub struct ServedDisk {
    /// By which a connection selects it.
    pub path: String,
    /// Or why it is not open yet.
    pub store: Mutex<Result<Arc<Store>, Refusal>>,
}

#[derive(Clone)]
struct Service {
    disks: Arc<[Arc<ServedDisk>]>,
    client: Arc<OnceLock<Arc<Client>>>,
    delay_every: Option<NonZeroU64>,
    requests: Arc<AtomicU64>,
    /// When the last small request began, if it was quick.
    last_quick: Arc<Mutex<Option<Instant>>>,
}

impl Service {
    fn select(&self, disk: &ServedDisk) -> Result<Arc<Client>, Refusal> {
        let store = disk.store.lock().clone()?;
        Ok(self.client.get_or_init(|| Arc::new(store.client())).clone())
    }

    fn client(&self) -> Result<Arc<Client>, Refusal> {
        match (self.client.get(), &*self.disks) {
            (Some(client), _) => Ok(client.clone()),
            (None, [only]) => self.select(only),
            (None, disks) => {
                Err(Refusal::Disks(disks.iter().map(|disk| disk.path.clone()).collect()))
            }
        }
    }
}

impl BlockService for Service {
    async fn call(self, _: tarpc::context::Context, request: Request) -> Result<Reply, Refusal> {
        if let Request::Select(path) = &request {
            let disk =
                self.disks.iter().find(|disk| disk.path == *path && self.client.get().is_none());
            return self.select(disk.ok_or(Refusal::NoSuchDisk)?).map(|_| Reply::Done);
        }
        let client = self.client()?;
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
        // A disk that hung on this thread would stop the others.
        if !is_small || self.disks.len() > 1 {
            return client.call(request).await;
        }
        // Handing over to a thread and back takes as long as a fast disk does. On a slow or busy one
        // it is worth it, as pings are answered meanwhile.
        let start = Instant::now();
        let is_quick = self.last_quick.lock().is_some_and(|then| start - then < AWAKE_FOR);
        let reply = if is_quick && client.store_is_idle() {
            client.handle(request)
        } else {
            client.call(request).await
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

/// Serves `disks` for ever. With `delay_every`, every so-manyth read, write or flush stalls.
pub async fn serve(
    listener: TcpListener,
    security: Security,
    disks: Arc<[Arc<ServedDisk>]>,
    delay_every: Option<NonZeroU64>,
) {
    let requests = Arc::new(AtomicU64::new(0));
    listen(listener, security, BLOCK_PROTOCOL, disks.len().saturating_sub(1), |caller| {
        let service = Service {
            disks: disks.clone(),
            client: Arc::default(),
            delay_every,
            requests: requests.clone(),
            last_quick: Arc::default(),
        };
        caller.answer(service.serve(), weigh)
    })
    .await
}
