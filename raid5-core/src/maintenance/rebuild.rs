//! Brings a marked server up to date: in full if it was blank, else the stripes that differ.
//!
//! A connected server gets every new write, so one pass over what was committed when its session
//! began is enough, however busy the volume. The pass ends with the session.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::lost_stripes::{LostStripes, blocks_of};
use super::report::Progress;
use super::sweep::{
    BATCHES_IN_FLIGHT, STRIPES_PER_BATCH, Verdict, examine, examine_steadily, stripes_in_use,
    stripes_to_sweep,
};
use super::throttle::Throttle;
use crate::array::{Array, ArrayError, ArrayState};
use crate::block::Stamp;
use crate::format::{Member, Row, ServerId, ZoneId, stripe};
use crate::servers::{Deposed, PublishError, ServerSetState, Session, WriteBatch};

const RETRY: Duration = Duration::from_millis(500);
/// How often the place reached is committed, so that a crash does not start over.
pub const SAVE_EVERY: Duration = Duration::from_secs(2);

pub struct Rebuilder {
    array: Arc<Array>,
    passes: Mutex<BTreeMap<ServerId, Pass>>,
    losses: Arc<Mutex<LostStripes>>,
}

#[derive(Default)]
struct Pass {
    progress: Progress,
    lost: LostStripes,
}

/// Why a pass ended early.
enum EndedEarly {
    /// Another server is needed, and is away.
    Later,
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

impl Rebuilder {
    /// What it cannot restore is added to `losses`.
    pub fn new(array: Arc<Array>, losses: Arc<Mutex<LostStripes>>) -> Rebuilder {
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
                .wait_until(|servers| servers.member(id).is_marked().then_some(()))
                .await
                .ok()?;
            match self.catch_up(id, session).await {
                Ok(()) => {}
                Err(EndedEarly::Later) => {
                    tokio::time::sleep(RETRY).await;
                    self.array.servers().until_available().await.ok()?;
                }
                Err(EndedEarly::Over) => return None,
            }
        }
    }

    async fn catch_up(&self, id: ServerId, session: &Session) -> Result<(), EndedEarly> {
        // The transaction that the server missed may not have reached the table yet.
        self.array.await_commit_boundary().await;
        let (marks, zones) = {
            let state = self.array.lock();
            (state.servers.member(id).clone(), state.table.zones().len() as u32)
        };
        let affected = |state: &ArrayState, zone: ZoneId| {
            state.table.zone(zone).layout.servers.contains(&id)
                && marks.may_lack(zone, state.latest(zone))
        };
        let total = stripes_to_sweep(&self.array, affected);
        let pass = Pass { progress: Progress { done: 0, total }, ..Pass::default() };
        self.array.servers().update(|_| self.passes.lock().insert(id, pass));
        let (mut saved, throttle) = (Instant::now(), Throttle::new(&self.array));
        for zone in (0..zones).map(ZoneId).filter(|zone| affected(&self.array.lock(), *zone)) {
            let rows = stripes_in_use(&self.array, zone).await?;
            let (throttle, marks) = (&throttle, &marks);
            let rebuild = |rows| async move {
                throttle.yield_to_io().await;
                self.rebuild(id, marks, rows).await
            };
            let batches: Vec<_> = rows.chunks(STRIPES_PER_BATCH).map(rebuild).collect();
            stream::iter(batches).buffered(BATCHES_IN_FLIGHT).try_collect::<()>().await?;
            self.if_current(session, |servers| servers.advance_rebuild(id, zone))?;
            if marks.rebuild_from.is_some() && saved.elapsed() >= SAVE_EVERY {
                self.array.servers().publish_members().await?;
                saved = Instant::now();
            }
        }
        // Blocks that were checked and found right may be in the server's cache only.
        self.array.servers().flush_server(id).await?;
        self.if_current(session, |servers| {
            servers.finish_rebuild(id, &marks);
            log::info!("{} is up to date", servers.name(id));
        })?;
        Ok(self.array.servers().publish_members().await?)
    }

    /// Changes the marks, unless the server may have missed something new.
    fn if_current(
        &self,
        session: &Session,
        change: impl FnOnce(&mut ServerSetState),
    ) -> Result<(), EndedEarly> {
        let change = |servers: &mut ServerSetState| (!session.has_ended()).then(|| change(servers));
        self.array.servers().update(change).ok_or(EndedEarly::Over)
    }

    /// Makes the server's columns of some stripes of one zone right, and durable.
    async fn rebuild(&self, id: ServerId, marks: &Member, batch: &[Row]) -> Result<(), EndedEarly> {
        // Even a blank server is asked. What an earlier pass left in its cache is flushed only if checked.
        let since = marks
            .behind_since
            .filter(|_| marks.rebuild_from.is_none_or(|from| batch[0].zone < from));
        let (rows, has_none) = self.differing(id, since.unwrap_or(Stamp::ZERO), batch).await;
        let (mut repairs, mut doubtful) = (WriteBatch::default(), Vec::new());
        let mut take = |row: &Row, image: Vec<stripe::Block>, bad: Vec<usize>| {
            bad.into_iter().for_each(|column| repairs.add(row.cell(column), image[column].clone()));
        };
        let answered = |row: &Row, found: &[stripe::Found]| {
            row.cells().zip(found).all(|(cell, found)| cell.server != id || !found.is_silent())
        };
        let skip = if has_none { &[id][..] } else { &[] };
        for (row, (verdict, found)) in
            rows.iter().zip(examine(&self.array, &rows, skip, false).await)
        {
            match verdict {
                Verdict::Known(image, mut bad) if has_none || answered(row, &found) => {
                    bad.extend(row.cells().position(|cell| skip.contains(&cell.server)));
                    take(row, image, bad);
                }
                _ => doubtful.push(row.clone()),
            }
        }
        for (row, verdict, found) in examine_steadily(&self.array, doubtful, false).await? {
            match verdict {
                Verdict::Known(image, bad) if answered(&row, &found) => take(&row, image, bad),
                Verdict::Lost(_) => {
                    self.with_pass(id, |pass| pass.lost.add(&row));
                    self.losses.lock().add_blocks(blocks_of(&row));
                }
                _ => return Err(EndedEarly::Later),
            }
        }
        if !rows.is_empty() && !self.array.servers().write_repairs(repairs, &[id]).await? {
            return Err(EndedEarly::Later);
        }
        self.with_pass(id, |pass| pass.progress.advance(batch.len()));
        Ok(())
    }

    /// The stripes in which the server cannot be shown, by tags alone, to hold the last write.
    /// Also says whether it has no sound block in any of them, so that it need not be read.
    async fn differing(&self, id: ServerId, since: Stamp, rows: &[Row]) -> (Vec<Row>, bool) {
        let answers = self
            .array
            .servers()
            .check_stripes(rows, |server| if server == id { since } else { Stamp::MAX })
            .await;
        let state = self.array.lock();
        let (mut differing, mut has_none) = (Vec::new(), true);
        for (row, answers) in rows.iter().zip(answers) {
            let last = stripe::last_write(&state.evidence(row, answers.iter().copied()), row.k());
            let Some(column) = row.cells().position(|cell| cell.server == id) else { continue };
            if last.is_none() || answers[column] != Some(last) {
                differing.push(row.clone());
                has_none &= answers[column] == Some(None);
            }
        }
        (differing, has_none)
    }
}
