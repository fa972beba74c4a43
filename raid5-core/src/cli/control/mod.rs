//! How `raid5-admin` finds a running mount, and what it can ask of it.

use bytes::Bytes;
use tokio::net::UnixStream;

use crate::format::{ServerId, VirtualBlock};
use crate::fs::{InodeId, Undeleted};
use crate::maintenance::{Corruption, ServerLoad, StripeReport};
use crate::protocol::codec;
use crate::protocol::wire::Protocol;

#[cfg(test)]
mod golden;
mod mounts;
mod reports;
mod wording;

pub use mounts::{ControlFiles, MountEntry, SUBTYPE, resolve_mount_point, write_out_mapped_pages};
pub use reports::*;

pub const CONTROL_PROTOCOL: Protocol = Protocol { magic: *b"raid5ctl", version: 1 };

/// An error is one line for the operator, with the cause and the remedy.
pub type Answer<T> = Result<T, String>;

/// Methods are only ever appended: their order is the wire format.
#[tarpc::service]
pub trait ControlService {
    async fn status() -> Status;
    async fn stats(reset: bool) -> Vec<ServerLoad>;
    async fn settings() -> SettingsReport;
    async fn inspect(block: VirtualBlock) -> Answer<StripeReport>;
    async fn corrupt(block: VirtualBlock, corruption: Corruption) -> Answer<ServerId>;
    async fn locate(inode: InodeId, offset: u64) -> Answer<Location>;
    async fn inode(inode: InodeId) -> Answer<InodeReport>;
    async fn offline(id: ServerId) -> Answer<()>;
    async fn online(id: ServerId) -> Answer<()>;
    /// The job goes on whether or not anyone follows it.
    async fn start(job: Job) -> Answer<JobId>;
    /// Answers when the job ends, or after a moment.
    async fn follow(job: JobId) -> Answer<JobState>;
    /// Answers once everything is committed and the mount is gone.
    async fn unmount() -> Answer<()>;
    async fn snapshots() -> SnapshotList;
    /// What deleting the snapshot with this root would free, if that can be found out.
    async fn snapshot_bytes(root: InodeId) -> Option<u64>;
    async fn take_snapshot(name: Bytes) -> Answer<()>;
    async fn delete_snapshot(name: Bytes) -> Answer<()>;
    /// Answers with the name under which the present was saved.
    async fn roll_back(name: Bytes) -> Answer<Bytes>;
    /// Paths in the trash are from the root of the mount.
    async fn trash(top: Bytes) -> Answer<Trash>;
    async fn undelete(path: Bytes, to: Option<Bytes>) -> Answer<Undeleted>;
    async fn empty_trash() -> Answer<u64>;
}

impl ControlServiceClient {
    pub async fn over(stream: UnixStream) -> std::io::Result<ControlServiceClient> {
        let transport: tokio_util::codec::Framed<_, codec::ClientCodec<_, _>> =
            CONTROL_PROTOCOL.open(stream).await?;
        Ok(ControlServiceClient::new(tarpc::client::Config::default(), transport).spawn())
    }
}
