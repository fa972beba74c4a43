//! The streams that this mount makes and takes, and the commands that keep a replica.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use raid5_core::cli::control::{ControlResult, Failure, Pulled, Severity, TransferId};
use raid5_core::fs::backup::{BackupError, Received, Receiver, Retention, SendRequest, Sender};
use raid5_core::fs::{FsError, Hold, InodeId, SnapshotId, Time};
use raid5_core::text::printable;
use tokio::time::{Instant, sleep};

use super::{History, explain};
use crate::fuse::BACKUP_NAME;

/// Beyond so many, the one that has waited longest for its reader ends.
const MAX_SENDERS: usize = 8;
/// A command that was killed leaves its stream behind, with the memory that it takes.
const MAX_IDLE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Transfers {
    senders: parking_lot::Mutex<BTreeMap<TransferId, (Instant, Sender)>>,
    /// Held through each step, so that no two streams change the snapshot at once.
    receiver: tokio::sync::Mutex<Option<(TransferId, Instant, Receiver)>>,
    last_id: parking_lot::Mutex<u64>,
}

pub fn refusal(error: BackupError) -> Failure {
    match error {
        BackupError::Fs(error) if error.is_loss() => {
            let message =
                format!("{error}; metadata is lost, see: raid5-admin drop-lost --dry-run");
            Failure::from(error).saying(message)
        }
        BackupError::Fs(error) => explain(error),
        error => error.into(),
    }
}

fn ended() -> Failure {
    Failure::new(
        Failure::INTERRUPTED,
        "the stream has ended, as another mount leads or it was idle for an hour; send it again",
    )
}

impl Transfers {
    /// From the clock, so that the next leader gives out others.
    fn new_id(&self) -> TransferId {
        let (now, mut last) =
            (SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(), self.last_id.lock());
        *last = (now.as_nanos() as u64).max(*last + 1);
        TransferId(*last)
    }

    fn keep(&self, id: TransferId, sender: Sender) {
        let mut senders = self.senders.lock();
        let idlest = senders.iter().min_by_key(|(_, (since, _))| *since).map(|(id, _)| *id);
        idlest.filter(|_| senders.len() >= MAX_SENDERS).map(|id| senders.remove(&id));
        senders.insert(id, (Instant::now(), sender));
    }
}

/// Takes the receiver out, so that a step which fails or is cancelled ends its stream.
fn take(
    slot: &mut Option<(TransferId, Instant, Receiver)>,
    id: TransferId,
) -> ControlResult<Receiver> {
    match slot.take_if(|(own, ..)| *own == id) {
        Some((.., receiver)) => Ok(receiver),
        None if slot.is_some() => Err(Failure::new(
            Failure::BUSY,
            "another stream is being received, and has taken the place of this one",
        )),
        None => Err(ended()),
    }
}

impl History {
    pub(super) async fn end_idle_transfers(self: Arc<Self>) {
        loop {
            sleep(MAX_IDLE / 10).await;
            self.transfers.senders.lock().retain(|_, (since, _)| since.elapsed() < MAX_IDLE);
            self.transfers
                .receiver
                .lock()
                .await
                .take_if(|(_, since, _)| since.elapsed() >= MAX_IDLE);
        }
    }

    pub async fn start_send(&self, request: SendRequest) -> ControlResult<(TransferId, u64)> {
        let sender = Sender::start(self.fs.clone(), request).await.map_err(refusal)?;
        let (id, estimate) = (self.transfers.new_id(), sender.estimate());
        self.transfers.keep(id, sender);
        Ok((id, estimate))
    }

    pub async fn pull(&self, id: TransferId) -> ControlResult<Pulled> {
        let (_, mut sender) = self.transfers.senders.lock().remove(&id).ok_or_else(ended)?;
        let Some(bytes) = sender.next().await.map_err(refusal)? else {
            return sender.finish().await.map(Pulled::End).map_err(refusal);
        };
        self.transfers.keep(id, sender);
        Ok(Pulled::Bytes(bytes))
    }

    pub fn cancel_send(&self, id: TransferId) {
        self.transfers.senders.lock().remove(&id);
    }

    pub async fn start_receive(&self, makes_replica: bool) -> TransferId {
        let (id, receiver) =
            (self.transfers.new_id(), Receiver::new(self.fs.clone(), makes_replica));
        *self.transfers.receiver.lock().await = Some((id, Instant::now(), receiver));
        id
    }

