//! Has a server delete the slabs that zones have moved out of, or never finished moving into.
//!
//! A slab's number is used once a committed root has passed it, and never again. So a slab that is
//! stale stays so, and the request may arrive at any time.

use std::collections::BTreeSet;
use std::convert::Infallible;

use crate::array::Array;
use crate::format::{FIRST_SLAB, ServerId};
use crate::protocol::{MAX_SLABS_DROPPED, Reply, Request, SlabId};
use crate::servers::{Session, State};

impl State {
    fn has_moved_zones(&self) -> bool {
        self.root.contents.next_slab > FIRST_SLAB + self.zones.len() as u64
    }

    fn stale(&self, held: Vec<SlabId>) -> Vec<SlabId> {
        let issued = FIRST_SLAB..self.root.contents.next_slab;
        let mut stale: BTreeSet<_> =
            held.into_iter().filter(|slab| issued.contains(&slab.0)).collect();
        let copy = self.moving.iter().map(|(_, copy)| copy);
        for layout in self.zones.iter().map(|zone| &zone.layout).chain(copy) {
            stale.remove(&layout.slab);
        }
        stale.into_iter().collect()
    }
}

impl Array {
    /// Looks once for each session, and again after each move.
    pub(crate) async fn drop_stale_slabs(
        &self,
        id: ServerId,
        session: &Session,
    ) -> Option<Infallible> {
        let mut seen = None;
        loop {
            let due = |state: &mut State| {
                let moves = state.reshaping.moves;
                (state.open && state.has_moved_zones() && seen != Some(moves)).then_some(moves)
            };
            let moves = *seen.insert(self.wait_until(due).await.ok()?);
            let Reply::Slabs(held) = session.call(Request::ListSlabs).await.ok()? else {
                return None;
            };
            let stale = self.state.lock().stale(held);
            for slabs in stale.chunks(MAX_SLABS_DROPPED) {
                let reply = session.call(Request::DropSlabs(slabs.to_vec())).await.ok()?;
                let Reply::Room(room) = reply else { return None };
                self.record(id, session, |state| state.set_room(id, room))?;
            }
            self.update(|state| state.link_mut(id).tidied = moves);
        }
    }
}
