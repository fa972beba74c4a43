//! The task that brings the zones and the quorums into line with the level and with the servers' roles
//! and machines.
//!
//! Each step follows from the root and the table alone, so a new mount goes on where the last stopped.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::health::advice;
use super::new_losses::NewLosses;
use super::report::Reshape;
use super::slab_gc::SlabCollector;
use super::throttle::Throttle;
use super::zone_move::{Move, MoveBlocked, move_planner, plan_move};
use crate::array::{Array, ArrayError, ArrayState};
use crate::format::{ArrayConfig, Level, QuorumChange, Role, ServerId, Zone, ZoneId};
use crate::placement::{Aim, Packing};
use crate::servers::ServerSetState;
use crate::text::printable;

const RETRY: Duration = Duration::from_millis(500);
/// Meeting the failure again may cost a zone's worth of copying.
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(60);

pub struct Reshaper {
    array: Arc<Array>,
    slabs: Arc<SlabCollector>,
    state: Mutex<ReshaperState>,
    /// One zone moves at a time.
    turn: tokio::sync::Mutex<()>,
    losses: Arc<NewLosses>,
}

#[derive(Default)]
struct ReshaperState {
    /// Counts the operator's requests, each of which may change what there is to do.
    requests: u64,
    shown: Reshape,
    /// The obstacle shown says that asking for this again gives up what a predecessor may hold.
    warned_of: Option<Target>,
}

/// What the requests have asked for: the level, the limit on the width, and each server's role.
#[derive(PartialEq)]
struct Target(Level, u8, Vec<Role>);

impl Target {
    fn of(config: &ArrayConfig) -> Target {
        Target(config.level, config.width_limit, config.members.iter().map(|it| it.role).collect())
    }
}

/// A guess that needs no space map.
fn guess_packing(zone: &Zone, k: u32) -> Packing {
    Packing::dense(zone.used_rows() * zone.layout.k(), k)
}

/// The changes of the quorums that the zones allow by now.
fn due_changes(state: &ArrayState) -> Vec<QuorumChange> {
    let (root, layouts) =
        (state.servers.proposed(), || state.table.zones().iter().map(|zone| &zone.layout));
    let parity = root.level.parity() as u8;
    let has_parity =
        parity != root.quorum_parity && layouts().all(|it| it.tolerance() >= parity.into());
    let is_empty = |id: &ServerId| layouts().all(|it| !it.servers.contains(id));
    // First a lower `m` and more servers, without which the fewer might be too few.
    let parity = has_parity.then_some(QuorumChange::Parity(parity)).into_iter();
    let admitted = root.in_roles(&[Role::Joining]).map(QuorumChange::Admit);
    let dismissed = root.in_roles(&[Role::Leaving]).filter(is_empty).map(QuorumChange::Dismiss);
    let recounted = (root.due_domains() != root.machines.counted).then_some(QuorumChange::Domains);
    parity.chain(admitted).chain(recounted).chain(dismissed).collect()
}

/// Whether the servers that have failed are still few enough, or on one machine, by a new count of machines.
fn keeps_going(servers: &ServerSetState, root: &ArrayConfig) -> bool {
    root.tolerates(root.ids().filter(|id| servers.has_failed(*id)), servers.parity())
}

/// The first due change under which the connected servers could both commit and take over.
fn next_change(state: &ArrayState) -> Option<QuorumChange> {
    due_changes(state).into_iter().find(|change| {
        let (mut root, connected) =
            (state.servers.proposed().clone(), |id| state.servers.votes(id));
        root.begin_change(*change);
        !matches!(change, QuorumChange::Admit(id) if state.servers.has_failed(*id))
            && root.has_sound_quorums()
            && (*change != QuorumChange::Domains || keeps_going(&state.servers, &root))
            && root.is_taken_by(connected)
            && root.is_committed_by(connected)
    })
}

fn waiting_for(state: &ArrayState, id: ServerId) -> String {
    let behind = || format!("{} is still catching up", state.servers.name(id));
    advice(state, id).unwrap_or_else(behind)
}

