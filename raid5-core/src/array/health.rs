//! The state of the volume and of each server, as an operator sees it. Never waits.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::capacity::ROW_BYTES;
use super::link::Absence;
use super::root::Role;
use super::state::State;
use super::{Array, Geometry, ServerId};
use crate::block::{Epoch, Sealer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    Degraded,
    Rebuilding,
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ServerState {
    Online,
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerHealth {
    pub id: ServerId,
    pub address: String,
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
    /// With the spares, and without those that were removed.
    pub servers: Vec<ServerHealth>,
    pub reshape: Option<Reshape>,
    pub sealer: Sealer,
    pub geometry: Geometry,
    pub epoch: Epoch,
    pub zones: usize,
    /// A server shows as unreachable only because it is yet to be tried.
    pub connecting: bool,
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
    pub(super) fn advance(&mut self, stripes: usize) {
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

impl State {
    pub fn server_health(&self, id: ServerId) -> ServerHealth {
        let (member, link) = (self.member(id), self.link(id));
        let state = match &link.session {
            Ok(_) if member.role == Role::Spare => ServerState::Spare,
            Ok(_) if member.rebuild_from.is_some() => ServerState::Rebuilding,
            Ok(_) if member.is_marked() || member.holds < self.root.stamp => ServerState::Behind,
            Ok(_) => ServerState::Online,
            Err(Absence::Offline) => ServerState::Offline,
            Err(Absence::Blank) => ServerState::Blank,
            Err(Absence::Foreign) => ServerState::Foreign,
            Err(_) => ServerState::Unreachable,
        };
        let absence = link.session.as_ref().err();
        ServerHealth {
            id,
            address: member.address.clone(),
            state,
            size: member.size,
            // Less than this comes and goes with the order in which zones fill.
            unusable: Some(self.ledger.unusable[id.index()] * ROW_BYTES)
                .filter(|bytes| *bytes > member.size / 32)
                .unwrap_or(0),
            leaving: member.role == Role::Leaving,
            progress: (matches!(state, ServerState::Rebuilding | ServerState::Behind)
                && member.is_marked())
            .then_some(link.rebuild),
            advice: absence
                .map(|absence| absence.explain(id))
                .or_else(|| self.spare_shortfall(id))
                .map(|trouble| format!("{} {trouble}", self.name(id))),
        }
    }
}

impl Array {
    pub fn health(&self) -> Health {
        let state = self.state.lock();
        let servers: Vec<_> = state.root.listed().map(|id| state.server_health(id)).collect();
        let holds_data = |server: &&ServerHealth| state.root.ids().any(|id| id == server.id);
        let failed = servers
            .iter()
            .filter(holds_data)
            .filter(|server| server.state != ServerState::Online)
            .count();
        let volume = match failed {
            _ if !state.is_available() => VolumeState::Unavailable,
            0 => VolumeState::Healthy,
            _ if servers.iter().any(|server| server.progress.is_some()) => VolumeState::Rebuilding,
            _ => VolumeState::Degraded,
        };
        Health {
            state: volume,
            deposed: state.deposed,
            spare_failures: state.parity().saturating_sub(failed),
            servers,
            reshape: state.root.reshaping.then(|| state.reshaping.shown.clone()),
            sealer: self.sealer,
            geometry: state.root.geometry(),
            epoch: state.promise.epoch,
            zones: state.zones.len(),
            connecting: state
                .links
                .iter()
                .any(|link| matches!(link.session, Err(Absence::Dialing))),
        }
    }

    /// Each server's load since the mount began, or since the last `reset`.
    pub fn load(&self, reset: bool) -> Vec<ServerLoad> {
        let state = self.state.lock();
        let take = |counter: &std::sync::atomic::AtomicU64| {
            if reset { counter.swap(0, Relaxed) } else { counter.load(Relaxed) }
        };
        let load = |id| {
            let counters = &state.link(id).counters;
            ServerLoad {
                id,
                requests: take(&counters.requests),
                blocks_read: take(&counters.blocks_read),
                blocks_written: take(&counters.blocks_written),
                checksum_errors: take(&counters.checksum_errors),
            }
        };
        state.root.listed().map(load).collect()
    }
}
