//! Takes each call to whoever answers it: this mount's own filesystem, a delegation, or the leader.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::leases::Leases;
use super::link::LeaderLink;
use super::reading::Reader;
use super::replay::ReplayState;
use super::unstable::MAX_CHANGES;
use super::xattr_cache::XattrCache;
use crate::array::ArrayError;
use crate::fs::{self, FsError, InodeId, Result};
use crate::protocol::{PeerInfo, ProtocolRevision};
use crate::servers::{ArraySettings, session};
use crate::share::leader::{Administrator, Leader, Notice};
use crate::share::transport::Network;
use crate::share::wire::{
    Action, Answer, Call, Handle, Lead, LeaderRefusal, LeaderReply, LockKind, LockOwner, MountId,
    RequestBody, Requests, Terms,
};
use crate::sync::{Finally, Watched};

/// However short the I/O timeout is, a call waits as long as a change of leader can take.
pub(super) const FAILOVER_TIME: Duration = Duration::from_secs(15);

/// Which changes are durable before they return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    None,
    /// Those to directories, as `-o dirsync` asks.
    Names,
    All,
}

impl Durability {
    pub(super) fn covers(self, action: &Action) -> bool {
        match self {
            Durability::None => false,
            Durability::Names => action.changes() && !action.alters(),
            Durability::All => action.changes(),
        }
    }
}

/// What the options of a mount ask of its daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Behaviour {
    pub access: fs::Access,
    pub durability: Durability,
}

pub struct ClientSettings {
    pub array: ArraySettings,
    pub fs: fs::Options,
    /// What this mount asks of the volume's settings.
    pub requests: Requests,
    /// What `status` calls this mount.
    pub name: String,
    pub lead: Lead,
    pub durability: Durability,
    /// `None` for a mount that neither follows nor is followed.
    pub network: Option<Arc<dyn Network>>,
    pub notices: mpsc::Sender<Notice>,
}

pub struct VolumeClient {
    pub(super) settings: ClientSettings,
    pub(super) id: MountId,
    /// That of the settings, until a remount.
    pub(super) behaviour: Mutex<Behaviour>,
    /// Wakes the calls when there is a new link, or there will be no more.
    pub(super) state: Watched<ClientState>,
    pub(super) leader: watch::Sender<Option<Arc<Leader>>>,
    pub(super) administrator: OnceLock<Administrator>,
    pub(super) stopped: CancellationToken,
    reader: Reader,
    pub(super) xattr_cache: Mutex<XattrCache>,
    pub(super) changes: Semaphore,
    handles: AtomicU64,
}

pub(super) struct ClientState {
    pub link: Option<Arc<LeaderLink>>,
    pub replay: ReplayState,
    /// The number of the last session that was tried, and of the last that was welcomed.
    pub tried: u64,
    pub welcomed: u64,
    /// The leader has the receipts of the sessions from this one on.
    pub since: u64,

    pub inode_base: u64,
    /// Until an application or the operator has been told.
    pub has_lost_changes: bool,
    /// It will neither lead nor follow again.
    pub is_fenced: bool,
}