    pub async fn push(&self, id: TransferId, bytes: &[u8]) -> ControlResult<()> {
        let mut slot = self.transfers.receiver.lock().await;
        let mut receiver = take(&mut slot, id)?;
        receiver.push(bytes).await.map_err(refusal)?;
        *slot = Some((id, Instant::now(), receiver));
        Ok(())
    }

    pub async fn end_receive(self: Arc<Self>, id: TransferId) -> ControlResult<Received> {
        // In a task of its own, so that the kernel is told even if the caller goes away.
        let work = self.fs.array().clone().spawn(async move {
            let mut slot = self.transfers.receiver.lock().await;
            let (receiver, before) = (take(&mut slot, id)?, self.shown());
            let old_names = self.root_names().await;
            let received = receiver.finish(self.leader.recall_all()).await;
            // One that has waited too long for the servers still takes effect when they return.
            while self.fs.is_rolling_back() {
                sleep(Duration::from_secs(1)).await;
            }
            if self.shown() != before {
                self.kernel.note_replica(true);
                self.kernel.drop_names([old_names, self.root_names().await].concat()).await;
                self.kernel
                    .drop_inodes(
                        self.fs.held().into_iter().filter(|id| !id.is_in_snapshots()).collect(),
                    )
                    .await;
                self.losses.walk_soon();
            }
            let received = received.map_err(refusal)?;
            log::info!("received the snapshot {}", printable(&received.name));
            if before.is_none() {
                self.monitor.note(Severity::Info, "the volume has become a replica");
            }
            Ok(received)
        });
        work.await.ok().flatten().unwrap_or_else(|| Err(ended()))
    }

    fn shown(&self) -> Option<SnapshotId> {
        self.fs.backup_state(false).replica.map(|replica| replica.snapshot.id)
    }

    /// As many as can be read.
    async fn root_names(&self) -> Vec<(InodeId, Bytes)> {
        let (mut names, mut cookie) = (Vec::new(), 0);
        while let Ok(entries) = self.fs.list(InodeId::ROOT, cookie..u64::MAX, 1024).await
            && let Some(last) = entries.last()
        {
            cookie = last.cookie.saturating_add(1);
            entries.iter().for_each(|entry| self.fs.forget(entry.attr.inode, 1));
            names.extend(entries.into_iter().map(|entry| (InodeId::ROOT, entry.name)));
        }
        names
    }

    pub async fn abort_receive(&self) -> ControlResult<bool> {
        let mut slot = self.transfers.receiver.lock().await;
        *slot = None;
        self.fs.abort_receiving().await.map_err(refusal)
    }

    pub async fn snapshot_present(&self, anew: bool) -> ControlResult<Bytes> {
        let _recalled = self.leader.recall_all().await.map_err(explain)?;
        match self.fs.snapshot_present(anew).await.map_err(refusal)? {
            // A script deletes that one before each run of its tool, so no hold may stay on it.
            name if name == BACKUP_NAME => self.fs.snapshot_present(true).await.map_err(refusal),
            name => Ok(name),
        }
    }

    pub async fn hold(&self, name: &Bytes, hold: Hold) -> ControlResult<()> {
        let is_pending = hold.is_pending;
        self.fs.hold(name, hold).await.map_err(refusal)?;
        if is_pending { Ok(()) } else { self.fs.delete_superseded().await.map_err(refusal) }
    }

    pub async fn forget_target(&self, target: &str) -> ControlResult<()> {
        if !self.fs.forget_target(target).await.map_err(refusal)? {
            let why =
                format!("no copy is kept on {target:?}; for the targets, run: raid5-admin status");
            return Err(Failure::new(Failure::NOT_FOUND, why));
        }
        self.fs.delete_superseded().await.map_err(refusal)
    }

    pub async fn settle_replica(
        &self,
        id: SnapshotId,
        time: Time,
        retention: Retention,
    ) -> ControlResult<Vec<Bytes>> {
        self.fs.confirm_shown(id, time).await.map_err(refusal)?;
        self.fs.thin(retention).await.map_err(refusal)
    }

    pub async fn promote(&self) -> ControlResult<Bytes> {
        let mut slot = self.transfers.receiver.lock().await;
        let name = self.fs.promote().await.map_err(refusal)?;
        *slot = None;
        self.monitor.note(Severity::Warning, "the replica has been promoted, and takes changes");
        Ok(name)
    }

    /// For the commands that change files, which a replica refuses.
    pub(super) fn require_no_replica(&self) -> ControlResult<()> {
        let why = "this volume is a replica, and takes no changes; to use it in place of its source, run: raid5-admin promote";
        if self.fs.is_replica() {
            Err(Failure::from(FsError::ReadOnly).saying(why))
        } else {
            Ok(())
        }
    }
}
