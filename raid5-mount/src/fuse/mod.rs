//! The FUSE adapter. The kernel checks permissions; all else is passed on.
//!
//! A call is tried on the thread that received it, and becomes a task only if it must wait.
//!
//! A mount that cannot share leaves `flush` unimplemented, which spares its round trip, and leaves locks
//! to the kernel. The kernel settles both for good when it mounts, so one that can share pays for them
//! even while it is alone.

mod acls;
mod actions;
mod attributes;
mod backups;
mod busy_poll;
mod caller;
mod errno;
mod files;
mod init;
mod inode_flags;
mod kernel;
mod killable;
mod listing;
mod locking;
mod mappings;
mod open_files;
mod operations;
mod owner;
mod pages;
mod remover;
mod replies;

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use fuser::{FileHandle, INodeNo, Request};
use raid5_core::fs::{ACCESS_ACL, Attr, DEFAULT_ACL, FsError, InodeId, Result};
use raid5_core::share::{Action, Answer, Call, Handle, Leases, Lifetimes, Terms, VolumeClient};

use crate::remount::Remounts;
use acls::Acls;
pub use backups::BACKUP_NAME;
use backups::Backup;
pub use busy_poll::BusyPoll;
use caller::Caller;
use errno::errno;
pub use kernel::Kernel;
use killable::Abandoned;
use listing::Listings;
use locking::Waiters;
use owner::Owners;
use remover::Removers;
use replies::{Cacheable, Respond};

/// Where every change passes through this kernel or is told to it, what it caches stays true.
const LONG_CACHE_TIME: Duration = Duration::from_secs(24 * 3600);

pub struct Adapter {
    volume: Arc<Volume>,
    runtime: tokio::runtime::Handle,
    busy_poll: Arc<BusyPoll>,
    removers: Removers,
    /// Whether the kernel checks who sets the flags of an inode.
    guards_flags: bool,
}

/// What a call needs after its thread has gone on to the next.
struct Volume {
    client: Arc<VolumeClient>,
    kernel: Kernel,
    acls: Acls,
    backup: Backup,
    listings: Listings,
    waiters: Waiters,
    owners: Owners,
    remounts: Arc<Remounts>,
    abandoned: Abandoned,
}

/// An inode, the open file that a call comes through, and the thread that makes it.
#[derive(Clone, Copy)]
struct Target {
    inode: InodeId,
    handle: Option<Handle>,
    caller: Caller,
}

impl From<(&Request, INodeNo)> for Target {
    fn from((request, inode): (&Request, INodeNo)) -> Target {
        Target { inode: InodeId(inode.0), handle: None, caller: Caller::of(request) }
    }
}

impl From<(&Request, INodeNo, FileHandle)> for Target {
    fn from((request, inode, FileHandle(handle)): (&Request, INodeNo, FileHandle)) -> Target {
        Target { handle: (handle != 0).then_some(Handle(handle)), ..(request, inode).into() }
    }
}

impl Target {
    fn call(self, action: Action) -> Call {
        Call { inode: self.inode, handle: self.handle, action }
    }
}

impl Volume {
    async fn send(
        &self,
        target: Target,
        action: Action,
        terms: Option<Terms>,
    ) -> Result<(Answer, Leases)> {
        if action.changes() {
            self.remounts.catch_up();
        }
        self.send_killably(target.call(action), terms, target.caller).await
    }

    async fn call(&self, target: Target, action: Action) -> Result<Answer> {
        Ok(self.send(target, action, None).await?.0)
    }

    /// The kernel does not get them.
    async fn attributes(&self, target: Target) -> Result<Attr> {
        match self.call(target, Action::Attributes).await? {
            Answer::Attr(attr) => Ok(attr),
            _ => Err(FsError::WrongReply),
        }
    }

    /// For an answer with one inode, which the kernel will cache.
    async fn call_on(
        &self,
        target: Target,
        action: Action,
        terms: Terms,
    ) -> Result<Cacheable<Answer>> {
        let refreshes = matches!(action, Action::Attributes | Action::Birth);
        let gives_away = matches!(action, Action::SetAttributes(set) if set.uid.is_some());
        let reaches_kernel = !matches!(action, Action::Open | Action::SetFlags { .. });
        let (mut answer, leases) = self.send(target, action, Some(terms)).await?;
        let mut lifetimes = self.lifetimes(&leases, 0);
        match &answer {
            Answer::Attr(attr) | Answer::Born(attr, _) if refreshes => {
                self.acls.note_refreshed(attr)
            }
            Answer::Attr(attr) if self.acls.may_be_stale(attr) && self.client.was_shared() => {
                lifetimes.attributes = Duration::ZERO;
            }
            _ => {}
        }
        if let Answer::Attr(attr) | Answer::Born(attr, _) | Answer::Opened { attr, .. } = &answer
            && reaches_kernel
            && self.client.can_share()
        {
            self.owners.note(attr, gives_away);
        }
        match &mut answer {
            Answer::Attr(attr) | Answer::Born(attr, _) if self.backup.has(attr) => {
                if refreshes {
                    attr.inode = attr.inode.across_snapshots();
                } else {
                    lifetimes.attributes = Duration::ZERO;
                }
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
    pub fn new(
        client: Arc<VolumeClient>,
        busy_poll: Arc<BusyPoll>,
        kernel: Kernel,
        remounts: Arc<Remounts>,
    ) -> Adapter {
        let volume = Volume {
            client,
            kernel,
            acls: Acls::default(),
            backup: Backup::default(),
            listings: Listings::default(),
            waiters: Waiters::default(),
            owners: Owners::default(),
            remounts,
            abandoned: Abandoned::default(),
        };
        let runtime = tokio::runtime::Handle::current();
        Adapter {
            volume: Arc::new(volume),
            runtime,
            busy_poll,
            removers: Removers::default(),
            guards_flags: false,
        }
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
            reply.respond(work(volume, target).await.map_err(|error| errno(error, target.inode)))
        });
    }

    fn ask(&self, target: impl Into<Target>, reply: impl Respond<Answer>, action: Action) {
        self.answer(target, reply, async move |volume, target| volume.call(target, action).await);
    }

    /// An ACL is the owner's to change, and any other attribute that of whoever may write.
    fn change_xattr(
        &self,
        target: Target,
        name: &[u8],
        action: Action,
        reply: impl Respond<Answer>,
    ) {
        if name != ACCESS_ACL && name != DEFAULT_ACL {
            return self.ask(target, reply, action);
        }
        self.answer(target, reply, async move |volume, target| {
            Ok(volume.call_as_owner(target, action).await?.0)
        });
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
