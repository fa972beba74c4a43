//! Answers `raid5-admin`, on the mount that leads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raid5_core::array::ArrayError;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{
    ControlResult, ControlService, Failure, InodeReport, Job, JobId, JobState, Location, Pulled,
    SettingsReport, Severity, SnapshotList, Status, TransferId, Trash,
};
use raid5_core::encryption::Secret;
use raid5_core::format::{FORMAT_VERSION, ServerId, VirtualBlock};
use raid5_core::fs::backup::{BackupState, Changes, Received, Retention, SendRequest};
use raid5_core::fs::{
    Amount, Amputation, Fs, FsError, Hold, InodeId, Limits, LossTracker, QuotaReport, SnapshotId,
    SpaceUse, Subject, Time, Undeleted, User,
};
use raid5_core::maintenance::{Corruption, Maintenance, ServerLoad, StripeReport};
use raid5_core::protocol::PeerInfo;
use raid5_core::share::{HandOverError, Leader};
use raid5_core::text::one_line;
use tarpc::context::Context;
use tokio::time::timeout;

use super::jobs::Jobs;
use crate::args::MountConfig;
use crate::fuse::Kernel;
use crate::history::{History, refusal};
use crate::log_file;
use crate::monitor::{HealthChange, Monitor};

/// Keeps a report within a frame.
const MAX_EXTENTS: usize = 50_000;
/// How long a report waits for the list of lost files to take in the latest changes.
const CATCH_UP_TIME: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Service {
    pub leader: Arc<Leader>,
    pub losses: Arc<LossTracker>,
    pub fs: Arc<Fs>,
    pub maintenance: Arc<Maintenance>,
    pub request: Arc<MountConfig>,
    pub kernel: Kernel,
    pub monitor: Arc<Monitor>,
    pub history: Arc<History>,
    pub jobs: Arc<Jobs>,
}

/// Fills in what each mount has for itself.
pub fn with_own_settings(
    of_volume: SettingsReport,
    request: &MountConfig,
    read_only: bool,
) -> SettingsReport {
    SettingsReport {
        read_only,
        cache: request.cache,
        io_timeout_seconds: request.io_timeout.as_secs_f64(),
        pid: std::process::id(),
        log: log_file::path().map(|path| path.to_string_lossy().into_owned().into()),
        ..of_volume
    }
}

impl Service {
    pub async fn fresh_status(&self) -> Status {
        let _ = timeout(CATCH_UP_TIME, self.losses.catch_up()).await;
        self.monitor.status()
    }

    fn with_addresses(&self, job: Job) -> ControlResult<Job> {
        let address_of = |text: &str| {
            self.request.address_of(text).map_err(|why| Failure::new(Failure::INVALID, why))
        };
        Ok(match job {
            Job::Repair { id, to: Some(to) } => Job::Repair { id, to: Some(address_of(&to)?) },
            Job::Replace { id, from, to } => Job::Replace { id, from, to: address_of(&to)? },
            Job::Add { address, spare } => Job::Add { address: address_of(&address)?, spare },
            Job::AddWitness { address } => Job::AddWitness { address: address_of(&address)? },
            job => job,
        })
    }
}

impl ControlService for Service {
    async fn status(self, _: Context) -> Status {
        self.fresh_status().await.in_version_1()
    }

    async fn stats(self, _: Context, reset: bool) -> Vec<ServerLoad> {
        if reset {
            self.maintenance.forget_bad_blocks();
        }
        self.maintenance.load(reset)
    }

    async fn settings(self, _: Context) -> SettingsReport {
        let health = self.maintenance.health();
        let of_volume = SettingsReport {
            volume: health.checksummer.volume.to_string(),
            format_version: FORMAT_VERSION,
            level: health.geometry.level.number(),
            width: health.geometry.width,
            data_blocks: health.geometry.data(),
            parity_blocks: health.geometry.level.parity(),
            block_size: BLOCK_SIZE,
            checksum: health.checksummer.checksum,
            epoch: health.epoch.0,
            zones: health.zones,
            servers: health.servers.into_iter().map(|server| server.address).collect(),
            ..SettingsReport::default()
        };
        with_own_settings(of_volume, &self.request, self.fs.access().is_read_only)
    }

    async fn inspect(self, _: Context, block: VirtualBlock) -> ControlResult<StripeReport> {
        self.maintenance.inspect(block).await.map_err(Failure::from)
    }