/// Why the work is not done, after a pass in which no zone moved.
fn obstacle(state: &ArrayState, blocked: &MoveBlocked) -> Option<String> {
    match blocked {
        MoveBlocked::Needs(id) => Some(waiting_for(state, *id)),
        MoveBlocked::NeedsPredecessor(address) => Some(format!(
            "lost blocks may still be on the server that was at {}; start it, delete the lost files, or give those blocks up by repeating the command",
            printable(address.as_bytes())
        )),
        MoveBlocked::NoRoom if state.servers.proposed().spreads() => Some(
            "the servers lack room to survive a machine; check that status shows each on its true machine, \
             and then delete files, or run: raid5-admin add ADDRESS, or reshape --survive disk".to_owned(),
        ),
        MoveBlocked::NoRoom => {
            Some("the servers lack room; delete files, or run: raid5-admin add ADDRESS".to_owned())
        }
        MoveBlocked::Interrupted => {
            Some("servers keep dropping out, or the volume is too full".to_owned())
        }
        MoveBlocked::Failed(error) => Some(error.to_string()),
        MoveBlocked::Settled => {
            let parity = usize::from(state.servers.proposed().quorum_parity)
                != state.servers.proposed().level.parity();
            let mut unsettled = state.servers.proposed().in_roles(&[Role::Joining, Role::Leaving]);
            let (config, planner) = (state.servers.proposed(), move_planner(state));
            // A server may have named another machine since the pass.
            let has_moved = config.due_domains() != config.machines.counted
                || state.table.zones().iter().any(|zone| planner.must_move(&zone.layout));
            let mut needed = config.in_roles(&[Role::Active, Role::Joining, Role::Witness]);
            (parity || has_moved || unsettled.next().is_some()).then(|| {
                let failed = needed.find(|id| state.servers.has_failed(*id));
                failed.map_or("the members are changing".to_owned(), |id| waiting_for(state, id))
            })
        }
    }
}

impl Reshaper {
    /// The blocks that a move finds lost are added to `losses`.
    pub fn new(array: Arc<Array>, slabs: Arc<SlabCollector>, losses: Arc<NewLosses>) -> Reshaper {
        Reshaper { array, slabs, state: Mutex::default(), turn: Default::default(), losses }
    }

    /// How far the latest change has come.
    pub fn shown(&self) -> Reshape {
        self.state.lock().shown.clone()
    }

    /// For when a server is whole again. The next pass finds any other obstacle.
    pub fn forget_obstacle(&self) {
        let mut state = self.state.lock();
        if state.warned_of.is_none() {
            state.shown.obstacle = None;
        }
    }

    fn requests(&self) -> u64 {
        self.state.lock().requests
    }

    /// Changes the level or the servers' roles. The caller wakes the task, and commits a root.
    pub fn request(&self, servers: &mut ServerSetState, change: impl FnOnce(&mut ArrayConfig)) {
        let mut state = self.state.lock();
        if !servers.proposed().reshaping {
            state.shown = Reshape::default();
        }
        state.requests += 1;
        servers.begin_reshape(change);
        // Only one who repeats the request has read the warning, and insists.
        if state.shown.obstacle.take().is_some()
            && state.warned_of == Some(Target::of(servers.proposed()))
        {
            servers.write_off_predecessors();
        }
    }

    pub async fn run(&self) -> Result<Infallible, ArrayError> {
        let servers = self.array.servers();
        loop {
            let requested = |servers: &mut ServerSetState| {
                servers.proposed().reshaping.then(|| self.requests())
            };
            let requests = servers.wait_until(requested).await?;
            let attendance = servers.lock().attendance_of_predecessors();
            self.change_quorums().await?;
            let mut blocked = self.move_zones(requests, Aim::Place).await?;
            // Zones keep their room when their files are deleted.
            if let Some(MoveBlocked::NoRoom) = blocked {
                blocked = self.move_zones(requests, Aim::Compact).await?;
            }
            let Some(blocked) = blocked else { continue };
            if matches!(blocked, MoveBlocked::NoRoom) && self.make_room(requests).await {
                continue;
            }
            let done = self.array.update(|state| {
                let (obstacle, mut own) = (obstacle(state, &blocked), self.state.lock());
                if own.requests == requests {
                    if obstacle.is_none() {
                        state.servers.end_reshape();
                    }
                    own.shown.obstacle = obstacle;
                    own.warned_of = matches!(blocked, MoveBlocked::NeedsPredecessor(_))
                        .then(|| Target::of(state.servers.proposed()));
                }
                !state.servers.proposed().reshaping
            });
            if done {
                servers.publish_members().await?;
                log::info!("the change of servers or level is complete");
            } else {
                let pause =
                    if matches!(blocked, MoveBlocked::Failed(_) | MoveBlocked::NeedsPredecessor(_))
                    {
                        RETRY_AFTER_FAILURE
                    } else {
                        RETRY
                    };
                let anew = servers.wait_until(|servers| {
                    let has_news = servers.attendance_of_predecessors() != attendance;
                    (has_news || self.requests() != requests).then_some(())
                });
                let _ = timeout(pause, anew).await;
            }
        }
    }

    /// Has the gaps within stripes closed, which move with their zones. Says whether to try again at once.
    async fn make_room(&self, requests: u64) -> bool {
        if self.array.lock().table.account().is_too_full_to_spread() {
            return false;
        }
        let anew = self.array.servers().wait_until(|_| (self.requests() != requests).then_some(()));
        let has_helped = tokio::select! {
            biased;
            anew = anew => return anew.is_ok(),
            has_helped = self.array.ask_for_room() => has_helped,
        };
        if has_helped {
            self.state.lock().shown.obstacle = None;
        }
        has_helped
    }

