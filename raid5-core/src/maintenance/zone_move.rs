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
use tokio::time::sleep;

use super::new_losses::NewLosses;
use super::sweep::{BATCHES_IN_FLIGHT, STRIPES_PER_BATCH};
use super::throttle::Throttle;
use crate::array::{Array, ArrayError, ArrayState, CommitsPaused};
use crate::block::{Birth, ZERO_BLOCK};
use crate::format::{
    ArrayConfig, Bitmap, Layout, QuorumChange, Role, Row, ServerId, ZoneId, stripe,
};
use crate::placement::{Aim, Packing, Planner, pack};
use crate::protocol::SlabId;
use crate::safety::Rule;
use crate::servers::{RETRY, Session, WriteBatch};

const LOAN_TRIES: usize = 100;

/// Why a zone stays where it is.
pub enum MoveBlocked {
    /// It is well placed.
    Settled,
    NoRoom,
    /// It would move onto this server, which is away or behind.
    Needs(ServerId),
    /// It has blocks that are beyond parity, and the replaced server at this address may still hold them.
    NeedsPredecessor(String),
    /// A server came or went, or a commit needed the zone's space.
    Interrupted,
    Failed(ArrayError),
}

pub struct Move<'a> {
    array: &'a Array,
    zone: ZoneId,
    from: Arc<Layout>,
    to: Arc<Layout>,
    live: Bitmap,
    sessions: Vec<Arc<Session>>,
    /// Where it tells of the blocks that are beyond parity, if it may leave those behind.
    losses: Option<&'a NewLosses>,
}

impl From<ArrayError> for MoveBlocked {
    fn from(error: ArrayError) -> MoveBlocked {
        match error {
            ArrayError::OutOfReach(id) => MoveBlocked::Needs(id),
            error => MoveBlocked::Failed(error),
        }
    }
}

pub fn move_planner(state: &ArrayState) -> Planner {
    state.table.account().planner().clone().within(state.servers.disk_rows())
}

/// Where a zone should go, if its blocks take what `pack` says.
pub fn plan_move(
    state: &ArrayState,
    (id, aim): (ZoneId, Aim),
    pack: impl Fn(u32) -> Packing,
) -> Result<Layout, MoveBlocked> {
    let (planner, old) = (move_planner(state).aiming(aim), &state.table.zone(id).layout);
    let blocked = if planner.must_move(old) { MoveBlocked::NoRoom } else { MoveBlocked::Settled };
    let new = planner.relocate(old, SlabId(state.contents().next_slab), pack).ok_or(blocked)?;
    // The plan has gone by the machine that such a server used to be on.
    let is_misplaced =
        |id| state.servers.proposed().spreads() && state.servers.new_machine(id).is_some();
    match new.servers.iter().find(|id| state.servers.has_failed(**id) || is_misplaced(**id)) {
        Some(server) => Err(MoveBlocked::Needs(*server)),
        None => Ok(new),
    }
}

fn is_dismissed(config: &ArrayConfig, id: ServerId) -> bool {
    config.change == Some(QuorumChange::Dismiss(id))
        || config.members[id.index()].role == Role::Removed
}

/// Blocks of a loan that has been redeemed are not in the zone's map until the next commit.
async fn pause_without_loans(array: &Array, id: ZoneId) -> Result<CommitsPaused<'_>, MoveBlocked> {
    for _ in 0..LOAN_TRIES {
        let paused = array.pause_commits().await;
        if array.lock().table.clear_of_loans(id) || !Rule::FreezeMovingZone.holds() {
            return Ok(paused);
        }
        drop(paused);
        sleep(RETRY).await;
    }
    Err(MoveBlocked::Interrupted)
}

