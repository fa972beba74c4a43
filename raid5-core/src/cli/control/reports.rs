//! What a mount tells `raid5-admin`. The field names are the keys of its JSON: never rename one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::backups::{BackupStatus, ReplicaStatus};
use super::json_only;
use crate::block::ChecksumKind;
use crate::format::{Level, ServerId, Survive, VirtualBlock};
use crate::fs::{
    Attr, Audit, DamagedFiles, FileExtent, SnapshotInfo, SpaceUse, TrashListing, Usage,
};
use crate::maintenance::{MetadataParity, Progress, ServerState, Survives, VolumeState};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MountRole {
    #[default]
    Leader,
    Follower,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountStatus {
    /// Its machine and its mount point.
    pub name: String,
    pub role: MountRole,
    /// Of raid5, if it is known.
    #[serde(default, with = "json_only")]
    pub version: Option<String>,
}

/// What `status`, the page and the metrics all show. Only an `address` can hold a character that
/// is not plain text.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub mount: String,
    pub state: VolumeState,
    pub role: MountRole,
    pub level: u8,
    /// How many more servers can fail.
    pub spare_failures: usize,
    pub space: Usage,
    pub servers: Vec<ServerStatus>,
    /// The leader first.
    pub mounts: Vec<MountStatus>,
    pub jobs: Vec<RunningJob>,
    /// What is wrong, and what to type.
    pub advice: Vec<String>,
    /// The newest first.
    pub events: Vec<Event>,
    /// What will need the operator, though no data is at risk from it yet.
    #[serde(default, with = "json_only")]
    pub warnings: Vec<Warning>,
    #[serde(default, with = "json_only")]
    pub features: FeatureReport,
    /// The first few, by their paths from the root. They never go to the HTTP port.
    #[serde(default, with = "json_only")]
    pub lost_files: Vec<String>,
    #[serde(default, with = "json_only")]
    pub lost_file_count: u64,
    #[serde(default, with = "json_only")]
    pub lost_nodes: u64,
    /// Some snapshots are not listed, as their entries cannot be read.
    #[serde(default, with = "json_only")]
    pub catalog_damaged: bool,
    #[serde(default, with = "json_only")]
    pub metadata_parity: MetadataParity,
    #[serde(default, with = "json_only")]
    pub last_scrub: Option<ScrubSummary>,
    /// In RFC 3339, and UTC.
    #[serde(default, with = "json_only")]
    pub last_rollback: Option<String>,
    /// The values in force, by name. There are none if the leader is too old to have settings.
    #[serde(default, with = "json_only")]
    pub settings: BTreeMap<String, String>,
    /// For each of those: `default`, `set`, or the name of the mount that asks for the value.
    #[serde(default, with = "json_only")]
    pub settings_from: BTreeMap<String, String>,
    /// `None` if the leader is too old to know of machines.
    #[serde(default, with = "json_only")]
    pub survives: Option<Survives>,
    #[serde(default, with = "json_only")]
    pub backups: Vec<BackupStatus>,
    #[serde(default, with = "json_only")]
    pub replica: Option<ReplicaStatus>,
    /// A snapshot has arrived in part.
    #[serde(default, with = "json_only", rename = "receiving")]
    pub is_receiving: bool,
    /// As last measured, with when that was, in RFC 3339 and UTC.
    #[serde(default, with = "json_only")]
    pub usage: Option<Measured>,
    #[serde(default, with = "json_only", rename = "encrypted")]
    pub is_encrypted: bool,
    /// Whether the mount that leads has one. `None` if it is too old to say.
    #[serde(default, with = "json_only")]
    pub has_health_command: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measured {
    pub time: String,
    #[serde(flatten)]
    pub parts: SpaceUse,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warning {
    /// One word, for scripts.
    pub kind: String,
    pub severity: Severity,
    pub message: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FeatureReport {
    pub active: Vec<String>,
    /// What `upgrade` would turn on now.
    pub available: Vec<String>,
    /// The servers and mounts that keep further features from being available, in words.
    pub obstacles: Vec<String>,
}

/// The last scrub that checked every server to the end.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ScrubSummary {
    /// When it ended, in RFC 3339 and UTC.
    pub time: String,
    pub stripes: u64,
    pub damaged: u64,
    pub repaired: u64,
    pub lost_stripes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ServerStatus {
    pub id: ServerId,
    pub address: String,
    pub state: ServerState,
    /// Bytes it may use.
    pub size: u64,
    /// Bytes that its share of the stripes in use takes.
    pub used: u64,
    /// Free bytes that too few other servers have room to match.
    pub unusable: u64,
    /// Its data is being moved to the others.
    pub leaving: bool,
    pub load: Load,
    /// Over the last few seconds.
    pub load_per_second: Load,
    pub checksum_errors: u64,
    pub progress: Option<Progress>,
    pub advice: Option<String>,
    /// Of raid5, if the server has answered.
    #[serde(default, with = "json_only")]
    pub version: Option<String>,
    #[serde(default, with = "json_only")]
    pub machine: Option<String>,
    /// It votes, and holds no data.
    #[serde(default, with = "json_only")]
    pub witness: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Load {
    pub requests: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

/// Long work of any kind. What shows it needs to know no kind.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunningJob {
    /// One word, for scripts. With `server`, it tells a job from the others that run.
    pub kind: String,
    pub server: Option<ServerId>,
    /// For people, as in "Rebuilding server 2".
    pub title: String,
    pub progress: Progress,
    /// Unknown while it has no pace.
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// In RFC 3339, and UTC.
    pub time: String,
    pub severity: Severity,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Info,
    Warning,
    Error,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SettingsReport {
    pub volume: String,
    pub format_version: u32,
    pub level: u8,
    pub width: u8,
    pub data_blocks: usize,
    pub parity_blocks: usize,
    pub block_size: usize,
    pub checksum: ChecksumKind,
    pub epoch: u32,
    pub zones: usize,
    pub servers: Vec<String>,
    pub cache: u64,
    pub io_timeout_seconds: f64,
    pub read_only: bool,
    pub pid: u32,
    pub log: Option<PathBuf>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Location {
    pub block: VirtualBlock,
    pub server: ServerId,
    pub parity_servers: Vec<ServerId>,
    /// The file is tiny, and shares this block of the tree with other files' metadata.
    pub inline: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InodeReport {
    pub attr: Attr,
    pub extents: Vec<FileExtent>,
    /// The file has more extents than are listed.
    pub more_extents: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotList {
    /// The oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// Deleted ones whose space is not all free yet.
    pub being_freed: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trash {
    /// Whether what is deleted now goes there.
    pub is_on: bool,
    pub listing: TrashListing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Job {
    Repair {
        id: ServerId,
        to: Option<String>,
    },
    Scrub {
        deep: bool,
        dry_run: bool,
    },
    Add {
        address: String,
        spare: bool,
    },
    Remove {
        id: ServerId,
    },
    Reshape {
        level: Level,
        width: Option<u8>,
    },
    /// raid5 0.1 knows none from here on.
    AddWitness {
        address: String,
    },
    RemoveAll {
        ids: Vec<ServerId>,
    },
    Survive {
        survive: Survive,
        level: Level,
        width: Option<u8>,
    },
    /// Its findings have the bytes that it gave back in `repaired`.
    Trim,
    /// The same, after closing the gaps within stripes. `stripes` counts the blocks of those.
    Compact,
    /// `from` is the address that the server had when this was asked for.
    Replace {
        id: ServerId,
        from: String,
        to: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum JobState {
    Running(Progress),
    Done(Findings),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// The number that a new server got.
    pub added: Option<ServerId>,
    pub stripes: u64,
    /// Bad blocks found, for each server that has any.
    pub damaged: Vec<(ServerId, u64)>,
    pub repaired: u64,
    pub lost_stripes: u64,
    pub damaged_files: DamagedFiles,
    /// Servers with blocks that could not be checked.
    pub skipped: Vec<ServerId>,
    pub audit: Option<Audit>,
}
