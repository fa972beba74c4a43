//! Refill: writing into the dead columns of stripes that still hold live blocks.
//!
//! The new image of each stripe goes to the staging slab first, on the same servers and with its
//! final tags. A root lists it, and only then is it written in place. Recovery repeats that step.

use std::cmp::Reverse;

use super::allocate::Placement;
use super::error::ArrayError;
use super::txn::Txn;
use super::{Array, CommitsPaused};
use crate::format::{
    Cell, Contents, Found, Image, ROW_BYTES, Row, Staged, Zone, ZoneClass, ZoneId, stripe,
};
use crate::placement::staging_rows;
use crate::protocol::SlabId;
use crate::safety::Rule;
use crate::servers::{RETRY, ReadPolicy, WriteBatch};

const STAGING: SlabId = SlabId(0);

fn staging_cells(row: &Row, index: usize) -> impl Iterator<Item = Cell> {
    row.cells().map(move |cell| Cell { slab: STAGING, row: index as u32, ..cell })
}

impl Txn<'_> {
    pub(super) async fn refill(
        &mut self,
        placement: &mut Placement<'_>,
        class: ZoneClass,
    ) -> Result<(), ArrayError> {
        let has_gaps = |zone: &Zone| {
            zone.layout.class == class && zone.used_rows() * zone.layout.k() > zone.live
        };
        let limit = {
            let config = self.array.servers.lock().proposed().clone();
            let fitting =
                self.array.memory().batch() / ROW_BYTES / u64::from(config.geometry().width);
            staging_rows(&config).min(fitting.max(1) as usize)
        };
        let (mut from, mut batch, mut room) = (0, Vec::new(), 0);
        while !placement.left.is_empty()
            && let Some(id) = self.next_zone(from, has_gaps)
        {
            from = id.0 + 1;
            self.dirty(id).await?;
            if self.awaits_server(id) {
                continue;
            }
            for (dead, row) in self.part_live_stripes(id) {
                batch.push(row);
                room += dead as usize;
                if batch.len() == limit || room >= placement.left.len() {
                    self.refill_batch(std::mem::take(&mut batch), placement).await?;
                    room = 0;
                }
                if placement.left.is_empty() {
                    break;
                }
            }
        }
        self.refill_batch(batch, placement).await
    }

    /// Whether no stripe of a dirty zone may be rewritten now, so that reading them would be in vain.
    fn awaits_server(&self, id: ZoneId) -> bool {
        let (layout, servers) = (&self.dirty_zones[&id].zone.layout, self.array.servers.lock());
        let away = layout.servers.iter().copied().filter(|id| !servers.is_connected(*id));
        servers.is_available() && servers.forbids_rewrite(layout, &Vec::from_iter(away))
    }

    /// The committed stripes of a dirty zone that have dead columns, those with most first.
    fn part_live_stripes(&self, id: ZoneId) -> Vec<(u32, Row)> {
        let dirty = &self.dirty_zones[&id];
        let (layout, k) = (&dirty.zone.layout, dirty.zone.layout.k());
        let mut stripes: Vec<_> = (0..dirty.zone.written_rows)
            .filter(|&row| dirty.committed.live.row(row, k) != 0)
            .map(|row| (k - dirty.taken(row).count_ones(), row))
            .filter(|(dead, _)| *dead > 0)
            .map(|(dead, row)| (dead, Row { zone: id, layout: layout.clone(), row }))
            .collect();
        stripes.sort_by_key(|(dead, _)| Reverse(*dead));
        stripes
    }

    async fn refill_batch(
        &mut self,
        mut rows: Vec<Row>,
        placement: &mut Placement<'_>,
    ) -> Result<(), ArrayError> {
        if rows.is_empty() {
            return Ok(());
        }
        let array = self.array;
        rows.sort_by_key(Row::first_block);
        // The first servers to answer may agree on an old write, which would then outrank the last.
        let is_safe_to_hedge = {
            let servers = array.servers.lock();
            servers.parity_covers(&[])
                && !rows.iter().any(|row| servers.can_hide_a_write(&row.layout, &[]))
        };
        let policy = if is_safe_to_hedge { ReadPolicy::Hedged(&[]) } else { ReadPolicy::Full(&[]) };
        let images = array.read_whole(&rows, policy).await?;
        let stamp = array.servers.lock().next_stamp();
        let mut stripes = Vec::new();
        // A stripe that cannot be rebuilt is left alone, with what can still be read of it.
        for (row, image) in
            rows.into_iter().zip(images).filter_map(|(row, image)| Some((row, image?)))
        {
            let dirty = self.dirty_zones.get_mut(&row.zone).expect("the zone is dirty");
            let (taken, mut columns) = (dirty.taken(row.row), stripe::contents(&row, &image));
            for column in (0..row.k()).filter(|column| taken >> column & 1 == 0) {
                if let Some(placed) = placement.place(dirty, &row, column) {
                    columns[column] = placed;
                }
            }
            let image = stripe::encode(array.checksummer(), &row, stamp, columns);
            stripes.push((row, image));
        }
        if Rule::StageRefill.holds() {
            array.stage(&stripes).await?;
        }
        array.write_in_place(stripes).await
    }
}