    async fn corrupt(
        self,
        _: Context,
        block: VirtualBlock,
        corruption: Corruption,
    ) -> ControlResult<ServerId> {
        let server = self.maintenance.corrupt(block, corruption).await?;
        log::warn!("damaged the stripe of block {block} on server {server}, as asked");
        // The next read of anything goes to the servers.
        self.kernel.drop_inodes(self.fs.held()).await;
        self.kernel.drop_files().await;
        self.fs.drop_cache();
        Ok(server)
    }

    async fn locate(self, _: Context, inode: InodeId, offset: u64) -> ControlResult<Location> {
        let fs = &self.fs;
        self.leader.recall_all().await?;
        fs.commit().await?;
        let found = fs.locate(inode, offset).await.map_err(|error| {
            let failure = Failure::from(error.clone());
            match error {
                FsError::PastEnd => failure.saying(format!(
                    "the file ends before byte {offset}; give a lower --offset, or another file"
                )),
                FsError::IsDirectory | FsError::Invalid => {
                    failure.saying("that is not a regular file; name one")
                }
                _ => failure,
            }
        })?;
        let hole = || {
            format!(
                "byte {offset} is in a hole, and is stored nowhere; see: raid5-admin show inode PATH"
            )
        };
        let (block, inline) = found.ok_or_else(|| Failure::new(Failure::NOT_FOUND, hole()))?;
        let place = self.maintenance.place(block).ok_or(ArrayError::Damaged(block))?;
        Ok(Location { block, server: place.server, parity_servers: place.parity_servers, inline })
    }

    async fn inode(self, _: Context, inode: InodeId) -> ControlResult<InodeReport> {
        let fs = &self.fs;
        self.leader.recall_all().await?;
        fs.commit().await?;
        let (mut extents, mut next) = (Vec::new(), Some(0));
        while let Some(offset) = next.filter(|_| extents.len() < MAX_EXTENTS) {
            let found;
            (found, next) = fs.extents(inode, offset).await?;
            extents.extend(found);
        }
        Ok(InodeReport { attr: fs.attributes(inode).await?, extents, more_extents: next.is_some() })
    }

    async fn offline(self, _: Context, id: ServerId) -> ControlResult<()> {
        self.maintenance.take_offline(&[id]).await.map_err(Failure::from)
    }

    async fn offline_all(self, _: Context, ids: Vec<ServerId>) -> ControlResult<()> {
        self.maintenance.take_offline(&ids).await.map_err(Failure::from)
    }

    async fn online(self, _: Context, id: ServerId) -> ControlResult<()> {
        self.maintenance.bring_online(id).await.map_err(Failure::from)
    }

    async fn start(self, _: Context, job: Job) -> ControlResult<JobId> {
        self.jobs.start(self.with_addresses(job)?, false)
    }

    async fn resume(self, _: Context, job: Job) -> ControlResult<JobId> {
        self.jobs.start(self.with_addresses(job)?, true)
    }

    async fn follow(self, _: Context, job: JobId) -> ControlResult<JobState> {
        self.jobs.follow(job).await
    }

    async fn unmount(self, _: Context) -> ControlResult<()> {
        Err(Failure::new(
            Failure::INVALID,
            "a mount is unmounted only through its own control socket",
        ))
    }

    async fn snapshots(self, _: Context) -> SnapshotList {
        self.history.snapshots().await
    }

    async fn snapshot_bytes(self, _: Context, root: InodeId) -> Option<u64> {
        self.history.snapshot_bytes(root).await
    }

    async fn take_snapshot(self, _: Context, name: Bytes) -> ControlResult<()> {
        self.history.take_snapshot(&name).await
    }

    async fn delete_snapshot(self, _: Context, name: Bytes) -> ControlResult<()> {
        self.history.delete_snapshot(&name).await
    }

    async fn roll_back(self, _: Context, name: Bytes) -> ControlResult<Bytes> {
        self.history.clone().roll_back(name).await
    }

    async fn trash(self, _: Context, top: Bytes) -> ControlResult<Trash> {
        self.history.trash(None, &top).await
    }

    async fn undelete(
        self,
        _: Context,
        path: Bytes,
        to: Option<Bytes>,
    ) -> ControlResult<Undeleted> {
        self.history.clone().undelete(None, path, to).await
    }

    async fn empty_trash(self, _: Context) -> ControlResult<u64> {
        self.history.empty_trash().await
    }

    async fn trash_of(self, _: Context, user: User, top: Bytes) -> ControlResult<Trash> {
        self.history.trash(Some(&user), &top).await
    }

    async fn undelete_as(
        self,
        _: Context,
        user: User,
        path: Bytes,
        to: Option<Bytes>,
    ) -> ControlResult<Undeleted> {
        self.history.clone().undelete(Some(user), path, to).await
    }

