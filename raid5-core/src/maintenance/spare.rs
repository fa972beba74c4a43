//! Rebuilds a server that stays away onto a spare, with nobody there.
//!
//! The member takes the spare's identity. If the old server returns during the rebuild, it is read from.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::Maintenance;
use super::error::AdminError;
use super::replace::{give_place, go_back, require_room};
use crate::array::ArrayState;
use crate::format::{Member, Role, ServerId, Zone};
use crate::servers::{Deposed, Disconnected, ServerSetState};

/// An outage is counted in ticks and not by the clock, so a pause of this process blames no server.
const TICK: Duration = Duration::from_millis(500);

/// A replacement that is away or full for this long is given up, if the server before it still works.
const GO_BACK_AFTER: Duration = Duration::from_secs(20);

/// A machine that is away with several disks has seldom lost them, so it gets at least this long.
const MACHINE_AWAY_FOR: Duration = Duration::from_secs(24 * 3600);

pub fn use_spare(state: &mut ArrayState, spare: ServerId, id: ServerId) -> Result<(), AdminError> {
    let Member { uid, address, size, .. } = state.servers.member(spare).clone();
    let (Some(uid), Some(disk_space)) = (uid, state.servers.disk_space(spare)) else {
        return Err(AdminError::Absent(format!("{} is not connected", state.servers.name(spare))));
    };

    require_room(state, id, size)?;
    let (spare_name, name) = (state.servers.name(spare), state.servers.name(id));
    give_place(state, id, Member::new(uid, address, size), disk_space)?;
    state.servers.remove_idle(spare);
    log::warn!("the spare, {spare_name}, takes the place of {name}");
    Ok(())
}

/// What to say of a spare that could not stand in for every server.
pub fn spare_shortfall(state: &ArrayState, spare: ServerId) -> Option<String> {
    let member = Some(state.servers.member(spare)).filter(|member| member.role == Role::Spare)?;
    let id =
        state.servers.proposed().ids().find(|id| require_room(state, *id, member.size).is_err())?;
    Some(format!("is too small to stand in for server {id}; give it a larger --size or disk"))
}

/// Whether it is gone for no reason that the operator or another mount gave.
fn is_away(servers: &ServerSetState, id: ServerId) -> bool {
    use Disconnected::{Blank, Foreign, Missing, Unreachable};
    matches!(servers.disconnected(id), Some(Missing | Unreachable(_) | Blank | Foreign))
}

fn is_away_with_its_machine(servers: &ServerSetState, id: ServerId) -> bool {
    let machines = &servers.proposed().machines;
    let mut own = servers.proposed().ids().filter(|other| machines.of(*other) == machines.of(id));
    let is_silent = |id| {
        matches!(
            servers.disconnected(id),
            Some(Disconnected::Missing | Disconnected::Unreachable(_))
        )
    };
    machines.of(id).is_some() && own.clone().count() > 1 && own.all(is_silent)
}

/// The zones that would have too much on one machine, and so must move, if the spare took the member's place.
fn zones_crowded_by(state: &ArrayState, spare: ServerId, id: ServerId) -> usize {
    let (config, zones) = (state.servers.proposed(), state.table.zones().iter());
    let is_beside = |other: &&ServerId| {
        **other != id && config.machines.of(**other) == config.machines.of(spare)
    };
    let is_crowded = |zone: &&Zone| {
        zone.layout.servers.contains(&id)
            && zone.layout.servers.iter().filter(is_beside).count() >= zone.layout.tolerance()
    };
    if config.spreads() { zones.filter(is_crowded).count() } else { 0 }
}

/// A replacement whose disk is full gets no further either.
fn is_failing(servers: &ServerSetState, id: ServerId) -> bool {
    is_away(servers, id) || (servers.is_full(id) && can_go_back(servers, id))
}

/// The server before it may be behind, as one that was replaced for being slow is.
fn can_go_back(servers: &ServerSetState, id: ServerId) -> bool {
    servers.predecessor(id).is_some_and(|it| it.member.rebuild_from.is_none())
        && servers.predecessor_session(id).is_some()
        && !servers.is_predecessor_failing(id)
}

/// For each server, the number of its latest outage, and for how long that has lasted.
#[derive(Default)]
struct Outages(BTreeMap<ServerId, (u64, Duration)>);

impl Outages {
    /// Only time in which the volume works counts: when all is dark, the fault may be the mount's.
    fn tick(&mut self, state: &mut ArrayState, limit: Duration) {
        for id in state.servers.proposed().in_roles(&[Role::Active]) {
            if !is_failing(&state.servers, id) {
                continue;
            }
            let ((number, length), now) =
                (self.0.entry(id).or_default(), state.servers.outage_number(id));
            if std::mem::replace(number, now) != now {
                *length = Duration::ZERO;
            }
            if state.servers.is_available() {
                let pace = limit.div_duration_f64(MACHINE_AWAY_FOR).min(1.0);
                let is_machine = is_away_with_its_machine(&state.servers, id)
                    && !can_go_back(&state.servers, id);
                *length += if is_machine { TICK.mul_f64(pace) } else { TICK };
            }
            if can_go_back(&state.servers, id) {
                if *length > limit.min(GO_BACK_AFTER) {
                    let _ = go_back(state, id, None);
                }
            } else if *length > limit {
                let mut spares = Vec::from_iter(state.servers.proposed().in_roles(&[Role::Spare]));
                spares.sort_by_cached_key(|spare| zones_crowded_by(state, *spare, id));
                spares.into_iter().any(|spare| use_spare(state, spare, id).is_ok());
            }
        }
    }
}

impl Maintenance {
    /// Applies to outages that have begun already, too.
    pub fn set_spare_after(&self, time: Duration) {
        *self.spare_after.lock() = time;
    }

    pub(super) async fn heal_onto_spares(self: Arc<Self>) -> Result<Infallible, Deposed> {
        let (servers, mut outages) = (self.array.servers(), Outages::default());
        loop {
            servers
                .wait_until(|servers| servers.proposed().ids().find(|id| is_failing(servers, *id)))
                .await?;
            sleep(TICK).await;
            let limit = *self.spare_after.lock();
            self.array.update(|state| outages.tick(state, limit));
        }
    }
}
