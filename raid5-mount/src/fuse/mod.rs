//! The FUSE adapter. The kernel checks permissions; all else is passed on.
//!
//! A call is tried on the thread that received it, and becomes a task only if it must wait.
//!
//! A mount that cannot share leaves `open`, `create` and `flush` unimplemented, which spares their
//! round trips, and leaves locks to the kernel. The kernel settles both for good when it mounts, so
//! one that can share pays for them even while it is alone.

mod acls;
mod actions;
mod busy_poll;
mod caller;
mod errno;
mod files;
mod kernel;
mod listing;
mod locking;
mod operations;
mod owner;
mod pages;
mod remover;
mod replies;

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use fuser::{FileHandle, INodeNo};
use raid5_core::fs::{InodeId, Result};
use raid5_core::share::{Action, Answer, Call, Handle, Leases, Lifetimes, Terms, VolumeClient};

use acls::Acls;
pub use busy_poll::BusyPoll;
use errno::errno;
pub use kernel::Kernel;
use listing::Listings;
use locking::Waiters;
use remover::Removers;
use replies::{Cacheable, Respond};

/// Where every change passes through this kernel or is told to it, what it caches stays true.
const LONG_CACHE_TIME: Duration = Duration::from_secs(24 * 3600);

pub struct Adapter {
    volume: Arc<Volume>,
    runtime: tokio::runtime::Handle,
    busy_poll: Arc<BusyPoll>,
    removers: Removers,
}

/// What a call needs after its thread has gone on to the next.
struct Volume {
    client: Arc<VolumeClient>,
    kernel: Kernel,
    acls: Acls,
    listings: Listings,
    waiters: Waiters,
}

/// An inode, and the open file that a call comes through.
#[derive(Clone, Copy)]
struct Target(InodeId, Option<Handle>);

impl From<INodeNo> for Target {
    fn from(inode: INodeNo) -> Target {
        Target(InodeId(inode.0), None)
    }
}

impl From<(INodeNo, FileHandle)> for Target {
    fn from((inode, FileHandle(handle)): (INodeNo, FileHandle)) -> Target {
        Target(InodeId(inode.0), (handle != 0).then_some(Handle(handle)))
    }
}

impl Volume {
    fn call(
        &self,
        Target(inode, handle): Target,
        action: Action,
    ) -> impl Future<Output = Result<Answer>> {
        self.client.call(Call { inode, handle, action })
    }

    /// For an answer with one inode, which the kernel will cache.
    async fn call_on(
        &self,
        Target(inode, handle): Target,
        action: Action,
        terms: Terms,
    ) -> Result<Cacheable<Answer>> {
        let refreshes = matches!(action, Action::Attributes);
        let (answer, leases) = self.client.call_on(Call { inode, handle, action }, terms).await?;
        let mut lifetimes = self.lifetimes(&leases, 0);
        match &answer {
            Answer::Attr(attr) if refreshes => self.acls.note_refreshed(attr),
            Answer::Attr(attr) if self.acls.may_be_stale(attr) && self.client.was_shared() => {
                lifetimes.attributes = Duration::ZERO;
            }
            _ => {}
        }
        Ok(Cacheable(answer, lifetimes))
    }

    fn lifetimes(&self, leases: &Leases, index: usize) -> Lifetimes {
        if self.client.can_share() {
            leases.lifetimes(index)
        } else {
            Lifetimes::both(LONG_CACHE_TIME)
        }
    }
}

impl Adapter {
    pub fn new(client: Arc<VolumeClient>, busy_poll: Arc<BusyPoll>, kernel: Kernel) -> Adapter {
        let volume = Volume {
            client,
            kernel,
            acls: Acls::default(),
            listings: Listings::default(),
            waiters: Waiters::default(),
        };
        let runtime = tokio::runtime::Handle::current();
        Adapter { volume: Arc::new(volume), runtime, busy_poll, removers: Removers::default() }
    }

    fn drive(&self, call: impl Future<Output = ()> + Send + 'static) {
        let _in_runtime = self.runtime.enter();
        let mut call = Box::pin(call);
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(call);
        } else {
            self.busy_poll.after_reply();
        }
    }

    fn answer<T, Work>(
        &self,
        target: impl Into<Target>,
        reply: impl Respond<T>,
        work: impl FnOnce(Arc<Volume>, Target) -> Work + Send + 'static,
    ) where
        Work: Future<Output = Result<T>> + Send + 'static,
    {
        let (volume, target) = (self.volume.clone(), target.into());
        // Its future is made in place, as that takes several KiB.
        self.drive(async move {
            reply.respond(work(volume, target).await.map_err(|error| errno(error, target.0)))
        });
    }

    fn ask(&self, target: impl Into<Target>, reply: impl Respond<Answer>, action: Action) {
        self.answer(target, reply, async move |volume, target| volume.call(target, action).await);
    }

    fn ask_to_cache(
        &self,
        target: impl Into<Target>,
        reply: impl Respond<Cacheable<Answer>>,
        action: Action,
    ) {
        self.answer(target, reply, async move |volume, target| {
            volume.call_on(target, action, Terms::default()).await
        });
    }
}
