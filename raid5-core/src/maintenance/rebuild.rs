//! Brings a server up to date: in full if it was blank, else the stripes that differ.
//!
//! A connected server gets every new write, so one pass over what was committed when its session
//! began is enough, however busy the volume. What a pass has done stays done when the session ends.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::try_join;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout};

use super::lost_stripes::LostStripes;
use super::new_losses::NewLosses;
use super::report::Progress;
use super::sweep::{
    BATCHES_IN_FLIGHT, STRIPES_PER_BATCH, Verdict, examine, examine_steadily, is_slot,
    rewrite_slots, stripes_in_use,
};
use super::throttle::Throttle;
use crate::array::{Array, ArrayError, ArrayState};
use crate::block::{BLOCK_SIZE, Stamp};
use crate::format::stripe::ColumnEvidence;
use crate::format::{Found, Member, Row, ServerId, VirtualBlock, ZoneId, stripe};
use crate::protocol::ServerUid;
use crate::safety::Rule;
use crate::servers::{Deposed, PublishError, Session, Stretch, WriteBatch};

const RETRY: Duration = Duration::from_millis(500);
/// How often the place reached is committed, so that a crash does not start over.
pub const SAVE_EVERY: Duration = Duration::from_secs(2);

/// The place reached is noted after at most so many batches. The server's queue holds up to three such steps.
const BATCHES_PER_STEP: usize = 8;
/// A step also ends after this long.
const STEP_TIME: Duration = Duration::from_millis(500);
/// While a batch takes longer, fewer are on their way at once, as pings wait behind them.
const SLOW_BATCH: Duration = Duration::from_secs(1);
/// A predecessor that takes longer over a batch is failing, and parity is quicker.
const COPY_TIME: Duration = Duration::from_secs(10);
/// One that can read none of so many blocks has more than a bad spot. A bad sector of tags costs 86.
const FAILING_FROM: usize = STRIPES_PER_BATCH / 2;

pub struct Rebuilder {
    array: Arc<Array>,
    passes: Mutex<BTreeMap<ServerId, Pass>>,
    losses: Arc<NewLosses>,
}

#[derive(Default)]
struct Pass {
    progress: Progress,
    lost: LostStripes,
    /// The server that it is for, until it has finished.
    unfinished: Option<ServerUid>,
}

/// The stripes of a batch in which a server cannot be shown, by tags alone, to hold the last write.
struct Differing {
    /// Each with the stamp of that write, if it is known.
    rows: Vec<(Row, Option<Stamp>)>,
    /// The server has no sound block in any of them, so that it need not be read.
    has_none: bool,
    /// The servers that did not answer for all of them.
    silent: Vec<ServerId>,
}

/// Why a pass ended early.
enum EndedEarly {
    /// Another server is needed, and is away.
    Later,
    /// More has been marked meanwhile.
    Anew,
    Over,
}

impl From<ArrayError> for EndedEarly {
    fn from(_: ArrayError) -> EndedEarly {
        EndedEarly::Over
    }
}

impl From<PublishError> for EndedEarly {
    fn from(_: PublishError) -> EndedEarly {
        EndedEarly::Over
    }
}

impl From<Deposed> for EndedEarly {
    fn from(_: Deposed) -> EndedEarly {
        EndedEarly::Over
    }
}

/// The zones of a stretch in which the server may lack something.
fn zones_in(state: &ArrayState, id: ServerId, stretch: &Stretch) -> Vec<ZoneId> {
    let zones = (stretch.blocks.start.zone().0..state.table.zones().len() as u32).map(ZoneId);
    let is_affected = |zone: &ZoneId| {
        state.table.zone(*zone).layout.servers.contains(&id) && state.latest(*zone) >= stretch.since
    };
    zones.take_while(|zone| zone.block(0) < stretch.blocks.end).filter(is_affected).collect()
}