impl VolumeClient {
    pub(super) fn new(settings: ClientSettings) -> VolumeClient {
        let id = MountId((settings.array.seed >> 65) as u64);
        let (link, tried, welcomed, since, inode_base, has_lost_changes, is_fenced) =
            Default::default();
        let replay = ReplayState::new(id);
        VolumeClient {
            reader: Reader::new(&settings.array),
            behaviour: Mutex::new(Behaviour {
                access: settings.fs.access,
                durability: settings.durability,
            }),
            settings,
            id,
            state: Watched::new(ClientState {
                link,
                replay,
                tried,
                welcomed,
                since,
                inode_base,
                has_lost_changes,
                is_fenced,
            }),

            leader: watch::Sender::new(None),
            administrator: OnceLock::new(),
            stopped: CancellationToken::new(),
            xattr_cache: Mutex::default(),
            changes: Semaphore::new(MAX_CHANGES),
            handles: AtomicU64::new(1),
        }
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn behaviour(&self) -> Behaviour {
        *self.behaviour.lock()
    }

    pub fn remount(&self, wanted: Behaviour) {
        let mut behaviour = self.behaviour.lock();
        *behaviour = wanted;
        self.leader.borrow().iter().for_each(|leader| leader.fs().set_access(wanted.access));
    }

    /// Whether other mounts may ever change the volume under this one.
    pub fn can_share(&self) -> bool {
        self.settings.network.is_some()
    }

    /// Whether any other mount may have had the volume since this one was mounted.
    pub fn was_shared(&self) -> bool {
        self.leader.borrow().as_ref().is_none_or(|leader| leader.was_shared())
    }

    /// Whether `owner` has an exclusive lock on the file, which another mount could be next to get.
    pub fn keeps_others_out(&self, file: InodeId, owner: LockOwner) -> bool {
        self.was_shared() && self.state.lock().replay.holds(file, owner, LockKind::Exclusive)
    }

    /// A follower cannot know, as the setting may change at any time.
    pub fn may_keep_trash(&self) -> bool {
        self.leader.borrow().as_ref().is_none_or(|leader| leader.fs().keeps_trash())
    }

    /// What the leader has said of itself, as of the last join.
    pub fn leader_info(&self) -> Option<PeerInfo> {
        self.state.lock().link.as_ref().map(|link| link.peer.clone())
    }

    /// Asks a server what it can do, for when the leader is too old to have asked.
    pub async fn describe_server(&self, address: &str) -> Option<PeerInfo> {
        let (connection, _) = session::hello(&*self.settings.array.dialer, address).await.ok()?;
        Some(session::describe(&*connection).await.ok()?.peer)
    }

    /// This mount as the leader, whenever it is.
    pub fn leadership(&self) -> watch::Receiver<Option<Arc<Leader>>> {
        self.leader.subscribe()
    }

    pub fn new_handle(&self) -> Handle {
        Handle(self.handles.fetch_add(1, Relaxed))
    }

    /// Takes back `lookups` of the times that an inode was handed out.
    pub fn forget(&self, id: InodeId, lookups: u64) {
        self.leader.borrow().iter().for_each(|leader| leader.fs().forget(id, lookups));
    }

    /// An earlier leader may have shown this mount a change that it never answered. So a call that reads
    /// waits until that change has been made again, whatever its inode: a look-up shows those of others.
    pub(super) async fn link_for(&self, call: &Call) -> Result<Arc<LeaderLink>> {
        loop {
            let link = self.link().await?;
            if !(call.action.only_reads() && self.state.lock().replay.is_repeating(link.session)) {
                return Ok(link);
            }
            // The change has a limit of its own, for each leader.
            let is_over = |state: &mut ClientState| {
                (link.has_ended() || !state.replay.is_repeating(link.session)).then_some(())
            };
            Box::pin(self.state.wait_until(is_over)).await;
        }
    }

    pub(super) async fn link(&self) -> Result<Arc<LeaderLink>> {
        let current = |state: &mut ClientState| match state {
            ClientState { link: Some(link), .. } if !link.has_ended() => Some(Ok(link.clone())),
            ClientState { is_fenced: true, .. } => Some(Err(ArrayError::Deposed.into())),
            _ => None,
        };
        if let Some(link) = current(&mut self.state.lock()) {
            return link;
        }
        let limit = self.settings.array.io_timeout.max(FAILOVER_TIME);
        Box::pin(timeout(limit, self.state.wait_until(current)))
            .await
            .unwrap_or(Err(FsError::NoLeader))
    }

    pub async fn call(&self, mut call: Call) -> Result<Answer> {
        if matches!(call.action, Action::Xattr(_) | Action::XattrNames)
            && let Some(answer) = self.xattr_cache.lock().answer(&call, Instant::now())
        {
            return answer;
        }
        let mut prefetched = None;
        if let Action::Read { offset, length, directly } = &mut call.action {
            let link = self.state.lock().link.clone().filter(|link| link.leader().is_none());
            prefetched =
                link.and_then(|link| self.reader.prepare(&link, call.inode, *offset, *length));
            *directly = prefetched.is_some();
        }
        loop {
            match (self.send(&call, None).await?.0, &mut call.action, prefetched.take()) {
                (Answer::BlockMap(map, bytes), Action::Read { directly, .. }, Some(prefetched)) => {
                    match Box::pin(self.reader.read(&map, bytes, prefetched)).await {
                        Some(data) => return Ok(Answer::Data(data)),
                        None => *directly = false,
                    }
                }
                (answer, ..) => return Ok(answer),
            }
        }
    }

    /// For a call whose answer a kernel will cache, or whose permissions a kernel has checked.
    pub async fn call_on(&self, call: Call, terms: Terms) -> Result<(Answer, Leases)> {
        self.send(&call, Some(terms)).await
    }

    async fn send(&self, call: &Call, terms: Option<Terms>) -> Result<(Answer, Leases)> {
        let _setting = matches!(call.action, Action::SetXattr { .. }).then(|| {
            self.xattr_cache.lock().begin_change(call.inode);
            Finally(|| self.xattr_cache.lock().end_change())
        });
        let (answer, leases) = self.deliver(call, terms).await?;
        // Among several mounts it is durable already, as this one has not offered to keep it.
        if self.behaviour().durability.covers(&call.action) && matches!(leases, Leases::Exclusive) {
            Box::pin(self.make_durable(call, &answer)).await?;
        }
        Ok((answer, leases))
    }

    /// If that fails, the caller never learns of the inode that the answer hands out.
    async fn make_durable(&self, call: &Call, answer: &Answer) -> Result<()> {
        let sync = Call { inode: InodeId::ROOT, handle: None, action: Action::Sync };
        let Err(error) = self.deliver(&sync, None).await else { return Ok(()) };
        if let (Answer::Attr(attr) | Answer::Opened { attr, .. }, false) =
            (answer, call.action.alters())
        {
            self.forget(attr.inode, 1);
            let close = Call { inode: attr.inode, handle: call.handle, action: Action::Close };
            if close.handle.is_some() {
                let _ = self.deliver(&close, None).await;
            }
        }
        Err(error)
    }

    async fn deliver(&self, call: &Call, terms: Option<Terms>) -> Result<(Answer, Leases)> {
        if call.action.only_releases() {
            self.state.lock().replay.admit(call)?;
        }
        let link = self.link_for(call).await?;
        if let Some(leader) = link.leader() {
            self.state.lock().replay.admit(call)?;
            match leader.serve_exclusive(call).await {
                // It was too late to count when this mount decided that it could follow.
                Some(Ok(_))
                    if call.action.changes()
                        && link.has_ended()
                        && leader.holds_the_only_copy() =>
                {
                    return Err(ArrayError::Deposed.into());
                }
                Some(Err(FsError::Array(ArrayError::Deposed))) => {
                    _ = link.fail(LeaderRefusal::NotLeading)
                }
                Some(Ok(answer @ (Answer::Opened { .. } | Answer::Locked(_)))) => {
                    let mut state = self.state.lock();
                    if !link.has_ended() {
                        state.replay.note(call, &answer);
                        return Ok((answer, Leases::Exclusive));
                    }
                }
                Some(answer) => return Ok((answer?, Leases::Exclusive)),
                None => {}
            }
        }
        if link.can_delegate()
            && let Some((answer, leases)) = Box::pin(self.answer_ahead(&link, call, terms)).await
        {
            return Ok((answer?, leases));
        }
        Box::pin(self.send_until_answered(call, terms)).await
    }

    /// A follower learns from each ping what is durable. A leader must look.
    pub(super) fn settle_own(&self, link: &LeaderLink, leader: &Leader) {
        if !self.state.lock().replay.unstable.is_empty() {
            let durable = leader.fs().durable();
            let mut state = self.state.lock();
            if !link.has_ended() {
                state.replay.settle(durable);
            }
        }
    }

    pub fn set_administrator(&self, administrator: Administrator) {
        let _ = self.administrator.set(administrator);
    }

    /// Has the leader's administrator answer. It is sent once, whatever comes of it.
    /// It is `Unsupported` if the leader is older than the revision that the request `needs`.
    pub async fn administer(&self, request: Bytes, needs: ProtocolRevision) -> Result<Bytes> {
        let link = self.link().await?;
        if link.peer.revision < needs {
            return Err(FsError::Unsupported);
        }
        let answer = match (link.leader(), self.administrator.get()) {
            (Some(_), Some(administrator)) => administrator(request).await,
            _ => match link.ask(RequestBody::Admin(request)).await {
                Ok(LeaderReply::Admin(answer)) => Some(answer),
                _ => None,
            },
        };
        answer.ok_or(FsError::NoLeader)
    }

    /// Ends every task and connection at once, as a crash would.
    pub fn stop(&self) {
        self.stopped.cancel();
        self.leader.borrow().iter().for_each(|leader| leader.fs().array().stop());
        self.fence();
    }

    pub(super) fn fence(&self) {
        let mut state = self.state.lock();
        state.is_fenced = true;
        state.link.take().map(|link| link.fail(LeaderRefusal::NotLeading));
        self.state.notify();
    }
}
