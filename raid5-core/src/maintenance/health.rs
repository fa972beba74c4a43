//! The state of the volume and of each server, as an operator sees it. Never waits.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::report::{Health, MetadataParity, ServerHealth, ServerLoad, ServerState, VolumeState};
use super::spare::spare_shortfall;
use super::{Maintenance, Standing, Survives};
use crate::array::ArrayState;
use crate::format::{BadBlocks, Extension, ROW_BYTES, Role, ServerId};
use crate::placement::used_bytes;
use crate::servers::ServerSetState;

/// What is wrong with a server, and what to type.
pub fn advice(state: &ArrayState, id: ServerId) -> Option<String> {
    let trouble = state.servers.explain(id);
    let trouble = trouble.or_else(|| spare_shortfall(state, id))?;
    Some(format!("{} {trouble}", state.servers.name(id)))
}

/// Whether its disk is full, though over a tenth of its size is unused.
fn is_crowded_out(array: &ArrayState, id: ServerId) -> bool {
    let (member, space) = (array.servers.member(id), array.servers.disk_space(id));
    let unwritten = array.table.account().unwritten_rows(id, member.size) * ROW_BYTES;
    !array.servers.is_full(id)
        && space.is_some_and(|space| space.disk_free == 0)
        && unwritten > member.size / 10
}

fn server_state(servers: &ServerSetState, id: ServerId) -> ServerState {
    let member = servers.member(id);
    match servers.disconnected(id) {
        None if servers.seems_away(id) => ServerState::Unreachable,
        None if member.role == Role::Spare => ServerState::Spare,
        None if member.rebuild_from.is_some() => ServerState::Rebuilding,
        None if member.is_marked()
            || !member.voter
            || servers.is_stock_unchecked(id)
            || servers.lacks_root(id) =>
        {
            ServerState::Behind
        }
        None => ServerState::Online,
        Some(why) => why.into(),
    }
}

impl Maintenance {
    pub(super) fn server_health(
        &self,
        array: &ArrayState,
        id: ServerId,
        machine: String,
    ) -> ServerHealth {
        let (member, state) = (array.servers.member(id), server_state(&array.servers, id));
        let catches_up = !array.servers.is_salvage()
            && array.servers.is_connected(id)
            && array.servers.has_work_due(id);
        ServerHealth {
            id,
            address: member.address.clone(),
            machine,
            is_witness: member.role == Role::Witness,
            state,
            size: member.size,
            // Less than this comes and goes with the order in which zones fill.
            unusable: Some(array.table.account().unusable_rows(id) * ROW_BYTES)
                .filter(|bytes| *bytes > member.size / 32)
                .unwrap_or(0),
            leaving: member.role == Role::Leaving,
            progress: catches_up.then(|| self.rebuilder.progress(id)),
            advice: advice(array, id),
            peer: array.servers.peer(id).cloned(),
            trouble: array
                .servers
                .trouble(id)
                .or_else(|| {
                    is_crowded_out(array, id)
                        .then_some("other files fill its disk; free some space there")
                })
                .map(|trouble| format!("{}: {trouble}", array.servers.name(id))),
            replaces: array
                .servers
                .predecessor(id)
                .filter(|_| array.servers.predecessor_session(id).is_some())
                .map(|it| it.member.address.clone()),
            bad_blocks: array
                .servers
                .proposed()
                .extensions
                .get::<BadBlocks>(Extension::BadBlocks)
                .of(member.uid),
        }
    }

    /// The bytes, of data and parity, that the committed stripes in use take on each server.
    /// It reads the whole zone table, so it is not for every call.
    pub fn occupancy(&self) -> BTreeMap<ServerId, u64> {
        used_bytes(self.array.lock().table.zones())
    }

    pub fn health(&self) -> Health {
        let state = self.array.lock();
        let servers: Vec<_> = state
            .servers
            .proposed()
            .machine_names()
            .into_iter()
            .map(|(id, machine)| self.server_health(&state, id, machine))
            .collect();
        let holds_data =
            |server: &&ServerHealth| state.servers.proposed().ids().any(|id| id == server.id);
        let troubled = Vec::from_iter(
            servers.iter().filter(holds_data).filter(|server| server.state != ServerState::Online),
        );
        let is_covered = |server: &ServerHealth| {
            server.state == ServerState::Rebuilding && state.servers.is_covered(server.id)
        };
        let is_out =
            |server: &&ServerHealth| server.state != ServerState::Online && !is_covered(server);
        let failed =
            servers.iter().filter(|server| server.is_witness || holds_data(server)).filter(is_out);
        let standing = Standing {
            failed: &Vec::from_iter(failed.map(|server| server.id)),
            parity: state.servers.parity(),
            can_lose: &|lost| state.servers.can_lose(|id| lost.contains(&id)),
            device: &|id| Some(state.servers.disk_space(id)?.disk),
            moved: &Vec::from_iter(
                state
                    .servers
                    .proposed()
                    .ids()
                    .filter_map(|id| Some((state.servers.new_machine(id)?, id))),
            ),
        };
        let survives = Survives::of(state.servers.proposed(), standing);
        let silent = Vec::from_iter(
            troubled.iter().map(|server| server.id).filter(|id| state.servers.seems_away(*id)),
        );
        let is_only_slow = !troubled.is_empty()
            && troubled.iter().all(|server| state.servers.is_only_slow(server.id));
        let volume = match troubled.len() {
            _ if !state.servers.is_available() => VolumeState::Unavailable,
            _ if !silent.is_empty() && !state.servers.parity_covers(&silent) => {
                VolumeState::Unavailable
            }
            0 if state.servers.require_running().is_ok()
                && !state.servers.is_salvage()
                && !state.servers.is_stopped_by_full_disks() =>
            {
                VolumeState::Healthy
            }
            _ if troubled.iter().any(|server| server.progress.is_some()) => VolumeState::Rebuilding,
            _ => VolumeState::Degraded,
        };
        Health {
            state: volume,
            deposed: state.servers.is_deposed(),
            spare_failures: survives.disks,
            survives,
            servers,
            reshape: state.servers.proposed().reshaping.then(|| self.reshaper.shown()),
            checksummer: *self.array.checksummer(),
            geometry: state.servers.proposed().geometry(),
            epoch: state.servers.epoch(),
            zones: state.table.zones().len(),
            connecting: state.servers.is_dialing(),
            out_of_reach: state
                .servers
                .timed_out()
                .needed
                .filter(|_| !state.servers.is_available()),
            lacks_servers: state.servers.lacks_servers(),
            absent_predecessors: state.servers.absent_predecessors(),
            metadata_parity: MetadataParity::of(state.servers.proposed()),
            journal_loss: state.servers.journal_loss().map(str::to_owned),
            is_only_slow: is_only_slow && volume != VolumeState::Unavailable,
        }
    }

    /// Each server's load since the mount began, or since the last `reset`.
    pub fn load(&self, reset: bool) -> Vec<ServerLoad> {
        let state = self.array.lock();
        let take = |counter: &std::sync::atomic::AtomicU64| {
            if reset { counter.swap(0, Relaxed) } else { counter.load(Relaxed) }
        };
        let load = |id| {
            let counters = state.servers.counters(id);
            ServerLoad {
                id,
                requests: take(&counters.requests),
                blocks_read: take(&counters.blocks_read),
                blocks_written: take(&counters.blocks_written),
                checksum_errors: take(&counters.checksum_errors),
            }
        };
        state.servers.proposed().listed().map(load).collect()
    }
}