/// Roughly how many stripes those are.
fn stripes_in(state: &ArrayState, id: ServerId, stretch: &Stretch) -> u64 {
    let stripes = |id: ZoneId| {
        let zone = state.table.zone(id);
        let rows_before = |block: VirtualBlock| {
            (block.0.saturating_sub(id.block(0).0) / u64::from(zone.layout.k()))
                .min(zone.written_rows.into())
        };
        let share = rows_before(stretch.blocks.end) - rows_before(stretch.blocks.start);
        u64::from(zone.used_rows()) * share / u64::from(zone.written_rows.max(1))
    };
    zones_in(state, id, stretch).into_iter().map(stripes).sum()
}

impl Rebuilder {
    /// What it cannot restore is added to `losses`.
    pub fn new(array: Arc<Array>, losses: Arc<NewLosses>) -> Rebuilder {
        Rebuilder { array, passes: Mutex::default(), losses }
    }

    /// Of the server's latest pass.
    pub fn progress(&self, id: ServerId) -> Progress {
        self.with_pass(id, |pass| pass.progress)
    }

    /// What the server's latest pass could not restore.
    pub fn lost(&self, id: ServerId) -> LostStripes {
        self.with_pass(id, |pass| pass.lost.clone())
    }

    fn with_pass<T>(&self, id: ServerId, access: impl FnOnce(&mut Pass) -> T) -> T {
        access(self.passes.lock().entry(id).or_default())
    }

    pub async fn keep_current(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        loop {
            self.array
                .servers()
                .wait_until(|servers| servers.has_work_due(id).then_some(()))
                .await
                .ok()?;
            match self.catch_up(id, session).await {
                Ok(()) => {}
                Err(EndedEarly::Later) => {
                    tokio::time::sleep(RETRY).await;
                    self.array.servers().until_available().await.ok()?;
                }
                Err(EndedEarly::Anew) => {}
                Err(EndedEarly::Over) => return None,
            }
        }
    }

    async fn catch_up(&self, id: ServerId, session: &Session) -> Result<(), EndedEarly> {
        self.array.note_catch_up(id);
        // The transaction that the server missed may not have reached the table yet.
        let (stretches, uid, left) = {
            let _between_commits = self.array.pause_commits().await;
            let state = self.array.lock();
            let stretches = state.servers.stretches_due(id);
            let left = stretches.iter().map(|stretch| stripes_in(&state, id, stretch)).sum::<u64>();
            (stretches, state.servers.member(id).uid, left)
        };
        self.array.servers().update(|_| {
            self.with_pass(id, |pass| {
                if pass.unfinished != uid || !Rule::KeepPlace.holds() {
                    *pass = Pass { unfinished: uid, ..Pass::default() };
                }
                pass.progress.total = pass.progress.done + left;
            })
        });
        let (mut saved, throttle) = (Instant::now(), Throttle::new(&self.array));
        for stretch in &stretches {
            let zones = zones_in(&self.array.lock(), id, stretch);
            for zone in zones {
                let mut rows = stripes_in_use(&self.array, zone).await?;
                rows.retain(|row| stretch.touches(row));
                // One step is flushed while the next is read.
                let (steps, mut ends) = mpsc::channel::<usize>(1);
                let flush = async {
                    let mut done = 0;
                    while let Some(count) = ends.recv().await {
                        let end = rows[count - 1].block(rows[count - 1].k());
                        self.note_filled(id, session, stretch, stretch.blocks.end.min(end)).await?;
                        let more = count - std::mem::replace(&mut done, count);
                        self.with_pass(id, |pass| pass.progress.advance(more));
                        if saved.elapsed() >= SAVE_EVERY {
                            self.array.servers().publish_members().await?;
                            saved = Instant::now();
                        }
                    }
                    Ok(())
                };
                try_join(self.rebuild_rows((id, stretch.since), &rows, &throttle, steps), flush)
                    .await?;
            }
            self.note_filled(id, session, stretch, stretch.blocks.end).await?;
        }
        self.array.servers().update(|servers| {
            if !servers.has_work_due(id) && !session.has_ended() {
                self.with_pass(id, |pass| pass.unfinished = None);
                servers.settle_predecessor(id);
                log::info!("{} is up to date", servers.name(id));
            }
        });
        Ok(self.array.servers().publish_members().await?)
    }

