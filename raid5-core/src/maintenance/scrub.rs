//! Checks every stripe in use, and repairs what parity can restore.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::Maintenance;
use super::lost_stripes::LostStripes;
use super::rebuild::SAVE_EVERY;
use super::report::Progress;
use super::sweep::{
    STRIPES_PER_BATCH, Verdict, examine, examine_steadily, is_slot, rewrite_slots, stripes_in_use,
    stripes_to_sweep,
};
use super::throttle::Throttle;
use crate::array::ArrayError;
use crate::block::Stamp;
use crate::format::{Row, ScrubCursor, ServerId, ZoneId, stripe};
use crate::servers::WriteBatch;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scrub {
    /// Reads the data and recomputes parity, where otherwise each server checks its own blocks.
    pub deep: bool,
    pub dry_run: bool,
    pub from: ZoneId,
}

#[derive(Clone, Debug, Default)]
pub struct ScrubReport {
    pub stripes: u64,
    /// Bad blocks found, by server.
    pub damaged: BTreeMap<ServerId, u64>,
    pub repaired: u64,
    pub lost: LostStripes,
    /// Servers with blocks that could not be checked.
    pub skipped: BTreeSet<ServerId>,
}

impl Maintenance {
    /// The rest of a scrub that the last mount did not finish.
    pub fn unfinished_scrub(&self) -> Option<Scrub> {
        let cursor = self.array.lock().servers.proposed().scrub?;
        Some(Scrub { deep: cursor.deep, dry_run: false, from: cursor.zone })
    }

    pub async fn scrub(
        &self,
        scrub: Scrub,
        show: impl Fn(Progress),
    ) -> Result<ScrubReport, ArrayError> {
        let mut report = ScrubReport::default();
        let mut progress = Progress {
            done: 0,
            total: stripes_to_sweep(&self.array, |_, zone| zone >= scrub.from),
        };
        let (zones, mut saved) = (self.array.lock().table.zones().len() as u32, None::<Instant>);
        let throttle = Throttle::new(&self.array);
        for zone in (scrub.from.0..zones).map(ZoneId) {
            if !scrub.dry_run && saved.is_none_or(|saved| saved.elapsed() >= SAVE_EVERY) {
                self.save_cursor(Some(ScrubCursor { zone, deep: scrub.deep })).await?;
                saved = Some(Instant::now());
            }
            for rows in stripes_in_use(&self.array, zone).await?.chunks(STRIPES_PER_BATCH) {
                throttle.yield_to_io().await;
                let suspects = self.suspects(rows, scrub.deep, &mut report.skipped).await;
                self.settle(suspects, scrub, &mut report).await?;
                report.stripes += rows.len() as u64;
                progress.advance(rows.len());
                show(progress);
            }
        }
        if !scrub.dry_run {
            self.array.servers().check_journals().await;
            self.save_cursor(None).await?;
        }
        Ok(report)
    }

    async fn save_cursor(&self, cursor: Option<ScrubCursor>) -> Result<(), ArrayError> {
        self.losses.record();
        self.array.servers().lock().set_scrub_cursor(cursor);
        Ok(self.array.servers().publish_members().await?)
    }

    /// The stripes that do not look sound at first sight.
    async fn suspects(
        &self,
        rows: &[Row],
        deep: bool,
        skipped: &mut BTreeSet<ServerId>,
    ) -> Vec<Row> {
        // For each stripe: whether it is sound, and which columns answered.
        let mut looks: Vec<(bool, Vec<bool>)> = Vec::new();
        let laggards = self.array.lock().laggards(rows);
        // The check also has each server read its disk, and not its cache.
        let checked = self.array.servers().check_stripes(rows, |_| Stamp::ZERO).await;
        if deep {
            for (verdict, found) in examine(&self.array, rows, &[], true).await {
                let sound = matches!(verdict, Verdict::Known(_, bad) if bad.is_empty());
                looks.push((sound, found.iter().map(|found| !found.is_silent()).collect()));
            }
        } else {
            for (row, answers) in rows.iter().zip(checked) {
                let evidence = self.array.lock().evidence(row, answers.iter().copied(), &laggards);
                let last = stripe::last_write(&evidence, row.k());
                let sound = last.is_some() && answers.iter().flatten().all(|stamp| *stamp == last);
                looks.push((sound, answers.iter().map(Option::is_some).collect()));
            }
        }
        for (row, (_, answered)) in rows.iter().zip(&looks) {
            skipped.extend(
                row.cells()
                    .zip(answered)
                    .filter(|(_, answered)| !**answered)
                    .map(|(cell, _)| cell.server),
            );
        }
        rows.iter()
            .zip(looks)
            .filter(|(_, (sound, _))| !sound)
            .map(|(row, _)| row.clone())
            .collect()
    }

    async fn settle(
        &self,
        suspects: Vec<Row>,
        scrub: Scrub,
        report: &mut ScrubReport,
    ) -> Result<(), ArrayError> {
        let (mut repairs, mut repaired, mut servers) = (WriteBatch::default(), 0, BTreeSet::new());
        for (row, verdict, found) in examine_steadily(&self.array, suspects, scrub.deep).await? {
            let (image, bad) = match verdict {
                Verdict::Known(image, bad) => (Some(image), bad),
                Verdict::Lost(bad) if is_slot(&row) && !scrub.dry_run => {
                    rewrite_slots(&self.array, row.zone).await?;
                    report.repaired += bad
                        .iter()
                        .filter(|column| {
                            self.array.lock().is_current(row.cell(**column).server, row.zone)
                        })
                        .count() as u64;
                    (None, bad)
                }
                Verdict::Lost(bad) => {
                    report.lost.add(&row);
                    self.losses.add(&row);
                    (None, bad)
                }
                Verdict::Unknown => {
                    let damaged =
                        |column: &usize| matches!(found[*column], stripe::Found::Damaged(_));
                    (None, (0..found.len()).filter(damaged).collect())
                }
            };
            for (cell, _) in row.cells().zip(&found).filter(|(_, found)| found.is_silent()) {
                report.skipped.insert(cell.server);
            }
            for column in bad {
                let cell = row.cell(column);
                // What a marked server lacks is its rebuild's to restore, and is no damage.
                if !self.array.lock().is_current(cell.server, row.zone) {
                    report.skipped.insert(cell.server);
                    continue;
                }
                self.array.note_damage(&row, column, &found[column]);
                *report.damaged.entry(cell.server).or_default() += 1;
                if let Some(image) = image.as_ref().filter(|_| !scrub.dry_run) {
                    repairs.add(cell, image[column].clone());
                    servers.insert(cell.server);
                    repaired += 1;
                }
            }
        }
        if self.array.servers().write_repairs(repairs, &Vec::from_iter(servers)).await? {
            report.repaired += repaired;
        }
        Ok(())
    }
}
