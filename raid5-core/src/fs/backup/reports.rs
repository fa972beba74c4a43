//! What the commands for copies take and answer. It crosses the control socket, so the order of fields is the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::VolumeId;
use crate::fs::record::{Gaps, Hold, Kind, SnapshotId, Time};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SendRequest {
    pub from: Option<Bytes>,
    pub name: Bytes,
    /// The receiver has the records up to this key.
    pub after: Option<Bytes>,
    /// The chunks that the receiver lacks of `from`.
    pub whole: Gaps,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sent {
    pub bytes: u64,
    pub lost_bytes: u64,
    /// The first of those that had them, by their paths in the snapshot.
    pub lost_files: Vec<Bytes>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Received {
    pub name: Bytes,
    pub bytes: u64,
    /// The snapshot that has the files which the volume had before it became a replica.
    pub saved: Option<Bytes>,
    /// Some of those that have zeros for lost blocks.
    pub lost_files: Vec<Bytes>,
    /// Whether the snapshot has such zeros, from this stream or from an earlier one.
    pub has_gaps: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KnownSnapshot {
    pub id: SnapshotId,
    pub name: Bytes,
    pub time: Time,
    pub gaps: Gaps,
    pub holds: Vec<Hold>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replica {
    pub source: VolumeId,
    /// The one that it shows.
    pub snapshot: KnownSnapshot,
    /// When that was last known to be up to date.
    pub time: Time,
}

/// A snapshot that has arrived in part.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Incoming {
    pub id: SnapshotId,
    pub base: Option<SnapshotId>,
    pub after: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupState {
    pub volume: VolumeId,
    /// Oldest first.
    pub snapshots: Vec<KnownSnapshot>,
    pub replica: Option<Replica>,
    pub incoming: Option<Incoming>,
}

/// The newest snapshot stays of each of so many hours, days and weeks that have one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Retention {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Added,
    Removed,
    Modified,
    Renamed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub change: ChangeKind,
    pub kind: Kind,
    /// From the root, which is itself empty.
    pub path: Bytes,
    /// Where it was before it was renamed.
    pub from: Option<Bytes>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    /// In the order of their paths.
    pub changes: Vec<Change>,
    /// There are too many to list them all.
    pub is_partial: bool,
}