    /// Tells `steps` for how many of the rows the server's blocks are on their way.
    async fn rebuild_rows(
        &self,
        (id, since): (ServerId, Stamp),
        rows: &[Row],
        throttle: &Throttle<'_>,
        steps: mpsc::Sender<usize>,
    ) -> Result<(), EndedEarly> {
        let (steps, count) = (&steps, rows.len().div_ceil(STRIPES_PER_BATCH));
        let fitting = self.array.memory().owed() as usize / (4 * STRIPES_PER_BATCH * BLOCK_SIZE);
        let step = fitting.clamp(1, BATCHES_PER_STEP);
        let most = step.clamp(BATCHES_IN_FLIGHT, 2 * BATCHES_IN_FLIGHT);
        let (turns, is_slow) = (&Semaphore::new(most), &AtomicBool::new(true));
        let last_step = &Mutex::new(Instant::now());
        // The wait for room is part of a batch, so that the others go on meanwhile. They may be holding
        // commits off.
        let rebuild = |index: usize| async move {
            let first = index * STRIPES_PER_BATCH;
            let batch = &rows[first..rows.len().min(first + STRIPES_PER_BATCH)];
            let mut room = None;
            let is_due = last_step.lock().elapsed() >= STEP_TIME;
            if is_due || (index + 1).is_multiple_of(step) || index + 1 == count {
                *last_step.lock() = Instant::now();
                room = Some(steps.reserve().await.map_err(|_| EndedEarly::Over)?);
            }
            let share = if is_slow.load(Relaxed) { most / 2 } else { 1 };
            let _turn = turns.acquire_many(share as u32).await;
            throttle.yield_to_io().await;
            let start = Instant::now();
            self.rebuild(id, since, batch).await?;
            is_slow.store(start.elapsed() > SLOW_BATCH, Relaxed);
            Ok(room.map(|room| (room, first + batch.len())))
        };
        let tell = |step: Option<(mpsc::Permit<'_, usize>, usize)>| {
            step.into_iter().for_each(|(room, count)| room.send(count));
            std::future::ready(Ok(()))
        };
        stream::iter(0..count).map(rebuild).buffered(most).try_for_each(tell).await
    }

    /// Changes the marks, unless the server may have missed something new.
    async fn note_filled(
        &self,
        id: ServerId,
        session: &Session,
        stretch: &Stretch,
        end: VirtualBlock,
    ) -> Result<(), EndedEarly> {
        // Blocks that were checked and found right may be in the server's cache only.
        self.array.servers().flush_server(id).await?;
        self.losses.record();
        self.array.servers().update(|servers| match session.has_ended() {
            true => Err(EndedEarly::Over),
            false => servers.fill(id, stretch, end).then_some(()).ok_or(EndedEarly::Anew),
        })
    }