impl<'a> Move<'a> {
    /// Plans the move, and freezes the zone. The caller ends it, however the copy goes.
    pub async fn begin(
        array: &'a Array,
        id: ZoneId,
        aim: Aim,
        losses: Option<&'a NewLosses>,
    ) -> Result<Move<'a>, MoveBlocked> {
        // A map that is out of reach is waited for with commits going on.
        array.current_map(id).await?;
        let paused = pause_without_loans(array, id).await?;
        array.finish_refill(&paused).await?;
        let (zone, map) = array.current_map(id).await?;
        let mut live = map.live.clone();
        let (to, sessions) = {
            let state = array.lock();
            state.table.pinned_map(id).inspect(|pinned| live.add_all(&pinned.live));
            let to = Arc::new(plan_move(&state, (id, aim), |k| pack(&live, k))?);
            let session = |id: &ServerId| state.servers.session(*id).cloned();
            (to.clone(), to.servers.iter().filter_map(session).collect())
        };
        array.begin_move(&paused, id, to.clone()).await?;
        Ok(Move { array, zone: id, from: zone.layout, to, live, sessions, losses })
    }

    /// Those that hold the zone, and those that will.
    pub fn servers(&self) -> Vec<ServerId> {
        [&self.from.servers[..], &self.to.servers].concat()
    }

    /// `advance` is told of each batch of stripes that has been copied.
    pub async fn copy_and_commit(
        &self,
        throttle: &Throttle<'_>,
        advance: &(impl Fn(usize) + Sync),
    ) -> Result<(), MoveBlocked> {
        let (mut allocated, mut unallocated) = (Vec::new(), Bitmap::default());
        for row in 0..self.to.rows() {
            if self.live.row(row, self.to.k()) == 0 {
                unallocated.set(row, true)
            } else {
                allocated.push(row)
            }
        }
        let copy = |rows| async move {
            throttle.yield_to_io().await;
            self.copy(rows).await.map(advance)
        };
        let batches: Vec<_> = allocated.chunks(STRIPES_PER_BATCH).map(copy).collect();
        stream::iter(batches).buffered(BATCHES_IN_FLIGHT).try_collect::<()>().await?;

        // The copy has sound parity, so no scrub would find these losses again.
        self.losses.inspect(|losses| losses.record());
        let mut txn = self.array.begin().await;

        // A map that has been lost meanwhile counts every block as live.
        if txn.live_end(self.zone).await? > self.to.blocks && Rule::FreezeMovingZone.holds() {
            return Err(MoveBlocked::Interrupted);
        }
        self.require_undisturbed(true)?;
        // A server that held no zone may have been removed during the copy.
        if self
            .to
            .servers
            .iter()
            .any(|id| is_dismissed(self.array.servers().lock().proposed(), *id))
        {
            return Err(MoveBlocked::Interrupted);
        }
        Ok(txn.commit_move(self.zone, self.to.clone(), unallocated).await?)
    }

    fn require_undisturbed(&self, flushed: bool) -> Result<(), MoveBlocked> {
        let steady = flushed && self.sessions.iter().all(|session| !session.has_ended());
        let frozen = self.array.lock().table.moving().is_some();
        if frozen && (steady || !Rule::MoveOntoSteadyServers.holds()) {
            Ok(())
        } else {
            Err(MoveBlocked::Interrupted)
        }
    }

    /// Fails while one of the zone's servers has a predecessor that is away, and may return.
    fn require_predecessors(&self) -> Result<(), MoveBlocked> {
        let servers = self.array.servers().lock();
        match self.from.servers.iter().find_map(|id| servers.awaited_predecessor(*id)) {
            Some(member) => Err(MoveBlocked::NeedsPredecessor(member.address.clone())),
            None => Ok(()),
        }
    }

    /// Writes and flushes these stripes of the copy, and returns how many they are.
    async fn copy(&self, rows: &[u32]) -> Result<usize, MoveBlocked> {
        let (array, zone, old_k, k) = (self.array, self.zone, self.from.k(), self.to.k());
        let offsets = |row: u32| row * k..(row + 1) * k;
        let live =
            rows.iter().flat_map(|row| offsets(*row)).filter(|offset| self.live.get(*offset));
        let sources = BTreeSet::from_iter(live.map(|offset| offset / old_k)).into_iter();
        let sources: Vec<_> =
            sources.map(|row| Row { zone, layout: self.from.clone(), row }).collect();
        // Of two mirrors, the one that answers first may have lost the last write.
        let remains = array.read_remains(&sources).await?;
        self.require_undisturbed(true)?;
        if array.servers().lock().is_in_doubt(&self.from, &[]) {
            self.require_predecessors()?;
        }
        for (source, _) in sources.iter().zip(&remains).filter(|(_, (_, is_lost))| *is_lost) {
            let lost =
                || ArrayError::Lost(source.first_block(), "parity cannot restore it".to_owned());
            let losses = self.losses.ok_or_else(lost)?;
            self.require_predecessors()?;
            losses.add(source);
        }
        let column = |offset: u32| {
            if !self.live.get(offset) {
                return (Birth::default(), Bytes::from_static(&ZERO_BLOCK));
            }
            let (columns, _) =
                &remains[sources.partition_point(|source| source.row < offset / old_k)];
            columns[(offset % old_k) as usize].clone()
        };
        let (stamp, mut writes) = (array.servers().lock().next_stamp(), WriteBatch::default());
        for &row in rows {
            let columns = offsets(row).map(column).collect();
            let row = Row { zone, layout: self.to.clone(), row };
            writes.add_stripe(
                &row,
                row.cells(),
                stripe::encode(array.checksummer(), &row, stamp, columns),
            );
        }
        self.require_undisturbed(
            array
                .servers()
                .write_repairs(writes, &self.to.servers)
                .await
                .map_err(ArrayError::from)?,
        )?;
        Ok(rows.len())
    }
}
