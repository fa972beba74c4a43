//! Reading blocks by pointer, rebuilding and writing back those that are bad.
//!
//! A block is returned only with a valid checksum and the pointer's birth. So a reader needs no
//! lock: if its block has been freed and reused, it gets an error and never other bytes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::encrypt::decrypt;
use super::error::ArrayError;
use super::{Array, ArrayState, Laggards};
use crate::block::{Birth, Stamp};
use crate::format::{Block, Extent, Found, Image, Row, ServerId, VirtualBlock, stripe};
use crate::safety::Rule;
use crate::servers::{Disconnected, RETRY, ReadPolicy, WriteBatch};

/// A block that has not been read yet.
struct Wanted {
    index: usize,
    row: Row,
    column: usize,
    birth: Birth,
}

impl Wanted {
    fn server(&self) -> ServerId {
        self.row.cell(self.column).server
    }

    fn accepts(&self, block: &Block) -> bool {
        block.tag.birth == self.birth || !Rule::CheckBirth.holds()
    }
}

fn failed_servers(state: &ArrayState) -> Vec<ServerId> {
    state.servers.proposed().ids().filter(|id| state.servers.has_failed(*id)).collect()
}

/// One call of `read`.
struct Reading<'a> {
    array: &'a Array,
    wanted: Vec<Wanted>,
    /// Empty where still wanted.
    blocks: Vec<Bytes>,
}

impl Array {
    /// The blocks of `extents`, in order.
    pub async fn read(&self, extents: &[Extent]) -> Result<Vec<Bytes>, ArrayError> {
        Ok(decrypt(self.key(), self.read_stored(extents).await?, extents))
    }

    /// The same as the servers hold them.
    pub(super) async fn read_stored(&self, extents: &[Extent]) -> Result<Vec<Bytes>, ArrayError> {
        let mut reading = Reading::new(self, extents)?;
        let slow = reading.take_direct().await;
        reading.take_rebuilt(ReadPolicy::Hedged(&slow)).await;
        while !reading.wanted.is_empty() {
            let (rewrites, could_wait, failed) = {
                let state = self.lock();
                (state.table.rewrites(), !state.servers.is_available(), failed_servers(&state))
            };
            reading.take_staged();
            let Some(failure) = reading.take_rebuilt(ReadPolicy::Full(&[])).await else { break };
            let (overtaken, available) = {
                let state = self.lock_unless_deposed()?;
                // A server that has caught up meanwhile may have answered with what it had before.
                let has_returned = failed.iter().any(|id| !state.servers.has_failed(*id));
                (state.table.rewrites() != rewrites || has_returned, state.servers.is_available())
            };
            // A session may have failed so lately that the state does not show it, or be about to begin.
            let is_unsettled = |id: &ServerId| {
                matches!(self.servers.lock().disconnected(*id), None | Some(Disconnected::Dialing))
            };
            let unsettled = failure.silent.iter().any(is_unsettled);
            let may_answer =
                failure.silent.iter().any(|id| !self.servers.lock().is_written_off(*id));
            if may_answer && (could_wait || !available || unsettled) {
                tokio::time::sleep(RETRY).await;
            } else if !overtaken {
                return Err(ArrayError::Lost(failure.block, failure.cause));
            }
        }
        Ok(reading.blocks)
    }

    /// Like `read`, for blocks that are not worth waiting for a server.
    pub(crate) async fn read_if_available(&self, extents: &[Extent]) -> Option<Vec<Bytes>> {
        tokio::select! {
            biased;
            _ = self.servers.wait_until(|state| (!state.is_available()).then_some(())) => None,
            blocks = self.read(extents) => blocks.ok(),
        }
    }

    /// Each stripe as last written, or `None` if more of it is damaged than parity covers.
    pub(crate) async fn read_whole(
        &self,
        rows: &[Row],
        mut policy: ReadPolicy<'_>,
    ) -> Result<Vec<Option<Image>>, ArrayError> {
        loop {
            let (found, laggards) = self.fetch_stripes(rows, policy).await;
            let images: Vec<_> = rows
                .iter()
                .zip(&found)
                .map(|(row, found)| self.restore_to_rewrite(row, found, &laggards))
                .collect();
            let lacks_answers = |index: usize| {
                images[index].is_none() && self.unanswered(&rows[index], &found[index]).is_some()
            };
            if !(0..rows.len()).any(lacks_answers) {
                return Ok(images);
            }
            tokio::time::sleep(RETRY).await;
            let available = self.servers.lock_unless_deposed()?.is_available();
            if available && matches!(policy, ReadPolicy::Full(_)) {
                return Ok(images);
            }
            self.servers.until_available().await?;
            policy = ReadPolicy::Full(&[]);
        }
    }

