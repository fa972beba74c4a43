//! What `raid5-admin` can ask of a mount.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Failure;
use super::backups::{Pulled, TransferId};
use super::reports::*;
use crate::encryption::Secret;
use crate::format::{ServerId, VirtualBlock};
use crate::fs::backup::{BackupState, Changes, Received, Retention, SendRequest};
use crate::fs::{
    Amount, Amputation, Hold, InodeId, Limits, QuotaReport, SnapshotId, SpaceUse, Subject, Time,
    Undeleted, User,
};
use crate::maintenance::{Corruption, ServerLoad, StripeReport};
use crate::protocol::wire::Protocol;
use crate::protocol::{PeerInfo, ProtocolRevision};

pub const CONTROL_PROTOCOL: Protocol = Protocol { magic: *b"raid5ctl", version: 1 };

pub type ControlResult<T> = Result<T, Failure>;

/// Methods are only ever appended: their order is the wire format.
#[tarpc::service]
pub trait ControlService {
    async fn status() -> Status;
    async fn stats(reset: bool) -> Vec<ServerLoad>;
    async fn settings() -> SettingsReport;
    async fn inspect(block: VirtualBlock) -> ControlResult<StripeReport>;
    async fn corrupt(block: VirtualBlock, corruption: Corruption) -> ControlResult<ServerId>;
    async fn locate(inode: InodeId, offset: u64) -> ControlResult<Location>;
    async fn inode(inode: InodeId) -> ControlResult<InodeReport>;
    async fn offline(id: ServerId) -> ControlResult<()>;
    async fn online(id: ServerId) -> ControlResult<()>;
    /// The job goes on whether or not anyone follows it.
    async fn start(job: Job) -> ControlResult<JobId>;
    /// Answers when the job ends, or after a moment.
    async fn follow(job: JobId) -> ControlResult<JobState>;
    /// Answers once everything is committed and the mount is gone.
    async fn unmount() -> ControlResult<()>;
    async fn snapshots() -> SnapshotList;
    /// What deleting the snapshot with this root would free, if that can be found out.
    async fn snapshot_bytes(root: InodeId) -> Option<u64>;
    async fn take_snapshot(name: Bytes) -> ControlResult<()>;
    async fn delete_snapshot(name: Bytes) -> ControlResult<()>;
    /// Answers with the name under which the present was saved.
    async fn roll_back(name: Bytes) -> ControlResult<Bytes>;
    /// Paths in the trash are from the root of the mount.
    async fn trash(top: Bytes) -> ControlResult<Trash>;
    async fn undelete(path: Bytes, to: Option<Bytes>) -> ControlResult<Undeleted>;
    async fn empty_trash() -> ControlResult<u64>;

