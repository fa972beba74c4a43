//! What the operator is told of the servers and of a stripe.
//!
//! These types cross the control socket. The order of fields and variants is the wire format, and
//! their names are the keys and the values of the JSON.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Survives;
use crate::block::{Checksummer, Epoch};
use crate::format::{ArrayConfig, Extension, Geometry, ServerId, VirtualBlock};
use crate::protocol::{BlockPart, PeerInfo};
use crate::servers::Disconnected;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    Degraded,
    Rebuilding,
    #[default]
    Unavailable,
    /// Every server is well, and some files are lost. raid5 0.1 does not know this one.
    Damaged,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ServerState {
    Online,
    #[default]
    Unreachable,
    Offline,
    Behind,
    Blank,
    Foreign,
    Rebuilding,
    Spare,
}

/// In stripes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Debug)]
pub struct ServerHealth {
    pub id: ServerId,
    pub address: String,
    pub machine: String,
    pub is_witness: bool,
    pub state: ServerState,
    /// Bytes it may use.
    pub size: u64,
    /// Bytes of those that too few other servers have room to match.
    pub unusable: u64,
    /// Its data is being moved to the others.
    pub leaving: bool,
    pub progress: Option<Progress>,
    /// What is wrong with it, and what to type.
    pub advice: Option<String>,
    /// What it said of itself when it last connected.
    pub peer: Option<PeerInfo>,
    /// As far as they have been recorded.
    pub bad_blocks: u64,
    /// What it says that its operator should know, though it works.
    pub trouble: Option<String>,
    /// The address of the server that it has replaced, while that is still being read.
    pub replaces: Option<String>,
}

/// A change of the servers or the level that is under way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reshape {
    pub progress: Progress,
    /// What holds it up, and what to type.
    pub obstacle: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Health {
    pub state: VolumeState,
    pub deposed: bool,
    /// How many more servers can fail.
    pub spare_failures: usize,
    pub survives: Survives,
    /// With the spares, and without those that were removed.
    pub servers: Vec<ServerHealth>,
    pub reshape: Option<Reshape>,
    pub checksummer: Checksummer,
    pub geometry: Geometry,
    pub epoch: Epoch,
    pub zones: usize,
    /// A server shows as unreachable only because it is yet to be tried.
    pub connecting: bool,
    /// The servers that are not online are only late, and will be whole by themselves.
    pub is_only_slow: bool,
    /// A server that alone has some of the latest writes, and is away. All else works.
    pub out_of_reach: Option<ServerId>,
    /// So many servers are gone that nothing can change until one is replaced.
    pub lacks_servers: bool,
    /// The addresses of servers that have been replaced, are still wanted, and do not answer.
    pub absent_predecessors: Vec<String>,
    pub metadata_parity: MetadataParity,
    /// What the takeover has found missing from the journal.
    pub journal_loss: Option<String>,
}

/// Whether the metadata survives one more failure than the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MetadataParity {
    /// The volume lacks the feature, or the servers.
    #[default]
    Plain,
    /// Some of it is still to be rewritten.
    Pending,
    Extra,
}

impl MetadataParity {
    pub(crate) fn of(config: &ArrayConfig) -> MetadataParity {
        match config.extensions.get::<u64>(Extension::Rewrite) {
            _ if !config.protects_metadata() => MetadataParity::Plain,
            0 => MetadataParity::Extra,
            _ => MetadataParity::Pending,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerLoad {
    pub id: ServerId,
    pub requests: u64,
    pub blocks_read: u64,
    pub blocks_written: u64,
    pub checksum_errors: u64,
}

impl Progress {
    /// The total is an estimate, and grows rather than be passed.
    pub(crate) fn advance(&mut self, stripes: usize) {
        self.done += stripes as u64;
        self.total = self.total.max(self.done);
    }
}

impl fmt::Display for VolumeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for ServerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub server: ServerId,
    pub parity_servers: Vec<ServerId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    Ok,
    Damaged,
    /// Sound in itself, but not what the rest of the stripe says it should be.
    Stale,
    Unreachable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StripeMember {
    pub server: ServerId,
    /// `None` for parity.
    pub block: Option<VirtualBlock>,
    pub condition: Condition,
    pub slab: u64,
    pub row: u32,
    /// The tag as stored, if the server answered.
    pub birth: Option<String>,
    pub stamp: Option<String>,
    pub checksum: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StripeReport {
    pub members: Vec<StripeMember>,
    /// Whether parity is enough to restore the bad members.
    pub recoverable: bool,
    /// What is stored for the block asked about, sound or not.
    pub data: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Corruption {
    pub part: BlockPart,
    /// Strikes the stripe's parity, and not the block itself.
    pub parity: bool,
    pub force: bool,
}

impl From<&Disconnected> for ServerState {
    fn from(why: &Disconnected) -> ServerState {
        match why {
            Disconnected::Offline => ServerState::Offline,
            Disconnected::Blank => ServerState::Blank,
            Disconnected::Foreign => ServerState::Foreign,
            _ => ServerState::Unreachable,
        }
    }
}
