//! Serves requests from one data directory.
//!
//! Invariants:
//! - One client at a time is attached, under the newest promise. Only it writes, and those
//!   that it has lent stripes to.
//! - Attaching waits out every request in progress, so none of an older client lands later.
//! - Any disk error detaches the client. It must attach again and resend what it had not
//!   flushed, so a flush never succeeds over a write that failed. The exception is a write that finds
//!   the disk full, which loses nothing that came before it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use raid5_core::block::Stamp;
use raid5_core::protocol::{
    Greeting, Identity, LEASE, PeerInfo, Promise, Refusal, Reply, Request, ServerInfo,
};
use raid5_core::safety::Rule;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::disk::Disk;
use crate::format::identity::Traits;
use contents::{Contents, emptied};

mod contents;
mod error;
mod fast;
mod identity;
mod journal;
mod ring;
mod slab;
mod slabs;
mod validate;

pub use error::StoreError;

/// A hung disk keeps each thread that touches it, and must leave some for the other disks.
pub const MAX_THREADS: usize = 96;

pub struct Store {
    disk: Arc<dyn Disk>,
    contents: RwLock<Contents>,
    attached: Mutex<Option<Lease>>,
    clients: AtomicU64,
    threads: Arc<Semaphore>,
}

struct Lease {
    client: u64,
    heard: Instant,
}

/// The store's end of one connection. Dropping it ends its lease.
pub struct Client {
    store: Arc<Store>,
    id: u64,
    /// It has asked for a description, and so knows `Refusal::Full`.
    is_recent: AtomicBool,
}

