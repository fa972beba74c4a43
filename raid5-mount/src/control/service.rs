//! Answers `raid5-admin`.

use std::sync::Arc;

use bytes::Bytes;
use raid5_core::array::{
    ArrayError, FORMAT_VERSION, Harm, ServerId, ServerLoad, StripeReport, VirtualBlock,
};
use raid5_core::block::BLOCK_SIZE;
use raid5_core::control::{
    Answer, ControlService, InodeReport, Job, JobId, JobState, Location, Settings, SnapshotList,
    Status, Trash,
};
use raid5_core::fs::{FsError, InodeId, Undeleted};
use tarpc::context::Context;

use super::jobs::Jobs;
use crate::daemon::Daemon;
use crate::log_file;

/// Keeps a report within a frame.
const MAX_EXTENTS: usize = 50_000;

#[derive(Clone)]
pub struct Service {
    pub daemon: Arc<Daemon>,
    pub jobs: Arc<Jobs>,
}

pub fn text(error: impl ToString) -> String {
    error.to_string()
}

impl ControlService for Service {
    async fn status(self, _: Context) -> Status {
        self.daemon.monitor.status()
    }

    async fn stats(self, _: Context, reset: bool) -> Vec<ServerLoad> {
        self.daemon.fs.array().load(reset)
    }

    async fn settings(self, _: Context) -> Settings {
        let (health, request) = (self.daemon.fs.array().health(), &self.daemon.request);
        Settings {
            volume: text(health.sealer.volume),
            format_version: FORMAT_VERSION,
            level: health.geometry.level.number(),
            width: health.geometry.width,
            data_blocks: health.geometry.data(),
            parity_blocks: health.geometry.level.parity(),
            block_size: BLOCK_SIZE,
            checksum: health.sealer.checksum,
            epoch: health.epoch.0,
            zones: health.zones,
            servers: health.servers.into_iter().map(|server| server.address).collect(),
            cache: request.cache,
            io_timeout_seconds: request.io_timeout.as_secs_f64(),
            read_only: request.options.has(fuser::MountOption::RO),
            pid: std::process::id(),
            log: log_file::path().map(|path| path.to_string_lossy().into_owned().into()),
        }
    }

    async fn inspect(self, _: Context, block: VirtualBlock) -> Answer<StripeReport> {
        self.daemon.fs.array().inspect(block).await.map_err(text)
    }

    async fn corrupt(self, _: Context, block: VirtualBlock, harm: Harm) -> Answer<ServerId> {
        let server = self.daemon.fs.array().corrupt(block, harm).await.map_err(text)?;
        log::warn!("damaged the stripe of block {block} on server {server}, as asked");
        self.daemon.drop_caches().await;
        Ok(server)
    }

    async fn locate(self, _: Context, inode: InodeId, offset: u64) -> Answer<Location> {
        let fs = &self.daemon.fs;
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
        let place = fs.array().place(block).ok_or_else(|| text(ArrayError::Malformed(block)))?;
        Ok(Location { block, server: place.server, parity_servers: place.parity_servers, inline })
    }

    async fn inode(self, _: Context, inode: InodeId) -> Answer<InodeReport> {
        let fs = &self.daemon.fs;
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
        self.daemon.fs.array().take_offline(id).await.map_err(text)
    }

    async fn online(self, _: Context, id: ServerId) -> Answer<()> {
        self.daemon.fs.array().bring_online(id).await.map_err(text)
    }

    async fn start(self, _: Context, job: Job) -> Answer<JobId> {
        let job = match job {
            Job::Repair { id, to: Some(to) } => {
                Job::Repair { id, to: Some(self.daemon.request.address_of(&to)?) }
            }
            Job::Add { address, spare } => {
                Job::Add { address: self.daemon.request.address_of(&address)?, spare }
            }
            job => job,
        };
        self.jobs.start(job)
    }

    async fn follow(self, _: Context, job: JobId) -> Answer<JobState> {
        self.jobs.follow(job).await
    }

    async fn unmount(self, _: Context) -> Answer<()> {
        // In a task of its own, so that a caller who goes away does not leave it half done.
        tokio::spawn(async move { self.daemon.unmount().await }).await.map_err(text)?
    }

    async fn snapshots(self, _: Context) -> SnapshotList {
        self.daemon.history.snapshots().await
    }

    async fn snapshot_bytes(self, _: Context, root: InodeId) -> Option<u64> {
        self.daemon.history.snapshot_bytes(root).await
    }

    async fn take_snapshot(self, _: Context, name: Bytes) -> Answer<()> {
        self.daemon.history.take_snapshot(&name).await
    }

    async fn delete_snapshot(self, _: Context, name: Bytes) -> Answer<()> {
        self.daemon.history.delete_snapshot(&name).await
    }

    async fn roll_back(self, _: Context, name: Bytes) -> Answer<Bytes> {
        self.daemon.history.clone().roll_back(name).await
    }

    async fn trash(self, _: Context, top: Bytes) -> Answer<Trash> {
        self.daemon.history.trash(&top).await
    }

    async fn undelete(self, _: Context, path: Bytes, to: Option<Bytes>) -> Answer<Undeleted> {
        self.daemon.history.clone().undelete(path, to).await
    }

    async fn empty_trash(self, _: Context) -> Answer<u64> {
        self.daemon.history.empty_trash().await
    }
}
