//! Chooses zones to empty, and keeps transactions out of them meanwhile.
//!
//! A move keeps each block's number, and so the gaps between the blocks. To close those takes new
//! pointers, which only the layer above can write.

use std::collections::BTreeSet;

use tokio::sync::{mpsc, oneshot};

use super::Array;
use crate::format::{Extent, Zone, ZoneId};

/// A zone is worth emptying if one part in so many of its stripes in use is gaps.
const GAP_SHARE: u64 = 16;

/// It ends when it is dropped, or when a transaction finds no other room. There is one at a time.
pub struct Evacuation<'a> {
    array: &'a Array,
    zones: BTreeSet<ZoneId>,
}

/// The zones that must move lack room. The answer is whether less is left in them than before.
pub type RoomRequest = oneshot::Sender<bool>;

fn in_use(zone: &Zone) -> u64 {
    u64::from(zone.used_rows() * zone.layout.k())
}

fn gaps(zone: &Zone) -> u64 {
    in_use(zone).saturating_sub(zone.live.into())
}

fn unused(zone: &Zone) -> u64 {
    zone.layout.allocated_blocks().saturating_sub(zone.live).into()
}

impl Array {
    /// The sparsest zones whose blocks the others have room for: of those that must move if it is
    /// `for_a_move`, and otherwise of those with many gaps.
    pub(crate) fn begin_evacuation(&self, for_a_move: bool) -> Option<Evacuation<'_>> {
        let mut state = self.lock();
        let (table, free) = (state.table.zones(), state.table.account().space().free);
        let planner = state.table.account().planner();
        let is_due = |zone: &Zone| match for_a_move {
            true => planner.must_move(&zone.layout),
            false => !zone.layout.is_for_metadata() && gaps(zone) * GAP_SHARE >= in_use(zone),
        };
        let mut due = Vec::from_iter(
            (0..).map(ZoneId).zip(table).filter(|(_, zone)| zone.live > 0 && is_due(zone)),
        );
        due.sort_by_key(|(_, zone)| (u64::from(zone.live) << 10) / in_use(zone).max(1));
        let of_data = || table.iter().filter(|zone| !zone.layout.is_for_metadata());
        let room = match for_a_move {
            true => of_data().map(unused).sum::<u64>() + planner.clone().growth(),
            false => free,
        };
        // Applications go on writing.
        let (mut room, mut zones) = (room / 8 * 7, BTreeSet::new());
        for (id, zone) in due {
            match room.checked_sub(zone.layout.allocated_blocks().into()) {
                Some(left) => room = left,
                None if for_a_move && zones.is_empty() => room = 0,
                None => continue,
            }
            zones.insert(id);
        }
        state.table.call_in_loans(|id| zones.contains(&id));
        state.table.evacuating.clone_from(&zones);
        drop(state);
        (!zones.is_empty()).then(|| Evacuation { array: self, zones })
    }

    /// The blocks that are dead, in stripes of data that are not.
    pub fn gaps(&self) -> u64 {
        let table = self.table.lock();
        let of_data = table.zones().iter().filter(|zone| !zone.layout.is_for_metadata());
        of_data.map(gaps).sum()
    }

    /// The live blocks of the zones that must move.
    pub(crate) fn blocks_to_move(&self) -> u64 {
        let state = self.lock();
        let due = state
            .table
            .zones()
            .iter()
            .filter(|zone| state.table.account().planner().must_move(&zone.layout));
        due.map(|zone| u64::from(zone.live)).sum()
    }

    /// For the layer above, once.
    pub(crate) fn listen_for_room_requests(&self) -> mpsc::Receiver<RoomRequest> {
        let (sender, receiver) = mpsc::channel(1);
        let _ = self.room_requests.set(sender);
        receiver
    }

    /// Says whether the layer above has taken blocks out of the zones that must move. To cancel this stops it.
    pub(crate) async fn ask_for_room(&self) -> bool {
        let (request, answer) = oneshot::channel();
        let Some(above) = self.room_requests.get() else { return false };
        above.send(request).await.is_ok() && answer.await == Ok(true)
    }
}

impl Evacuation<'_> {
    pub fn is_on(&self) -> bool {
        !self.array.table.lock().evacuating.is_empty()
    }

    pub fn covers(&self, extent: &Extent) -> bool {
        self.zones.contains(&extent.start.zone())
    }

    /// The blocks that are still to leave.
    pub fn left(&self) -> u64 {
        let table = self.array.table.lock();
        self.zones.iter().map(|id| u64::from(table.zone(*id).live)).sum()
    }
}

impl Drop for Evacuation<'_> {
    fn drop(&mut self) {
        self.array.table.lock().evacuating.clear();
    }
}
