//! Moves one zone: copies its live blocks to new slabs, in another shape, and commits the change.
//!
//! Commits go on during the copy. They may free blocks in the zone and write none there, so what
//! was live at the start covers all that is live at the end. Blocks keep their numbers and births.
//!
//! The marks of servers speak only of zones in the table. So the copy counts only if each of its
//! servers has flushed all of it within one session.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::sweep::{BATCHES_IN_FLIGHT, STRIPES_PER_BATCH};
use super::throttle::Pace;
use crate::array::{Array, ArrayError};
use crate::block::{Birth, ZERO_BLOCK};
use crate::format::{Bitmap, Contents, Layout, Row, ServerId, ZoneId, stripe};
use crate::placement::{Packing, Planner, pack};
use crate::protocol::SlabId;
use crate::safety::Rule;
use crate::servers::{Patience, Session, Shipment, State};

/// Why a zone stays where it is.
pub enum Stay {
    /// It is well placed.
    Settled,
    NoRoom,
    /// It would move onto this server, which is away or behind.
    Needs(ServerId),
    /// A server came or went, or a commit needed the zone's space.
    Interrupted,
    Failed(ArrayError),
}

struct Move<'a> {
    array: &'a Array,
    zone: ZoneId,
    from: Arc<Layout>,
    to: Arc<Layout>,
    live: Bitmap,
    sessions: Vec<Arc<Session>>,
}

impl From<ArrayError> for Stay {
    fn from(error: ArrayError) -> Stay {
        Stay::Failed(error)
    }
}

impl State {
    pub fn move_planner(&self) -> Planner {
        self.ledger.planner.clone().within(&self.ledger.disks)
    }

    /// Where a zone should go, if its blocks take what `pack` says.
    pub fn plan_move(&self, id: ZoneId, pack: impl Fn(u32) -> Packing) -> Result<Layout, Stay> {
        let (planner, old) = (self.move_planner(), &self.zones[id.index()].layout);
        let stay = if planner.must_move(old) { Stay::NoRoom } else { Stay::Settled };
        let new = planner.relocate(old, SlabId(self.root.contents.next_slab), pack).ok_or(stay)?;
        match new.servers.iter().find(|server| self.has_failed(**server)) {
            Some(server) => Err(Stay::Needs(*server)),
            None => Ok(new),
        }
    }
}

impl Array {
    pub(crate) async fn move_zone(&self, id: ZoneId, pace: &Pace<'_>) -> Result<(), Stay> {
        let moving = self.begin_move(id).await?;
        let outcome = moving.copy_and_commit(pace).await;
        let moves = self.update(|state| {
            state.moving = None;
            state.reshaping.moves += 1;
            state.reshaping.moves
        });
        // The next move needs the room that this one leaves.
        let tidy = |state: &mut State| {
            let mut servers = moving.from.servers.iter().chain(&moving.to.servers);
            servers
                .all(|id| !state.is_connected(*id) || state.link(*id).tidied >= moves)
                .then_some(())
        };
        self.wait_until(tidy).await?;
        outcome
    }

    /// Plans the move, and commits the number of its slab so that no zone ever shares it.
    async fn begin_move(&self, id: ZoneId) -> Result<Move<'_>, Stay> {
        let _between_commits = self.writer.lock().await;
        let (zone, map) = self.current_map(id).await?;
        let mut live = map.live.clone();
        let (to, sessions, contents) = {
            let state = self.state.lock();
            state.pinned_map(id).inspect(|held| live.add_all(&held.live));
            let to = Arc::new(state.plan_move(id, |k| pack(&live, k))?);
            let sessions = to.servers.iter().filter_map(|id| state.session(*id).cloned()).collect();
            let contents = Contents { next_slab: to.slab.0 + 1, ..state.root.contents.clone() };
            (to, sessions, contents)
        };
        self.publish(Some(contents), |state| state.moving = Some((id, to.clone()))).await?;
        Ok(Move { array: self, zone: id, from: zone.layout, to, live, sessions })
    }
}