impl Array {
    /// Gives stripes that are beyond parity a new one, over what is left of them. That ends any hope for
    /// their lost blocks. They are no more than a refill stages at once. It fails if, once they have been
    /// read, `is_as_judged` does not hold. Must not be cancelled.
    pub(crate) async fn reseal(
        &self,
        paused: &CommitsPaused<'_>,
        rows: &[Row],
        is_as_judged: impl Fn() -> bool,
    ) -> Result<(), ArrayError> {
        self.finish_refill(paused).await?;
        let (remains, stamp) = (self.read_remains(rows).await?, self.servers.lock().next_stamp());
        if !is_as_judged() {
            return Err(ArrayError::TimedOut);
        }
        let seal = |(row, (columns, _)): (&Row, _)| {
            (row.clone(), stripe::encode(self.checksummer(), row, stamp, columns))
        };
        let stripes = Vec::from_iter(rows.iter().zip(remains).map(seal));
        self.stage(&stripes).await?;
        self.write_in_place(stripes).await
    }

    async fn stage(&self, stripes: &[(Row, Image)]) -> Result<(), ArrayError> {
        let (mut writes, mut staged) = (WriteBatch::default(), Vec::new());
        for (index, (row, image)) in stripes.iter().enumerate() {
            writes.add_stripe(row, staging_cells(row, index), image.clone());
            staged.push(Staged { zone: row.zone, row: row.row, stamp: image[0].tag.stamp });
        }
        self.servers.send(writes);
        let settled = self.servers.flush().await?;
        let contents = Contents { staged, settled, ..self.lock().contents().clone() };
        Ok(self.servers.publish(Some(contents), |_| {}).await?)
    }

    async fn write_in_place(&self, stripes: Vec<(Row, Image)>) -> Result<(), ArrayError> {
        let mut writes = WriteBatch::default();
        let mut contents = self.update(|state| {
            state.table.set_staged(&stripes);
            state.contents().clone()
        });
        for (row, image) in stripes {
            if Rule::RecordRefill.holds() {
                contents.refilled.insert(row.zone, image[0].tag.stamp);
            }
            writes.add_stripe(&row, row.cells(), image);
        }
        self.servers.send(writes);
        (contents.settled, contents.staged) = (self.servers.flush().await?, Vec::new());
        Ok(self.servers.publish(Some(contents), |_| self.table.lock().set_staged(&[])).await?)
    }

    /// Finishes the refill that the root lists, if a crash cut one short.
    pub(super) async fn recover_staging(&self) -> Result<(), ArrayError> {
        if self.lock().contents().staged.is_empty() {
            return Ok(());
        }
        let stripes = self.read_staged().await?;
        if self.servers.lock().lacks_servers() {
            // They go in place before the next transaction.
            self.lock().table.set_staged(&stripes);
            return Ok(());
        }
        self.write_in_place(stripes).await
    }

    /// A mount that lacked servers has left a refill unfinished. Until then its stripes may be torn.
    pub(crate) async fn finish_refill(&self, _: &CommitsPaused<'_>) -> Result<(), ArrayError> {
        self.recover_staging().await?;
        if self.lock().contents().staged.is_empty() {
            Ok(())
        } else {
            Err(ArrayError::LacksServers)
        }
    }

    /// The new images of the stripes that the root lists as staged.
    pub(super) async fn read_staged(&self) -> Result<Vec<(Row, Image)>, ArrayError> {
        let rows = {
            let state = self.lock();
            let locate = |staged: &Staged| {
                let zone = state
                    .table
                    .zones()
                    .get(staged.zone.index())
                    .filter(|zone| staged.row < zone.layout.rows());
                let layout = zone.ok_or(ArrayError::Damaged(staged.zone.block(0)))?.layout.clone();
                Ok((Row { zone: staged.zone, layout, row: staged.row }, staged.stamp))
            };
            state.contents().staged.iter().map(locate).collect::<Result<Vec<_>, ArrayError>>()?
        };
        let cells = rows.iter().enumerate().flat_map(|(index, (row, _))| {
            staging_cells(row, index).zip(row.cells()).flat_map(<[Cell; 2]>::from)
        });
        let cells: Vec<_> = cells.collect();
        'again: loop {
            let mut found = self.servers.fetch(&cells, ReadPolicy::Full(&[])).await.into_iter();
            let mut stripes = Vec::new();
            for (row, stamp) in &rows {
                // A column of the new image serves from either place.
                let mut either = || match (found.next(), found.next()) {
                    (Some(Found::Valid(block)), _) if block.tag.stamp == *stamp => {
                        Found::Valid(block)
                    }
                    (_, in_place) => in_place.unwrap_or(Found::Silent),
                };
                let columns: Vec<_> = row.cells().map(|_| either()).collect();
                match stripe::assemble(self.checksummer(), row, &columns, *stamp) {
                    Some(image) => stripes.push((row.clone(), image)),
                    None if self.unanswered(row, &columns).is_some() => {
                        tokio::time::sleep(RETRY).await;
                        drop(self.servers.lock_unless_deposed()?);
                        continue 'again;
                    }
                    None => {
                        log::error!("the staged copy of block {} is lost", row.first_block());
                    }
                }
            }
            return Ok(stripes);
        }
    }
}