    /// The data columns of each stripe, or what is left of them where it is beyond parity, and whether it is.
    /// Fails if a server that may return, or one that is slow, could supply more.
    pub(crate) async fn read_remains(
        &self,
        rows: &[Row],
    ) -> Result<Vec<(Vec<(Birth, Bytes)>, bool)>, ArrayError> {
        let (found, laggards) = self.fetch_stripes(rows, ReadPolicy::Full(&[])).await;
        let remains = |(row, found): (&Row, Vec<Found>)| {
            let (image, slow) =
                (self.restore_to_rewrite(row, &found, &laggards), laggards.slow_server_of(row));
            // A mirror that is slow answers with an old write, which only a current server contradicts.
            let is_confirmed = |image: &Image| {
                let evidence = self.lock().evidence_of(row, &found, &laggards);
                stripe::is_confirmed(&evidence, image[0].tag.stamp)
            };
            match (
                image.filter(|image| slow.is_none() || is_confirmed(image)),
                self.unanswered(row, &found).or(slow),
            ) {
                (Some(image), _) => Ok((stripe::contents(row, &image), false)),
                (None, Some(server)) => Err(ArrayError::OutOfReach(server)),
                (None, None) => Ok((stripe::remains(self.checksummer(), row, &found), true)),
            }
        };
        rows.iter().zip(found).map(remains).collect()
    }

    /// Every column of each stripe, and what it takes to judge them.
    pub(crate) async fn fetch_stripes(
        &self,
        rows: &[Row],
        policy: ReadPolicy<'_>,
    ) -> (Vec<Vec<Found>>, Laggards) {
        let laggards = self.lock().laggards(rows);
        (self.servers.fetch_stripes(rows, policy).await, laggards)
    }

    /// A server of the stripe that has not answered, and still may.
    pub(crate) fn unanswered(&self, row: &Row, found: &[Found]) -> Option<ServerId> {
        stripe::silent(row, found).into_iter().find(|id| !self.servers.lock().is_written_off(*id))
    }

    /// The stripe as last written, if what was found proves it and is enough to rebuild it.
    pub(crate) fn restore(&self, row: &Row, found: &[Found], laggards: &Laggards) -> Option<Image> {
        let stamp = self.lock().last_write(row, found, laggards)?;
        stripe::assemble(self.checksummer(), row, found, stamp)
    }

    /// The same for a caller whose copy will outrank every write so far. A server that has not answered may
    /// be the only one to show that the last write is on a predecessor.
    fn restore_to_rewrite(&self, row: &Row, found: &[Found], laggards: &Laggards) -> Option<Image> {
        let is_open = self.servers.lock().forbids_rewrite(&row.layout, &stripe::silent(row, found));
        self.restore(row, found, laggards).filter(|_| !is_open)
    }

    /// Counts and logs a bad block, unless its server is known to lack writes there.
    pub(crate) fn note_damage(&self, row: &Row, column: usize, found: &Found) {
        let (state, server) = (self.lock(), row.cell(column).server);
        if state.is_current(server, row.zone) {
            let counters = state.servers.counters(server);
            counters.checksum_errors.fetch_add(1, Relaxed);
            counters.unrecorded_errors.fetch_add(1, Relaxed);
            let what = if column < row.k() {
                format!("block {}", row.block(column))
            } else {
                format!("the parity of block {}", row.first_block())
            };
            let fault = if found.valid().is_some() { "missed a write" } else { "is damaged" };
            log::warn!("{what} on {} {fault}", state.servers.name(server));
        }
    }
}

struct Failure {
    block: VirtualBlock,
    silent: Vec<ServerId>,
    cause: String,
}