impl Move<'_> {
    async fn copy_and_commit(&self, pace: &Pace<'_>) -> Result<(), Stay> {
        let (mut solid, mut hollow) = (Vec::new(), Bitmap::default());
        for row in 0..self.to.rows() {
            if self.live.row(row, self.to.k()) == 0 {
                hollow.set(row, true)
            } else {
                solid.push(row)
            }
        }
        let copy = |rows| async move {
            pace.give_way().await;
            self.copy(rows).await
        };
        let batches: Vec<_> = solid.chunks(STRIPES_PER_BATCH).map(copy).collect();
        stream::iter(batches).buffered(BATCHES_IN_FLIGHT).try_collect::<()>().await?;

        let mut txn = self.array.begin().await;
        let draft = txn.draft(self.zone).await?;
        // A map that has been lost meanwhile counts every block as live.
        if draft.map.live.end() > self.to.blocks && Rule::FreezeMovingZone.holds() {
            return Err(Stay::Interrupted);
        }
        self.require_undisturbed(true)?;
        (draft.zone.layout, draft.zone.written_rows) = (self.to.clone(), self.to.rows());
        (draft.zone.map, draft.map.hollow, draft.changed) = (None, hollow, true);
        let Contents { trees, journal, .. } = self.array.state.lock().root.contents.clone();
        let install =
            |state: &mut State| (state.moving, state.rewrites) = (None, state.rewrites + 1);
        Ok(txn.finish(trees, journal, install).await?)
    }

    fn require_undisturbed(&self, flushed: bool) -> Result<(), Stay> {
        let steady = flushed && self.sessions.iter().all(|session| !session.has_ended());
        let frozen = self.array.state.lock().moving.is_some();
        if frozen && (steady || !Rule::MoveOntoSteadyServers.holds()) {
            Ok(())
        } else {
            Err(Stay::Interrupted)
        }
    }

    /// Writes and flushes these stripes of the copy.
    async fn copy(&self, rows: &[u32]) -> Result<(), Stay> {
        let (array, zone, old_k, k) = (self.array, self.zone, self.from.k(), self.to.k());
        let offsets = |row: u32| row * k..(row + 1) * k;
        let live =
            rows.iter().flat_map(|row| offsets(*row)).filter(|offset| self.live.get(*offset));
        let sources = BTreeSet::from_iter(live.map(|offset| offset / old_k)).into_iter();
        let sources: Vec<_> =
            sources.map(|row| Row { zone, layout: self.from.clone(), row }).collect();
        // Of two mirrors, the one that answers first may have lost the last write.
        let images = array.read_whole(&sources, Patience::Full(&[])).await?;
        self.require_undisturbed(true)?;
        let column = |offset: u32| {
            if !self.live.get(offset) {
                return Ok((Birth::default(), Bytes::from_static(&ZERO_BLOCK)));
            }
            let image = &images[sources.partition_point(|source| source.row < offset / old_k)];
            let lost =
                || ArrayError::Lost(zone.block(offset), "parity cannot restore it".to_owned());
            let block = &image.as_ref().ok_or_else(lost)?[(offset % old_k) as usize];
            Ok((block.tag.birth, block.data.clone()))
        };
        let (stamp, mut shipment) = (array.state.lock().next_stamp(), Shipment::default());
        for &row in rows {
            let columns = offsets(row).map(column).collect::<Result<_, ArrayError>>()?;
            let row = Row { zone, layout: self.to.clone(), row };
            shipment.add_stripe(
                &row,
                row.cells(),
                stripe::seal(&array.sealer, &row, stamp, columns),
            );
        }
        self.require_undisturbed(array.mend(shipment, &self.to.servers).await?)?;
        array.state.lock().reshaping.shown.progress.advance(rows.len());
        Ok(())
    }
}
