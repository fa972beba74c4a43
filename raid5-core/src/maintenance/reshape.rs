//! The task that brings the zones and the quorums into line with the level and the servers' roles.
//!
//! Each step follows from the root and the table alone, so a new mount goes on where the last stopped.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::report::Reshape;
use super::zone_move::Stay;
use crate::array::{Array, ArrayError};
use crate::format::{Change, Role, ServerId, Zone, ZoneId};
use crate::placement::Packing;
use crate::servers::{Absence, State};

const RETRY: Duration = Duration::from_millis(500);
/// Finding the damage again costs a zone's worth of copying.
const RETRY_AFTER_DAMAGE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Reshaping {
    /// Counts the operator's commands, each of which may change what there is to do.
    pub orders: u64,
    /// Counts moves, finished or given up. Each leaves slabs to drop.
    pub moves: u64,
    pub shown: Reshape,
}

/// A guess that needs no space map.
fn guess_packing(zone: &Zone, k: u32) -> Packing {
    Packing::dense(zone.used_rows() * zone.layout.k(), k)
}

impl State {
    /// The changes of the quorums that the zones allow by now.
    fn due_changes(&self) -> Vec<Change> {
        let (root, layouts) = (&self.root, || self.zones.iter().map(|zone| &zone.layout));
        let parity = root.level.parity() as u8;
        let has_parity = parity != root.quorum_parity && layouts().all(|it| it.parity >= parity);
        let is_empty = |id: &ServerId| layouts().all(|it| !it.servers.contains(id));
        // First a lower `m` and more servers, without which the fewer might be too few.
        let parity = has_parity.then_some(Change::Parity(parity)).into_iter();
        let admitted = root.in_roles(&[Role::Joining]).map(Change::Admit);
        let dismissed = root.in_roles(&[Role::Leaving]).filter(is_empty).map(Change::Dismiss);
        parity.chain(admitted).chain(dismissed).collect()
    }

    /// The first due change under which the connected servers could both commit and take over.
    fn next_change(&self) -> Option<Change> {
        self.due_changes().into_iter().find(|change| {
            let (mut root, connected) = (self.root.clone(), |id| self.is_connected(id));
            root.begin_change(*change);
            !matches!(change, Change::Admit(id) if self.has_failed(*id))
                && root.has_sound_quorums()
                && root.is_taken_by(connected)
                && root.is_committed_by(connected)
        })
    }

    fn waiting_for(&self, id: ServerId) -> String {
        let behind = || format!("{} is still catching up", self.name(id));
        self.server_health(id).advice.unwrap_or_else(behind)
    }

    /// Why the work is not done, after a pass in which no zone moved.
    fn obstacle(&self, stay: &Stay) -> Option<String> {
        match stay {
            Stay::Needs(id) => Some(self.waiting_for(*id)),
            Stay::NoRoom => Some(
                "the servers lack room; delete files, or run: raid5-admin add ADDRESS".to_owned(),
            ),
            Stay::Interrupted => {
                Some("servers keep dropping out, or the volume is too full".to_owned())
            }
            Stay::Failed(error) => Some(format!(
                "{error}; delete or restore the files that this names: raid5-admin verifyall"
            )),
            Stay::Settled => {
                let parity = usize::from(self.root.quorum_parity) != self.root.level.parity();
                let mut unsettled = self.root.in_roles(&[Role::Joining, Role::Leaving]);
                let mut needed = self.root.in_roles(&[Role::Active, Role::Joining]);
                (parity || unsettled.next().is_some()).then(|| {
                    let failed = needed.find(|id| self.has_failed(*id));
                    failed.map_or("the members are changing".to_owned(), |id| self.waiting_for(id))
                })
            }
        }
    }
}

impl Array {
    pub(crate) async fn reshape_for_ever(self: Arc<Self>) -> Result<Infallible, ArrayError> {
        loop {
            let ordered =
                |state: &mut State| state.root.reshaping.then_some(state.reshaping.orders);
            let orders = self.wait_until(ordered).await?;
            self.change_quorums().await?;
            let Some(stay) = self.move_zones(orders).await? else { continue };
            let done = self.update(|state| {
                let obstacle = state.obstacle(&stay);
                if state.reshaping.orders == orders {
                    state.root.reshaping = obstacle.is_some();
                    state.reshaping.shown.obstacle = obstacle;
                }
                !state.root.reshaping
            });
            if done {
                self.publish_members().await?;
                log::info!("the change of servers or level is complete");
            } else {
                let pause =
                    if matches!(stay, Stay::Failed(_)) { RETRY_AFTER_DAMAGE } else { RETRY };
                let reordered =
                    |state: &mut State| (state.reshaping.orders != orders).then_some(());
                let _ = timeout(pause, self.wait_until(reordered)).await;
            }
        }
    }

    /// Makes each change that can be made now, and first the one that the last mount left.
    async fn change_quorums(&self) -> Result<(), ArrayError> {
        loop {
            if self.state.lock().root.change.is_some() {
                self.publish_members().await?;
                self.update(|state| {
                    if let Some(Change::Dismiss(id)) = state.root.change {
                        log::info!("{} has been removed", state.name(id));
                        state.disconnect(id, Absence::Dialing);
                    }
                    state.root.end_change();
                    state.measure();
                });
                self.publish_members().await?;
            }
            let look = |state: &mut State| (state.next_change(), state.reshaping.orders);
            let before = self.update(look);
            let (Some(change), _) = before else { return Ok(()) };
            // Older records may lie on the server that goes, or on too few for the new `m`.
            if !matches!(change, Change::Admit(_)) {
                self.outlive_journal().await?;
            }
            // No transaction may be adding a zone that the change does not allow for.
            let _between_commits = self.writer.lock().await;
            self.update(|state| {
                if look(state) == before {
                    state.root.begin_change(change);
                    state.measure();
                }
            });
        }
    }

    /// One pass over the zones. Says why none moved, unless one did or a new order came.
    async fn move_zones(&self, orders: u64) -> Result<Option<Stay>, ArrayError> {
        // A transaction that began before the order may be adding zones of the old kind.
        drop(self.writer.lock().await);
        let (planner, zones) = self.update(|state| (state.move_planner(), state.zones.clone()));
        let layouts = zones.iter().map(|zone| (*zone.layout).clone()).collect();
        let due = planner.rehearse(layouts, |index, k| guess_packing(&zones[index], k)).moved;
        self.update(|state| {
            let progress = &mut state.reshaping.shown.progress;
            progress.total = progress.done + due;
        });
        let (pace, mut outcome) = (self.pace(), Some(Stay::Settled));
        for id in (0..zones.len() as u32).map(ZoneId) {
            let guess = {
                let state = self.state.lock();
                if state.reshaping.orders != orders {
                    return Ok(None);
                }
                let zone = &state.zones[id.index()];
                match state.plan_move(id, |k| guess_packing(zone, k)) {
                    // Narrower stripes may shed the gaps, and the order was accepted on that count.
                    Err(Stay::NoRoom) => state.plan_move(id, |k| Packing::dense(zone.live, k)),
                    guess => guess,
                }
            };
            let moved = match guess {
                Ok(_) => self.move_zone(id, &pace).await,
                Err(stay) => Err(stay),
            };
            match moved {
                Ok(()) => (outcome, self.state.lock().reshaping.shown.obstacle) = (None, None),
                Err(Stay::Failed(ArrayError::Deposed)) => return Err(ArrayError::Deposed),
                Err(Stay::Settled) => {}
                Err(stay) => outcome = outcome.and(Some(stay)),
            }
        }
        Ok(outcome)
    }
}
