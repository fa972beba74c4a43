//! The state of the volume and of each server, as an operator sees it. Never waits.

use std::sync::atomic::Ordering::Relaxed;

use super::report::{Health, ServerHealth, ServerLoad, ServerState, VolumeState};
use crate::array::Array;
use crate::format::{ROW_BYTES, Role, ServerId};
use crate::servers::{Absence, State};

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