impl Store {
    /// Reads a few records, however much the directory holds.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Arc<Store>, StoreError> {
        let contents = RwLock::new(Contents::load(&disk)?);
        Ok(Arc::new(Store {
            disk,
            contents,
            attached: Mutex::new(None),
            clients: AtomicU64::new(0),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
        }))
    }

    /// Equal for stores that draw on the same free bytes.
    pub fn disk(&self) -> io::Result<u64> {
        Ok(self.disk.disk_space()?.disk)
    }

    pub fn client(self: &Arc<Self>) -> Client {
        Client {
            store: self.clone(),
            id: self.clients.fetch_add(1, Ordering::Relaxed),
            is_recent: AtomicBool::new(false),
        }
    }

    fn hello(&self) -> Result<Reply, Refusal> {
        let stale = |contents: &Contents| contents.identity().is_none() || contents.was_deleted();
        if stale(&self.contents.read()) {
            let mut contents = self.contents.write();
            if stale(&contents) {
                *self.attached.lock() = None;
                *contents = Contents::load(&self.disk).map_err(disk_failed)?;
            }
        }
        self.greeting(&self.contents.read()).map_err(disk_failed)
    }

    fn greeting(&self, contents: &Contents) -> io::Result<Reply> {
        let mut disk_space = self.disk.disk_space()?;
        if self.disk.is_read_only() {
            disk_space.disk_free = 0;
        }
        let root = contents.roots.lock().newest().cloned();
        let leased =
            self.attached.lock().as_ref().is_some_and(|lease| lease.heard.elapsed() < LEASE);
        Ok(Reply::Greeting(Box::new(Greeting {
            identity: contents.identity(),
            blank: contents.is_blank(&*self.disk)?,
            promise: contents.promise.newest().copied().unwrap_or_default(),
            leased,
            root,
            disk_space,
        })))
    }

    fn format(&self, identity: Identity) -> Result<Reply, Refusal> {
        let mut contents = self.contents.write();
        if !contents.is_blank(&*self.disk).map_err(disk_failed)? {
            return Err(Refusal::NotBlank);
        }
        *self.attached.lock() = None;
        contents.format(&*self.disk, identity).map_err(disk_failed)?;
        Ok(Reply::Done)
    }

    fn attach(&self, client: u64, identity: Identity, asked: Promise) -> Result<Reply, Refusal> {
        let mut contents = self.contents.write();
        if contents.identity() != Some(identity) || contents.was_deleted() {
            return Err(Refusal::WrongIdentity);
        }
        let given = contents.promise.newest().copied().unwrap_or_default();
        if !given.allows(asked) && Rule::Fence.holds() {
            return Err(Refusal::Fenced(given.epoch));
        }
        if given != asked {
            contents.give_promise(&*self.disk, asked).map_err(disk_failed)?;
        }
        contents.slabs.forget_failure();
        *self.attached.lock() = Some(Lease { client, heard: Instant::now() });
        self.greeting(&contents).map_err(disk_failed)
    }

    fn serve_attached(&self, client: &Client, request: Request) -> Result<Reply, Refusal> {
        let contents = self.contents.read();
        self.renew_lease(client.id)?;
        let identity = contents.identity().ok_or(Refusal::NotAttached)?;
        let may_retry = client.is_recent.load(Ordering::Relaxed)
            && matches!(request, Request::Put(_) | Request::PutRoot(_) | Request::Log(..));
        self.serve_or_detach((&contents, &identity), request, may_retry)
    }

    /// A disk error detaches the lender, which so learns that the loan's blocks may be lost.
    fn serve_borrower(&self, loan: Stamp, request: Request) -> Result<Reply, Refusal> {
        let contents = self.contents.read();
        let epoch = contents.promise.newest().copied().unwrap_or_default().epoch;
        if epoch != loan.epoch {
            return Err(Refusal::Fenced(epoch));
        }
        let identity = contents.identity().filter(|_| self.attached.lock().is_some());
        let may_retry = matches!(request, Request::PutLent(..));
        self.serve_or_detach(
            (&contents, &identity.ok_or(Refusal::NotAttached)?),
            request,
            may_retry,
        )
    }

    fn serve_or_detach(
        &self,
        (contents, identity): (&Contents, &Identity),
        request: Request,
        may_retry: bool,
    ) -> Result<Reply, Refusal> {
        validate::validate(&request, &identity.checksummer)?;
        self.carry_out(contents, identity, request).map_err(|error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded
                if may_retry && !contents.slabs.has_failed() =>
            {
                Refusal::Full
            }
            _ => self.detach_after(error),
        })
    }

    fn get_unfenced(&self, request: Request) -> Result<Reply, Refusal> {
        let contents = self.contents.read();
        let identity = contents.identity().ok_or(Refusal::WrongIdentity)?;
        validate::validate(&request, &identity.checksummer)?;
        self.carry_out(&contents, &identity, request).map_err(disk_failed)
    }

    fn detach_after(&self, error: io::Error) -> Refusal {
        log::error!("the disk failed: {error}");
        *self.attached.lock() = None;
        disk_failed(error)
    }

    fn renew_lease(&self, client: u64) -> Result<(), Refusal> {
        let mut attached = self.attached.lock();
        let lease = attached.as_mut().filter(|lease| lease.client == client);
        lease.ok_or(Refusal::NotAttached)?.heard = Instant::now();
        Ok(())
    }

    fn carry_out(
        &self,
        contents: &Contents,
        identity: &Identity,
        request: Request,
    ) -> io::Result<Reply> {
        let (slabs, checksummer) = (&contents.slabs, &identity.checksummer);
        let done = |()| Reply::Done;
        match request {
            Request::Get(spans) | Request::GetUnfenced(spans) => {
                slabs.get(&spans).map(Reply::Blocks)
            }
            Request::Check { spans, verify_from } => {
                slabs.check(checksummer, &spans, verify_from).map(Reply::Checked)
            }
            Request::Put(puts) => {
                puts.iter().try_for_each(|put| slabs.put(checksummer, put).map(drop)).map(done)
            }
            Request::PutLent(_, put) => slabs
                .put(checksummer, &put)
                .map(|is_whole| if is_whole { Reply::Done } else { Reply::Superseded }),
            Request::Reserve(span) => slabs.reserve(span).map(done),
            Request::Flush | Request::FlushLent(_) => {
                slabs.flush().and_then(|()| self.disk_space(contents))
            }
            Request::Ping => self.disk_space(contents),
            Request::Inventory => slabs.inventory().map(Reply::Inventory),
            Request::Trouble => slabs.measure_some().map(|()| Reply::Trouble(self.disk.trouble())),
            Request::ListSlabs => slabs.list().map(Reply::Slabs),
            Request::DropSlabs(ids) => ids
                .into_iter()
                .try_for_each(|id| slabs.remove(id))
                .and_then(|()| self.disk_space(contents)),
            Request::PutRoot(root) => contents.put_root(&*self.disk, root).map(done),
            Request::Damage { slab, row, part } => slabs.damage(slab, row, part).map(done),
            Request::Log(place, record) => {
                contents.log(&*self.disk, identity.server, place, &record).map(done)
            }
            Request::ReadLog(place) => {
                contents.read_log(&*self.disk, identity.server, place).map(Reply::Records)
            }
            Request::CheckJournal { reads_all } => {
                contents.check_journal(&*self.disk, reads_all).map(Reply::LostRecords)
            }
            Request::MendJournal => contents.mend_journal(&*self.disk).map(done),
            Request::Hello
            | Request::Format(_)
            | Request::Attach(..)
            | Request::UseNearTags
            | Request::Select(_) => {
                unreachable!("served apart")
            }
        }
    }

    /// Waits out the requests in progress, if there is anything to change.
    fn change_traits(&self, client: u64, change: fn(&mut Traits)) -> Result<Reply, Refusal> {
        let changed = |contents: &Contents| {
            let mut traits = contents.traits();
            change(&mut traits);
            self.renew_lease(client).map(|()| Some(traits).filter(|it| *it != contents.traits()))
        };
        if changed(&self.contents.read())?.is_some() {
            let mut contents = self.contents.write();
            if let Some(traits) = changed(&contents)? {
                contents
                    .set_traits(&*self.disk, traits)
                    .map_err(|error| self.detach_after(error))?;
            }
        }
        Ok(Reply::Done)
    }

    fn disk_space(&self, contents: &Contents) -> io::Result<Reply> {
        require_present(contents)?;
        self.disk.disk_space().map(Reply::DiskSpace)
    }
}

