//! Answers `raid5-admin`, on the mount that leads.

use std::sync::Arc;

use bytes::Bytes;
use raid5_core::array::ArrayError;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{
    Answer, ControlService, InodeReport, Job, JobId, JobState, Location, SettingsReport,
    SnapshotList, Status, Trash,
};
use raid5_core::format::{FORMAT_VERSION, ServerId, VirtualBlock};
use raid5_core::fs::{Fs, FsError, InodeId, Undeleted};
use raid5_core::maintenance::{Corruption, Maintenance, ServerLoad, StripeReport};
use tarpc::context::Context;

use super::jobs::Jobs;
use crate::args::MountConfig;
use crate::fuse::Kernel;
use crate::history::History;
use crate::log_file;
use crate::monitor::Monitor;

/// Keeps a report within a frame.
const MAX_EXTENTS: usize = 50_000;

#[derive(Clone)]
pub struct Service {
    pub fs: Arc<Fs>,
    pub maintenance: Arc<Maintenance>,
    pub request: Arc<MountConfig>,
    pub kernel: Kernel,
    pub monitor: Arc<Monitor>,
    pub history: Arc<History>,
    pub jobs: Arc<Jobs>,
}

pub fn text(error: impl ToString) -> String {
    error.to_string()
}

/// Fills in what each mount has for itself.
pub fn with_own_settings(of_volume: SettingsReport, request: &MountConfig) -> SettingsReport {
    SettingsReport {
        cache: request.cache,
        io_timeout_seconds: request.io_timeout.as_secs_f64(),
        read_only: request.options.has(fuser::MountOption::RO),
        pid: std::process::id(),
        log: log_file::path().map(|path| path.to_string_lossy().into_owned().into()),
        ..of_volume
    }
}

impl ControlService for Service {
    async fn status(self, _: Context) -> Status {
        self.monitor.status()
    }

    async fn stats(self, _: Context, reset: bool) -> Vec<ServerLoad> {
        self.maintenance.load(reset)
    }

    async fn settings(self, _: Context) -> SettingsReport {
        let health = self.maintenance.health();
        let of_volume = SettingsReport {
            volume: text(health.checksummer.volume),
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
        with_own_settings(of_volume, &self.request)
    }

    async fn inspect(self, _: Context, block: VirtualBlock) -> Answer<StripeReport> {
        self.maintenance.inspect(block).await.map_err(text)
    }

    async fn corrupt(
        self,
        _: Context,
        block: VirtualBlock,
        corruption: Corruption,
    ) -> Answer<ServerId> {
        let server = self.maintenance.corrupt(block, corruption).await.map_err(text)?;
        log::warn!("damaged the stripe of block {block} on server {server}, as asked");
        // The next read of anything goes to the servers.
        self.kernel.drop_inodes(self.fs.held()).await;
        self.kernel.drop_files().await;
        self.fs.drop_cache();
        Ok(server)
    }

    async fn locate(self, _: Context, inode: InodeId, offset: u64) -> Answer<Location> {
        let fs = &self.fs;
        fs.commit().await.map_err(text)?;
        let found = fs.locate(inode, offset).await.map_err(|error| match error {
            FsError::PastEnd => format!(
                "the file ends before byte {offset}; give a lower --offset, or another file"
            ),
            FsError::IsDirectory | FsError::Invalid => text("that is not a regular file; name one"),
            error => text(error),
        })?;
        let hole = || {
            format!(
                "byte {offset} is in a hole, and is stored nowhere; see: raid5-admin show inode PATH"
            )
        };
        let (block, inline) = found.ok_or_else(hole)?;
        let place =
            self.maintenance.place(block).ok_or_else(|| text(ArrayError::Malformed(block)))?;
        Ok(Location { block, server: place.server, parity_servers: place.parity_servers, inline })
    }

    async fn inode(self, _: Context, inode: InodeId) -> Answer<InodeReport> {
        let fs = &self.fs;
        fs.commit().await.map_err(text)?;
        let (mut extents, mut next) = (Vec::new(), Some(0));
        while let Some(offset) = next.filter(|_| extents.len() < MAX_EXTENTS) {
            let found;
            (found, next) = fs.extents(inode, offset).await.map_err(text)?;
            extents.extend(found);
        }
        Ok(InodeReport {
            attr: fs.attributes(inode).await.map_err(text)?,
            extents,
            more_extents: next.is_some(),
        })
    }

    async fn offline(self, _: Context, id: ServerId) -> Answer<()> {
        self.maintenance.take_offline(id).await.map_err(text)
    }

    async fn online(self, _: Context, id: ServerId) -> Answer<()> {
        self.maintenance.bring_online(id).await.map_err(text)
    }

    async fn start(self, _: Context, job: Job) -> Answer<JobId> {
        let job = match job {
            Job::Repair { id, to: Some(to) } => {
                Job::Repair { id, to: Some(self.request.address_of(&to)?) }
            }
            Job::Add { address, spare } => {
                Job::Add { address: self.request.address_of(&address)?, spare }
            }
            job => job,
        };
        self.jobs.start(job)
    }

    async fn follow(self, _: Context, job: JobId) -> Answer<JobState> {
        self.jobs.follow(job).await
    }

    async fn unmount(self, _: Context) -> Answer<()> {
        Err(text("a mount is unmounted only through its own control socket"))
    }

    async fn snapshots(self, _: Context) -> SnapshotList {
        self.history.snapshots().await
    }

    async fn snapshot_bytes(self, _: Context, root: InodeId) -> Option<u64> {
        self.history.snapshot_bytes(root).await
    }

    async fn take_snapshot(self, _: Context, name: Bytes) -> Answer<()> {
        self.history.take_snapshot(&name).await
    }

    async fn delete_snapshot(self, _: Context, name: Bytes) -> Answer<()> {
        self.history.delete_snapshot(&name).await
    }

    async fn roll_back(self, _: Context, name: Bytes) -> Answer<Bytes> {
        self.history.clone().roll_back(name).await
    }

    async fn trash(self, _: Context, top: Bytes) -> Answer<Trash> {
        self.history.trash(&top).await
    }

    async fn undelete(self, _: Context, path: Bytes, to: Option<Bytes>) -> Answer<Undeleted> {
        self.history.clone().undelete(path, to).await
    }

    async fn empty_trash(self, _: Context) -> Answer<u64> {
        self.history.empty_trash().await
    }
}