impl<'a> Reading<'a> {
    fn new(array: &'a Array, extents: &[Extent]) -> Result<Reading<'a>, ArrayError> {
        let mut wanted = Vec::new();
        let state = array.lock();
        for (index, block) in extents.iter().flat_map(|extent| extent.blocks()).enumerate() {
            // A pointer that has been superseded may lie past the end of a zone that has moved.
            let outside = || ArrayError::Lost(block.start, "no zone holds it".to_owned());
            let (row, column) = state.locate(block.start).ok_or_else(outside)?;
            wanted.push(Wanted { index, row, column, birth: block.birth });
        }
        Ok(Reading { array, blocks: vec![Bytes::new(); wanted.len()], wanted })
    }

    /// Looks the blocks up afresh, and returns the count of rewrites as of then.
    fn follow_moves(&mut self) -> u64 {
        let state = self.array.lock();
        for wanted in &mut self.wanted {
            if let Some(place) = state.locate(wanted.row.block(wanted.column)) {
                (wanted.row, wanted.column) = place;
            }
        }
        state.table.rewrites()
    }

    fn drop_satisfied(&mut self) {
        self.wanted.retain(|wanted| self.blocks[wanted.index].is_empty());
    }

    fn take_staged(&mut self) {
        self.follow_moves();
        let state = self.array.lock();
        for wanted in &self.wanted {
            let block = state.table.staged(&wanted.row).and_then(|image| image.get(wanted.column));
            if let Some(block) = block.filter(|block| wanted.accepts(block)) {
                self.blocks[wanted.index] = block.data.clone();
            }
        }
        self.drop_satisfied();
    }

    /// Asks each block's own server, except in stripes that must be read whole in any case.
    /// Returns the servers that are slow, or did not answer.
    async fn take_direct(&mut self) -> Vec<ServerId> {
        let mut slow = self.array.servers.lock().avoided_for_reads();
        let direct: Vec<&Wanted> = {
            let state = self.array.lock();
            let usable = |wanted: &Wanted| {
                !slow.contains(&wanted.server())
                    && state.servers.is_connected(wanted.server())
                    && state.is_current(wanted.server(), wanted.row.zone)
            };
            let stripes = self.wanted.chunk_by(|a, b| a.row.first_block() == b.row.first_block());
            // Beside stripes that are read whole, one that is mostly wanted costs less in the same
            // requests than in a round of its own.
            let all_usable = self.wanted.iter().all(usable);
            let is_direct = |stripe: &&[Wanted]| {
                all_usable || (stripe.len() * 2 <= stripe[0].row.k() && stripe.iter().all(usable))
            };
            stripes.filter(is_direct).flatten().collect()
        };
        let cells: Vec<_> = direct.iter().map(|wanted| wanted.row.cell(wanted.column)).collect();
        for (wanted, found) in
            direct.iter().zip(self.array.servers.fetch(&cells, ReadPolicy::Hedged(&[])).await)
        {
            match found {
                Found::Valid(block) if wanted.accepts(&block) => {
                    self.blocks[wanted.index] = block.data
                }
                Found::Silent if !slow.contains(&wanted.server()) => slow.push(wanted.server()),
                _ => {}
            }
        }
        self.take_staged();
        slow
    }

    /// Reads the whole stripe of each wanted block. Returns why the first that is left failed.
    async fn take_rebuilt(&mut self, policy: ReadPolicy<'_>) -> Option<Failure> {
        let rewrites = self.follow_moves();
        let mut stripes = BTreeMap::<VirtualBlock, Vec<&Wanted>>::new();
        self.wanted
            .iter()
            .for_each(|wanted| stripes.entry(wanted.row.first_block()).or_default().push(wanted));
        let rows: Vec<_> = stripes.values().map(|wanted| wanted[0].row.clone()).collect();
        if rows.is_empty() {
            return None;
        }
        let array = self.array;

        let (found, laggards) = array.fetch_stripes(&rows, policy).await;
        let (mut repairs, mut failure, is_salvage) =
            (WriteBatch::default(), None, array.is_salvage());
        for ((row, found), wanted) in rows.iter().zip(found).zip(stripes.values()) {
            let stamps = stripe::stamps(&found).into_iter();
            let images: Vec<_> = stamps
                .filter_map(|stamp| stripe::assemble(array.checksummer(), row, &found, stamp))
                .collect();
            for wanted in wanted {
                let rebuilt = images.iter().map(|image| &image[wanted.column]);
                let block = found[wanted.column]
                    .valid()
                    .into_iter()
                    .chain(rebuilt)
                    .find(|block| wanted.accepts(block));
                // Elsewhere a block that only a reader can rebuild would never get its redundancy back.
                let last_resort = || {
                    let place = (row, wanted.column);
                    is_salvage.then(|| {
                        stripe::rebuild_with_padding(
                            array.checksummer(),
                            place,
                            &found,
                            wanted.birth,
                        )
                    })?
                };
                match block.map(|block| block.data.clone()).or_else(last_resort) {
                    Some(data) => self.blocks[wanted.index] = data,
                    None if failure.is_none() => failure = Some(Failure::new(wanted, &found)),
                    None => {}
                }
            }
            // A stripe that is being rewritten only looks damaged.
            let last_write = {
                let state = array.lock();
                let steady = state.table.rewrites() == rewrites
                    && state.table.staged(row).is_none()
                    && !is_salvage;
                state.last_write(row, &found, &laggards).filter(|_| steady)
            };
            if let Some(image) = images.first()
                && last_write == Some(image[0].tag.stamp)
                && wanted.iter().all(|wanted| wanted.accepts(&image[wanted.column]))
            {
                for (column, found) in found.iter().enumerate() {
                    if found.falls_short_of(image[column].tag.stamp) {
                        array.note_damage(row, column, found);
                        repairs.add(row.cell(column), image[column].clone());
                    }
                }
            }
        }
        array.servers.send_repairs(repairs);
        self.drop_satisfied();
        failure
    }
}

impl Failure {
    fn new(wanted: &Wanted, found: &[Found]) -> Failure {
        let newest = stripe::stamps(found).first().copied().unwrap_or(Stamp::MAX);
        let (mut silent, mut faults) = (Vec::new(), Vec::new());
        for (cell, found) in wanted.row.cells().zip(found) {
            let fault = match found {
                Found::Silent => "did not answer",
                Found::Damaged(_) => "holds a damaged block",
                Found::Valid(block) if block.tag.stamp < newest => "missed a write",
                Found::Valid(_) => continue,
            };
            silent.extend(found.is_silent().then_some(cell.server));
            faults.push(format!("server {} {fault}", cell.server));
        }
        if faults.is_empty() {
            faults.push("its stripe holds another write".to_owned());
        }
        Failure { block: wanted.row.block(wanted.column), silent, cause: faults.join(", ") }
    }
}