    async fn changes(self, _: Context, from: Bytes, to: Option<Bytes>) -> ControlResult<Changes> {
        self.history.changes(&from, to.as_ref()).await
    }

    async fn start_send(
        self,
        _: Context,
        request: SendRequest,
    ) -> ControlResult<(TransferId, u64)> {
        self.history.start_send(request).await
    }

    async fn pull(self, _: Context, id: TransferId) -> ControlResult<Pulled> {
        self.history.pull(id).await
    }

    async fn cancel_send(self, _: Context, id: TransferId) {
        self.history.cancel_send(id);
    }

    async fn start_receive(self, _: Context, makes_replica: bool) -> ControlResult<TransferId> {
        Ok(self.history.start_receive(makes_replica).await)
    }

    async fn push(self, _: Context, id: TransferId, bytes: Bytes) -> ControlResult<()> {
        self.history.push(id, &bytes).await
    }

    async fn end_receive(self, _: Context, id: TransferId) -> ControlResult<Received> {
        self.history.clone().end_receive(id).await
    }

    async fn abort_receive(self, _: Context) -> ControlResult<bool> {
        self.history.abort_receive().await
    }

    async fn backup_state(self, _: Context) -> ControlResult<(BackupState, bool)> {
        Ok((self.fs.backup_state(true), self.fs.has_own_files().await.map_err(refusal)?))
    }

    async fn snapshot_present(self, _: Context, anew: bool) -> ControlResult<Bytes> {
        self.history.snapshot_present(anew).await
    }

    async fn hold(self, _: Context, name: Bytes, hold: Hold) -> ControlResult<()> {
        self.history.hold(&name, hold).await
    }

    async fn forget_target(self, _: Context, target: String) -> ControlResult<()> {
        self.history.forget_target(&target).await
    }

    async fn settle_replica(
        self,
        _: Context,
        id: SnapshotId,
        time: Time,
        retention: Retention,
    ) -> ControlResult<Vec<Bytes>> {
        self.history.settle_replica(id, time, retention).await
    }

    async fn promote(self, _: Context) -> ControlResult<Bytes> {
        self.history.promote().await
    }

    async fn set_quota(
        self,
        _: Context,
        subject: Subject,
        limits: Option<Limits>,
    ) -> ControlResult<()> {
        self.history.set_quota(subject, limits).await
    }

    async fn quotas(self, _: Context) -> ControlResult<Vec<QuotaReport>> {
        self.leader.recall_all().await?;
        Ok(self.fs.quotas().await?)
    }

    async fn space_use(self, _: Context) -> ControlResult<(SpaceUse, BTreeMap<u32, Amount>)> {
        self.leader.recall_all().await?;
        self.history.space_use().await
    }

    async fn freed_by(self, _: Context, names: Vec<Bytes>) -> ControlResult<u64> {
        self.history.freed_by(&names).await
    }

    async fn describe(self, _: Context) -> PeerInfo {
        PeerInfo::of_this_program()
    }

    async fn report(self, _: Context) -> String {
        self.fresh_status().await.to_json()
    }

    async fn set(
        self,
        _: Context,
        name: String,
        value: Option<String>,
        confirmed: bool,
    ) -> ControlResult<()> {
        super::settings::set(&self.leader, &name, value.as_deref(), confirmed).await
    }

    async fn report_lost_pages(self, _: Context, mount: String, cause: String) {
        self.monitor.raise(HealthChange {
            kind: "mapping".to_owned(),
            severity: Severity::Error,
            server: None,
            message: one_line(&format!("{mount} has lost changes made through a mapping: {cause}")),
        });
    }

    async fn upgrade(self, _: Context) -> ControlResult<Vec<String>> {
        Ok(self.leader.upgrade().await?.names())
    }

    async fn change_key(self, _: Context, secret: Secret) -> ControlResult<()> {
        super::settings::change_key(&self.leader, &self.request, secret).await
    }

    async fn drop_lost(self, _: Context, token: Option<u64>) -> ControlResult<Amputation> {
        self.history.clone().drop_lost(token).await
    }

    async fn hand_over(self, _: Context, to: Option<String>) -> ControlResult<String> {
        self.leader.hand_over(to.as_deref()).await.map_err(|error| {
            let message = error.to_string();
            match error {
                HandOverError::Uncommitted(cause) => Failure::from(cause).saying(message),
                HandOverError::Unknown(_) => Failure::new(Failure::NOT_FOUND, message),
                HandOverError::UnderWay => Failure::new(Failure::BUSY, message),
                _ => Failure::new(Failure::REFUSED, message),
            }
        })
    }
}