    /// Makes the server's columns of some stripes of one zone right, once it has flushed.
    async fn rebuild(&self, id: ServerId, since: Stamp, batch: &[Row]) -> Result<(), EndedEarly> {
        // Even a blank server is asked. What an earlier pass left in its cache is flushed only if checked.
        let Differing { rows, has_none, mut silent } = self.differing(id, since, batch).await;
        let attendance = self.array.servers().lock().attendance_of_predecessors();
        let (mut repairs, mut doubtful) = (WriteBatch::default(), Vec::new());
        let rows = self.copy_from_predecessor(id, rows, &mut repairs).await;
        // Its own column may look right only because its predecessor has answered for it.
        let mut take = |row: &Row, image: Vec<stripe::Block>, bad: Vec<usize>| {
            let cells = row.cells().zip(image).enumerate();
            let wanted =
                cells.filter(|(column, (cell, _))| cell.server == id || bad.contains(column));
            wanted.for_each(|(_, (cell, block))| repairs.add(cell, block));
        };
        // A predecessor's block counts only where its successor is seen to have no later one.
        let is_skipped = has_none && self.array.servers().lock().predecessor_session(id).is_none();
        let laggards = self.array.lock().laggards(&rows);
        let skip = if is_skipped { &[id][..] } else { &[] };
        // A server that confirmed the last write by its tags may have left since.
        let mut note = |row: &Row, found: &[Found], skip: &[ServerId]| {
            silent.extend(stripe::silent(row, found).into_iter().filter(|id| !skip.contains(id)));
            let evidence = self.array.lock().evidence_of(row, found, &laggards);
            self.last_write(row, &evidence);
        };
        for (row, (verdict, found)) in
            rows.iter().zip(examine(&self.array, &rows, skip, false).await)
        {
            note(row, &found, skip);
            match verdict {
                Verdict::Known(image, bad) => take(row, image, bad),
                _ => doubtful.push(row.clone()),
            }
        }
        let predecessor = self.array.servers().lock().predecessor_session(id).cloned();
        let (mut lost, mut lost_slots) = (Vec::new(), None);
        for (row, verdict, found) in examine_steadily(&self.array, doubtful, false).await? {
            note(&row, &found, &[]);
            match verdict {
                Verdict::Known(image, bad) => take(&row, image, bad),
                Verdict::Lost(_) if is_slot(&row) => lost_slots = Some(row.zone),
                Verdict::Lost(_) => {
                    let mut servers = self.array.servers().lock();
                    if predecessor.as_ref().is_none_or(|session| session.has_ended())
                        || servers.is_predecessor_failing(id)
                    {
                        servers.note_predecessor_needed(id);
                    }
                    drop(servers);
                    self.with_pass(id, |pass| pass.lost.add(&row));
                    self.losses.add(&row);
                    lost.push(row);
                }
                Verdict::Unknown => return Err(EndedEarly::Later),
            }
        }
        self.array.servers().lock().note_predecessors_missed(
            &batch[0].layout,
            &silent,
            &attendance,
        );
        if let Some(zone) = lost_slots {
            rewrite_slots(&self.array, zone).await.map_err(|_| EndedEarly::Later)?;
        }
        // A stripe that is beyond parity may still have a sound block on the predecessor alone.
        let cells =
            Vec::from_iter(lost.iter().flat_map(Row::cells).filter(|cell| cell.server == id));
        for (cell, found) in
            cells.iter().zip(self.array.servers().fetch_from_predecessors(&cells).await)
        {
            match found {
                Found::Valid(block) => repairs.add(*cell, block),
                Found::Silent if predecessor.is_some() => {
                    self.array.servers().lock().note_predecessor_needed(id)
                }
                _ => {}
            }
        }
        self.array.servers().send_rebuilt(id, repairs).await?;
        Ok(())
    }

    /// Takes the blocks that the server's predecessor has of the last writes, which costs one read
    /// where parity costs `k`. Returns the stripes that are left.
    async fn copy_from_predecessor(
        &self,
        id: ServerId,
        rows: Vec<(Row, Option<Stamp>)>,
        repairs: &mut WriteBatch,
    ) -> Vec<Row> {
        let cells = Vec::from_iter(
            rows.iter().filter_map(|(row, _)| row.cells().find(|cell| cell.server == id)),
        );
        let servers = self.array.servers();
        let mut found = Vec::new();
        if servers.lock().predecessor(id).is_some() {
            found = timeout(COPY_TIME, servers.fetch_from_predecessors(&cells))
                .await
                .unwrap_or_default();
        }
        self.judge_predecessor(id, &rows, &found);
        let mut found = cells.into_iter().zip(found);
        let left = |(row, last): (Row, Option<Stamp>)| match found.next() {
            Some((cell, Found::Valid(block))) if Some(block.tag.stamp) == last => {
                (repairs.add(cell, block), None).1
            }
            _ => Some(row),
        };
        rows.into_iter().filter_map(left).collect()
    }

