//! Has a server delete the slabs that zones have moved out of, or never finished moving into.
//!
//! A slab's number is used once a committed root has passed it, and never again. So a slab that is
//! stale stays so, and the request may arrive at any time.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::array::{Array, ArrayState, ZoneTable};
use crate::format::{FIRST_SLAB, ServerId};
use crate::protocol::{MAX_SLABS_DROPPED, Reply, Request, SlabId};
use crate::servers::{Deposed, ServerSetState, Session};

pub struct SlabCollector {
    array: Arc<Array>,
    counts: Mutex<MoveCounts>,
}

#[derive(Default)]
struct MoveCounts {
    /// Moves that have been finished or given up. Each leaves slabs to drop.
    ended: u64,
    /// For each server, of how many moves it has dropped the slabs.
    slabs_dropped: BTreeMap<ServerId, u64>,
}

fn stale(state: &ArrayState, held: Vec<SlabId>) -> Vec<SlabId> {
    let issued = FIRST_SLAB..state.contents().next_slab;
    let mut stale: BTreeSet<_> = held.into_iter().filter(|slab| issued.contains(&slab.0)).collect();
    let copy = state.table.moving().into_iter().map(|(_, copy)| copy);
    for layout in state.table.zones().iter().map(|zone| &zone.layout).chain(copy) {
        stale.remove(&layout.slab);
    }
    stale.into_iter().collect()
}

impl SlabCollector {
    pub fn new(array: Arc<Array>) -> SlabCollector {
        SlabCollector { array, counts: Mutex::default() }
    }

    /// Ends the move in progress, and waits until the connected ones of `servers` have dropped
    /// the slabs that it leaves. The next move needs their room.
    pub async fn end_move(&self, servers: &[ServerId]) -> Result<(), Deposed> {
        let moves = self.array.update(|state| {
            state.table.abandon_move();
            let mut counts = self.counts.lock();
            counts.ended += 1;
            counts.ended
        });
        let has_dropped =
            |id| self.counts.lock().slabs_dropped.get(id).is_some_and(|done| *done >= moves);
        let all_have = |state: &mut ServerSetState| {
            servers.iter().all(|id| !state.is_connected(*id) || has_dropped(id)).then_some(())
        };
        self.array.servers().wait_until(all_have).await
    }

    /// Looks once for each session, and again after each move.
    pub async fn drop_stale_slabs(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        let mut seen = None;
        loop {
            let due = |servers: &ServerSetState, table: &ZoneTable| {
                let moves = self.counts.lock().ended;
                let slabs = servers.committed().contents.next_slab.saturating_sub(FIRST_SLAB);
                let has_moved_zones = slabs > table.zones().len() as u64;
                (servers.is_open() && has_moved_zones && seen != Some(moves)).then_some(moves)
            };
            let moves = *seen.insert(self.array.wait_until(due).await.ok()?);
            let Reply::Slabs(held) = session.call(Request::ListSlabs).await.ok()? else {
                return None;
            };
            let stale = stale(&self.array.lock(), held);
            for slabs in stale.chunks(MAX_SLABS_DROPPED) {
                let reply = session.call(Request::DropSlabs(slabs.to_vec())).await.ok()?;
                let Reply::DiskSpace(disk_space) = reply else { return None };
                self.array
                    .servers()
                    .record(id, session, |servers| servers.set_disk_space(id, disk_space))?;
            }
            self.array.servers().update(|_| self.counts.lock().slabs_dropped.insert(id, moves));
        }
    }
}