    /// raid5 0.1 hangs up on this one and on all that follow.
    async fn describe() -> PeerInfo;
    /// The whole [`Status`], as JSON.
    async fn report() -> String;
    /// With no `value`, the mounts' flags decide again. A change that deletes data must be `confirmed`.
    async fn set(name: String, value: Option<String>, confirmed: bool) -> ControlResult<()>;
    /// Answers with the names of the features that it turned on.
    async fn upgrade() -> ControlResult<Vec<String>>;
    /// Says what is lost. With the `token` of such an answer, it also cuts that out.
    async fn drop_lost(token: Option<u64>) -> ControlResult<Amputation>;
    /// Answers with the name of the mount that is about to lead.
    async fn hand_over(to: Option<String>) -> ControlResult<String>;
    /// Like `start`, for a job that the last leader was asked for, and may have begun.
    async fn resume(job: Job) -> ControlResult<JobId>;
    /// The mount of this name has had to refuse pages that were changed through a mapping.
    async fn report_lost_pages(mount: String, cause: String);
    /// Like `offline`, for all of them or none.
    async fn offline_all(ids: Vec<ServerId>) -> ControlResult<()>;
    /// Like `trash` and `undelete`, with the rights of a user.
    async fn trash_of(user: User, top: Bytes) -> ControlResult<Trash>;
    async fn undelete_as(user: User, path: Bytes, to: Option<Bytes>) -> ControlResult<Undeleted>;
    /// Without `to`, up to the present.
    async fn changes(from: Bytes, to: Option<Bytes>) -> ControlResult<Changes>;
    /// Also answers with about how many bytes the stream has.
    async fn start_send(request: SendRequest) -> ControlResult<(TransferId, u64)>;
    async fn pull(id: TransferId) -> ControlResult<Pulled>;
    async fn cancel_send(id: TransferId);
    /// It takes the place of any stream that is being received.
    async fn start_receive(makes_replica: bool) -> ControlResult<TransferId>;
    async fn push(id: TransferId, bytes: Bytes) -> ControlResult<()>;
    async fn end_receive(id: TransferId) -> ControlResult<Received>;
    /// Answers whether a snapshot had arrived in part.
    async fn abort_receive() -> ControlResult<bool>;
    /// Also answers whether the volume has files that a stream would replace.
    async fn backup_state() -> ControlResult<(BackupState, bool)>;
    /// Answers with the name of a snapshot that has the files as they are now.
    async fn snapshot_present(anew: bool) -> ControlResult<Bytes>;
    async fn hold(name: Bytes, hold: Hold) -> ControlResult<()>;
    async fn forget_target(target: String) -> ControlResult<()>;
    /// Tells a replica when a snapshot was up to date, and thins the others. Answers with those that went.
    async fn settle_replica(
        id: SnapshotId,
        time: Time,
        retention: Retention,
    ) -> ControlResult<Vec<Bytes>>;
    /// Answers with the name of the snapshot that the replica showed.
    async fn promote() -> ControlResult<Bytes>;
    /// With no `limits`, the quota is removed.
    async fn set_quota(subject: Subject, limits: Option<Limits>) -> ControlResult<()>;
    async fn quotas() -> ControlResult<Vec<QuotaReport>>;
    /// Also answers with what each user owns.
    async fn space_use() -> ControlResult<(SpaceUse, BTreeMap<u32, Amount>)>;
    /// What deleting all of these snapshots would free.
    async fn freed_by(names: Vec<Bytes>) -> ControlResult<u64>;
    /// From then on, this opens the volume and the old secret does not.
    async fn change_key(secret: Secret) -> ControlResult<()>;
}

impl ControlServiceRequest {
    /// What a mount must know to decode it.
    pub fn revision(&self) -> ProtocolRevision {
        use ControlServiceRequest::*;
        match self {
            Start {
                job:
                    Job::AddWitness { .. }
                    | Job::RemoveAll { .. }
                    | Job::Survive { .. }
                    | Job::Trim
                    | Job::Compact
                    | Job::Replace { .. },
            } => ProtocolRevision::SECOND,
            Status {}
            | Stats { .. }
            | Settings {}
            | Inspect { .. }
            | Corrupt { .. }
            | Locate { .. }
            | Inode { .. }
            | Offline { .. }
            | Online { .. }
            | Start { .. }
            | Follow { .. }
            | Unmount {}
            | Snapshots {}
            | SnapshotBytes { .. }
            | TakeSnapshot { .. }
            | DeleteSnapshot { .. }
            | RollBack { .. }
            | Trash { .. }
            | Undelete { .. }
            | EmptyTrash {} => ProtocolRevision::FIRST,
            _ => ProtocolRevision::SECOND,
        }
    }

    /// Whether it can be sent to the next leader, though the last may have carried it out.
    pub fn is_repeatable(&self) -> bool {
        use ControlServiceRequest::*;
        matches!(
            self,
            Report {}
                | Stats { .. }
                | Settings {}
                | Inspect { .. }
                | Locate { .. }
                | Inode { .. }
                | Offline { .. }
                | OfflineAll { .. }
                | Online { .. }
                | Snapshots {}
                | SnapshotBytes { .. }
                | Trash { .. }
                | TrashOf { .. }
                | Changes { .. }
                | BackupState {}
                | Quotas {}
                | SpaceUse {}
                | FreedBy { .. }
                | Hold { .. }
                | Set { .. }
                | Upgrade {}
                | DropLost { token: None }
        )
    }
}