    /// A server goes on answering when its disk has died, with nothing but bad blocks.
    fn judge_predecessor(&self, id: ServerId, rows: &[(Row, Option<Stamp>)], found: &[Found]) {
        let mut servers = self.array.servers().lock();
        let Some(Member { behind_since, rebuild_from: None, .. }) =
            servers.predecessor(id).map(|it| &it.member)
        else {
            return;
        };
        let is_due = |last: &Option<Stamp>| last.is_some() && last < behind_since;
        let due = Vec::from_iter(rows.iter().zip(found).filter(|((_, last), _)| is_due(last)));
        if due.len() >= FAILING_FROM
            && due.iter().all(|(_, found)| matches!(found, Found::Damaged(_)))
        {
            servers.note_predecessor_failing(id);
        }
    }

    /// Also says whether a current server confirms it. Servers that are all behind may agree on an old write.
    /// Only a pointer can tell, so such a stripe is noted among the losses.
    fn last_write(&self, row: &Row, evidence: &[ColumnEvidence]) -> Option<(Stamp, bool)> {
        let last = stripe::last_write(evidence, row.k())?;
        let is_confirmed = stripe::is_confirmed(evidence, last);
        if !is_confirmed {
            self.losses.add(row);
        }
        Some((last, is_confirmed))
    }

    async fn differing(&self, id: ServerId, since: Stamp, rows: &[Row]) -> Differing {
        let servers = self.array.servers();
        // Asking the others for their tags takes their disks almost as long as reading their blocks.
        if since == Stamp::ZERO && servers.lock().predecessor(id).is_none() {
            let own =
                Vec::from_iter(rows.iter().flat_map(Row::cells).filter(|cell| cell.server == id));
            if own.len() == rows.len()
                && servers.check(&own, |_| Stamp::MAX).await.iter().all(|it| *it == Some(None))
            {
                let rows = rows.iter().map(|row| (row.clone(), None)).collect();
                return Differing { rows, has_none: true, silent: Vec::new() };
            }
        }
        let laggards = self.array.lock().laggards(rows);
        let answers = servers
            .check_stripes(rows, |server| if server == id { since } else { Stamp::MAX })
            .await;
        let state = self.array.lock();
        let cells = rows.iter().flat_map(Row::cells).zip(answers.iter().flatten());
        let silent = Vec::from_iter(
            cells.filter(|(_, answer)| answer.is_none()).map(|(cell, _)| cell.server),
        );
        let is_in_doubt = state.servers.is_in_doubt(&rows[0].layout, &silent);
        let is_replaced = |id: &ServerId| state.servers.predecessor(*id).is_some();
        let has_predecessor = rows[0].layout.servers.iter().any(is_replaced);
        let mut differing = Differing { rows: Vec::new(), has_none: true, silent };
        for (row, answers) in rows.iter().zip(answers) {
            let evidence = state.evidence(row, answers.iter().copied(), &laggards);
            let last = self.last_write(row, &evidence);
            // A predecessor may hold a later one.
            let is_unconfirmed =
                has_predecessor && (is_in_doubt || last.is_some_and(|(_, confirmed)| !confirmed));
            let last = last.filter(|_| !is_unconfirmed).map(|(stamp, _)| stamp);
            let Some(column) = row.cells().position(|cell| cell.server == id) else { continue };
            if last.is_none() || answers[column] != Some(last) {
                differing.rows.push((row.clone(), last));
                differing.has_none &= answers[column] == Some(None);
            }
        }
        differing
    }
}