fn require_present(contents: &Contents) -> io::Result<()> {
    if contents.identity_was_deleted() { Err(emptied()) } else { Ok(()) }
}

fn disk_failed(error: impl ToString) -> Refusal {
    Refusal::Disk(error.to_string())
}

impl Client {
    /// Blocks on the disk.
    pub fn handle(&self, request: Request) -> Result<Reply, Refusal> {
        match request {
            _ if request.is_describe() => {
                self.is_recent.store(true, Ordering::Relaxed);
                let (peer, machine) = (PeerInfo::of_this_program(), self.store.disk.machine());
                Ok(Reply::Description(ServerInfo { peer, machine }))
            }
            Request::Select(_) => Err(Refusal::NoSuchDisk),
            Request::Hello => self.store.hello(),
            Request::Format(identity) => self.store.format(identity),
            Request::Attach(identity, promise) => self.store.attach(self.id, identity, promise),
            Request::PutLent(loan, _) | Request::FlushLent(loan) => {
                self.store.serve_borrower(loan, request)
            }
            Request::UseNearTags => self.store.change_traits(self.id, |it| it.has_near_tags = true),
            Request::MendJournal => {
                self.store.serve_attached(self, request)?;
                self.store.change_traits(self.id, |it| it.has_lost_records = false)
            }
            Request::GetUnfenced(_) => self.store.get_unfenced(request),
            Request::ReadLog(_) if self.store.renew_lease(self.id).is_err() => {
                self.store.get_unfenced(request)
            }
            request => self.store.serve_attached(self, request),
        }
    }

    /// Whether no request is running on a thread of its own.
    pub fn store_is_idle(&self) -> bool {
        self.store.threads.available_permits() == MAX_THREADS
    }

    /// Runs the request on a thread of its own, to its end even if the caller goes away.
    pub async fn call(self: Arc<Self>, request: Request) -> Result<Reply, Refusal> {
        let permit = self.store.threads.clone().acquire_owned().await.map_err(disk_failed)?;
        let handle = move || (self.handle(request), permit).0;
        tokio::task::spawn_blocking(handle).await.map_err(disk_failed)?
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.store.attached.lock().take_if(|lease| lease.client == self.id);
    }
}
