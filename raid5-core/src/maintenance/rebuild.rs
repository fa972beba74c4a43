//! Brings a marked server up to date: in full if it was blank, else the stripes that differ.
//!
//! A connected server gets every new write, so one pass over what was committed when its session
//! began is enough, however busy the volume. The pass ends with the session.

use std::convert::Infallible;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::report::Progress;
use super::sweep::{BATCHES_IN_FLIGHT, LostStripes, STRIPES_PER_BATCH, Verdict};
use crate::array::{Array, ArrayError};
use crate::block::Stamp;
use crate::format::{Member, Row, ServerId, ZoneId, stripe};
use crate::servers::{Session, Shipment, State};

const RETRY: Duration = Duration::from_millis(500);
/// How often the place reached is committed, so that a crash does not start over.
pub const SAVE_EVERY: Duration = Duration::from_secs(2);

/// Why a pass ended early.
enum Halt {
    /// Another server is needed, and is away.
    Later,
    Over,
}

impl From<ArrayError> for Halt {
    fn from(_: ArrayError) -> Halt {
        Halt::Over
    }
}

impl Array {
    pub(crate) async fn keep_current(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        loop {
            self.wait_until(|state| state.member(id).is_marked().then_some(())).await.ok()?;
            match self.catch_up(id, session).await {
                Ok(()) => {}
                Err(Halt::Later) => {
                    tokio::time::sleep(RETRY).await;
                    self.wait_until(|state| state.is_available().then_some(())).await.ok()?;
                }
                Err(Halt::Over) => return None,
            }
        }
    }

    async fn catch_up(&self, id: ServerId, session: &Session) -> Result<(), Halt> {
        // The transaction that the server missed may not have reached the table yet.
        drop(self.writer.lock().await);
        let (marks, zones) = {
            let state = self.state.lock();
            (state.member(id).clone(), state.zones.len() as u32)
        };
        let affected = |state: &State, zone: ZoneId| {
            state.zones[zone.index()].layout.servers.contains(&id)
                && marks.may_lack(zone, state.latest(zone))
        };
        let total = self.stripes_to_sweep(affected);
        self.update(|state| {
            let link = state.link_mut(id);
            (link.rebuild, link.lost) = (Progress { done: 0, total }, LostStripes::default());
        });
        let (mut saved, pace) = (Instant::now(), self.pace());
        for zone in (0..zones).map(ZoneId).filter(|zone| affected(&self.state.lock(), *zone)) {
            let rows = self.stripes_in_use(zone).await?;
            let (pace, marks) = (&pace, &marks);
            let rebuild = |rows| async move {
                pace.give_way().await;
                self.rebuild(id, marks, rows).await
            };
            let batches: Vec<_> = rows.chunks(STRIPES_PER_BATCH).map(rebuild).collect();
            stream::iter(batches).buffered(BATCHES_IN_FLIGHT).try_collect::<()>().await?;
            self.if_current(session, |state| {
                let cursor = state.member_mut(id).rebuild_from.as_mut();
                cursor.into_iter().for_each(|cursor| *cursor = ZoneId(cursor.0.max(zone.0 + 1)));
            })?;
            if marks.rebuild_from.is_some() && saved.elapsed() >= SAVE_EVERY {
                self.publish_members().await?;
                saved = Instant::now();
            }
        }
        // Blocks that were checked and found right may be in the server's cache only.
        let goal = self.update(|state| state.link_mut(id).force_flush());
        self.wait_until(|state| (state.link(id).flushed >= goal).then_some(())).await?;
        self.if_current(session, |state| {
            let member = state.member_mut(id);
            // `repair` may have widened the mark meanwhile.
            member.behind_since.take_if(|since| Some(*since) == marks.behind_since);
            member.rebuild_from = None;
            log::info!("{} is up to date", state.name(id));
        })?;
        Ok(self.publish_members().await?)
    }

    /// Changes the marks, unless the server may have missed something new.
    fn if_current(&self, session: &Session, change: impl FnOnce(&mut State)) -> Result<(), Halt> {
        self.update(|state| (!session.has_ended()).then(|| change(state))).ok_or(Halt::Over)
    }

    /// Makes the server's columns of some stripes of one zone right, and durable.
    async fn rebuild(&self, id: ServerId, marks: &Member, batch: &[Row]) -> Result<(), Halt> {
        // Even a blank server is asked. What an earlier pass left in its cache is flushed only if checked.
        let since = marks
            .behind_since
            .filter(|_| marks.rebuild_from.is_none_or(|from| batch[0].zone < from));
        let (rows, has_none) = self.differing(id, since.unwrap_or(Stamp::ZERO), batch).await;
        let (mut mends, mut doubtful) = (Shipment::default(), Vec::new());
        let mut take = |row: &Row, image: Vec<stripe::Block>, bad: Vec<usize>| {
            bad.into_iter().for_each(|column| mends.add(row.cell(column), image[column].clone()));
        };
        let answered = |row: &Row, found: &[stripe::Found]| {
            row.cells().zip(found).all(|(cell, found)| cell.server != id || !found.is_silent())
        };
        let skip = if has_none { &[id][..] } else { &[] };
        for (row, (verdict, found)) in rows.iter().zip(self.examine(&rows, skip, false).await) {
            match verdict {
                Verdict::Known(image, mut bad) if has_none || answered(row, &found) => {
                    bad.extend(row.cells().position(|cell| skip.contains(&cell.server)));
                    take(row, image, bad);
                }
                _ => doubtful.push(row.clone()),
            }
        }
        for (row, verdict, found) in self.examine_steadily(doubtful, false).await? {
            match verdict {
                Verdict::Known(image, bad) if answered(&row, &found) => take(&row, image, bad),
                Verdict::Lost(_) => self.state.lock().link_mut(id).lost.add(&row),
                _ => return Err(Halt::Later),
            }
        }
        if !rows.is_empty() && !self.mend(mends, &[id]).await? {
            return Err(Halt::Later);
        }
        self.state.lock().link_mut(id).rebuild.advance(batch.len());
        Ok(())
    }

    /// The stripes in which the server cannot be shown, by tags alone, to hold the last write.
    /// Also says whether it has no sound block in any of them, so that it need not be read.
    async fn differing(&self, id: ServerId, since: Stamp, rows: &[Row]) -> (Vec<Row>, bool) {
        let answers =
            self.check_stripes(rows, |server| if server == id { since } else { Stamp::MAX }).await;
        let state = self.state.lock();
        let (mut differing, mut has_none) = (Vec::new(), true);
        for (row, answers) in rows.iter().zip(answers) {
            let last = stripe::last_write(&state.witnesses(row, answers.iter().copied()), row.k());
            let Some(column) = row.cells().position(|cell| cell.server == id) else { continue };
            if last.is_none() || answers[column] != Some(last) {
                differing.push(row.clone());
                has_none &= answers[column] == Some(None);
            }
        }
        (differing, has_none)
    }
}
