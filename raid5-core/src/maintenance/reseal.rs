//! Gives parity back to the blocks that are left of lost stripes.
//!
//! A stripe that is beyond parity may hold sound blocks of other files. Once nobody needs its lost blocks,
//! it is written again without them.

use super::Maintenance;
use super::lost_stripes::LostStripes;
use super::sweep::{STRIPES_PER_BATCH, Verdict, examine, is_slot, rewrite_slots, stripes_in_use};
use super::throttle::Throttle;
use crate::array::ArrayError;
use crate::format::{Row, ZoneId};
use crate::placement::staging_rows;
use crate::servers::Attendance;

impl Maintenance {
    /// Makes every stripe in use among `lost` whole, and says if any was not. It stops unless the replaced
    /// servers answer as they did when the caller found that no file needs more. Must not be cancelled,
    /// unless the array stops.
    pub(crate) async fn reseal(
        &self,
        lost: &LostStripes,
        attendance: &Attendance,
    ) -> Result<bool, ArrayError> {
        let mut has_changed = false;
        let (zones, throttle) =
            (self.array.lock().table.zones().len() as u32, Throttle::new(&self.array));
        let limit = staging_rows(self.array.servers().lock().proposed()).min(STRIPES_PER_BATCH);
        for zone in
            (0..zones).map(ZoneId).filter(|id| lost.meets(id.block(0)..ZoneId(id.0 + 1).block(0)))
        {
            let mut rows = stripes_in_use(&self.array, zone).await?;
            rows.retain(|row| lost.meets(row.first_block()..row.block(row.k())));
            for rows in rows.chunks(limit) {
                throttle.yield_to_io().await;
                let verdicts = examine(&self.array, rows, &[], false).await;
                let is_whole =
                    |verdict: &Verdict| matches!(verdict, Verdict::Known(_, bad) if bad.is_empty());
                let broken =
                    rows.iter().zip(verdicts).filter(|(_, (verdict, _))| !is_whole(verdict));
                let broken = broken.map(|(row, _)| row).filter(|row| !is_slot(row));
                let broken = Vec::from_iter(broken.cloned());
                // Mirrors may agree on an old slot, and no walk of the files would notice.
                if rows.iter().any(is_slot) {
                    rewrite_slots(&self.array, zone).await?;
                }
                has_changed |= !broken.is_empty();
                self.reseal_rows(zone, broken, attendance).await?;
            }
        }
        Ok(has_changed)
    }

    async fn reseal_rows(
        &self,
        zone: ZoneId,
        mut rows: Vec<Row>,
        attendance: &Attendance,
    ) -> Result<(), ArrayError> {
        if rows.is_empty() {
            return Ok(());
        }
        let paused = self.array.pause_commits().await;
        self.array.require_running()?;
        // A zone that has moved has new parity.
        let slab = self.array.lock().table.zone(zone).layout.slab;
        // A stripe that has been freed may have been lent, and a later stamp would keep its writer out.
        let lent = self.array.lock().table.lent_rows(zone);
        rows.retain(|row| row.layout.slab == slab && !lent.get(row.row));
        let is_as_judged =
            || self.array.servers().lock().attendance_of_predecessors() == *attendance;
        if rows.is_empty() { Ok(()) } else { self.array.reseal(&paused, &rows, is_as_judged).await }
    }
}