    /// Makes each change that can be made now, and first the one that the last mount left.
    async fn change_quorums(&self) -> Result<(), ArrayError> {
        let servers = self.array.servers();
        loop {
            if servers.lock().proposed().change.is_some() {
                servers.publish_members().await?;
                servers.update(ServerSetState::end_change);
                servers.publish_members().await?;
            }
            servers.update(ServerSetState::drop_former_witness);
            // The records of the journal must have suited the same machines all the while.
            let look = |state: &mut ArrayState| {
                (next_change(state), self.requests(), state.servers.revision().machines)
            };
            let before = self.array.update(look);
            let (Some(change), ..) = before else { return Ok(()) };
            // Older records may lie on the server that goes, or on too few for the new `m` or the new machines.
            if !matches!(change, QuorumChange::Admit(_)) {
                servers.outlive_journal().await?;
            }
            // No transaction may be adding a zone that the change does not allow for.
            let _paused = self.array.pause_commits().await;
            self.array.update(|state| {
                if look(state) == before {
                    state.servers.begin_change(change);
                }
            });
        }
    }

    /// One pass over the zones. Says why none moved, unless one did or a new request came.
    async fn move_zones(&self, requests: u64, aim: Aim) -> Result<Option<MoveBlocked>, ArrayError> {
        // A transaction that began before the request may be adding zones of the old kind.
        self.array.await_commit_boundary().await;
        if self.array.lock().table.account().is_too_full_to_spread() {
            return Ok(Some(MoveBlocked::NoRoom));
        }
        let (planner, zones) =
            self.array.update(|state| (move_planner(state), state.table.zones().to_vec()));
        let layouts = zones.iter().map(|zone| (*zone.layout).clone()).collect();
        let due = planner.dry_run(layouts, |index, k| guess_packing(&zones[index], k)).moved;
        self.array.update(|_| {
            let progress = &mut self.state.lock().shown.progress;
            progress.total = progress.done + due;
        });
        let (throttle, mut outcome) = (Throttle::new(&self.array), Some(MoveBlocked::Settled));
        for id in (0..zones.len() as u32).map(ZoneId) {
            let guess = {
                let state = self.array.lock();
                if self.requests() != requests {
                    return Ok(None);
                }
                let zone = state.table.zone(id);
                match plan_move(&state, (id, aim), |k| guess_packing(zone, k)) {
                    // Narrower stripes may shed the gaps, and the request was accepted on that count.
                    Err(MoveBlocked::NoRoom) => {
                        plan_move(&state, (id, aim), |k| Packing::dense(zone.live, k))
                    }
                    guess => guess,
                }
            };
            let moved = match guess {
                Ok(_) => self.move_zone((id, aim), true, &throttle).await,
                Err(blocked) => Err(blocked),
            };
            match moved {
                Ok(()) => (outcome, self.state.lock().shown.obstacle) = (None, None),
                Err(MoveBlocked::Failed(error @ (ArrayError::Deposed | ArrayError::Halted(_)))) => {
                    return Err(error);
                }
                Err(MoveBlocked::Settled) => {}
                Err(blocked) => outcome = outcome.and(Some(blocked)),
            }
        }
        Ok(outcome)
    }

    /// Says whether there was a zone to give.
    pub async fn give_zone_to_data(&self) -> Result<bool, ArrayError> {
        let _turn = self.turn.lock().await;
        self.array.require_running()?;
        let Some(servers) = self.array.give_zone_to_data().await? else { return Ok(false) };
        Ok(self.slabs.end_move(&servers).await.map(|()| true)?)
    }

    /// Only the operator's orders are worth giving up blocks that are beyond parity, and showing progress for.
    pub async fn move_zone(
        &self,
        (id, aim): (ZoneId, Aim),
        is_ordered: bool,
        throttle: &Throttle<'_>,
    ) -> Result<(), MoveBlocked> {
        let _turn = self.turn.lock().await;
        let moving =
            match Move::begin(&self.array, id, aim, is_ordered.then_some(&*self.losses)).await {
                Err(MoveBlocked::Failed(error)) if error.is_loss() => {
                    self.array.rewrite_slots(id).await?;
                    return Err(MoveBlocked::Interrupted);
                }
                moving => moving?,
            };
        let advance = |stripes| {
            self.state.lock().shown.progress.advance(if is_ordered { stripes } else { 0 })
        };
        let outcome = moving.copy_and_commit(throttle, &advance).await;
        self.slabs.end_move(&moving.servers()).await.map_err(ArrayError::from)?;
        outcome
    }
}
