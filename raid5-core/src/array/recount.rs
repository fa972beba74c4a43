//! Makes the space maps agree with the owners that the trees were found to have.
//!
//! The count is of a pinned commit. Later commits add and take owners, and never undo a miscount. So the
//! difference at that commit, applied to the present map, frees nothing that is in use.

use std::ops::Range;

use super::Array;
use super::error::ArrayError;
use super::pin::{PinnedCommit, RefcountCheck};
use super::txn::DirtyZone;
use crate::format::{SpaceMap, ZoneId};

const ZONES_PER_COMMIT: usize = 64;

/// Runs of blocks, each with the owners that it is to gain.
type Corrections = Vec<(Range<u32>, i64)>;

fn corrections(stored: &SpaceMap, counted: &SpaceMap, blocks: u32) -> Corrections {
    let (mut found, mut start) = (Vec::new(), 0);
    while start < blocks {
        let (run, believed) = stored.run(start..blocks);
        while start < run.end {
            let (part, owners) = counted.run(start..run.end);
            start = part.end;
            found.extend(
                (owners != believed).then(|| (part, i64::from(owners) - i64::from(believed))),
            );
        }
    }
    found
}

impl DirtyZone {
    fn correct(&mut self, corrections: Corrections) -> Option<()> {
        for (mut left, change) in corrections {
            while !left.is_empty() {
                let (run, owners) = self.map.run(left.clone());
                left.start = run.end;
                self.map.set_run(run, u32::try_from(i64::from(owners) + change).ok()?);
            }
        }
        // A map that was lost also said which rows take no space. Any that are empty will do.
        let (layout, map, lent) = (&self.zone.layout, &mut self.map, &self.lent);
        let lacking = layout.unallocated.saturating_sub(map.unallocated.count()) as usize;
        let is_free = |row: &u32| {
            map.live.row(*row, layout.k()) == 0 && !map.unallocated.get(*row) && !lent.get(*row)
        };
        let rows = Vec::from_iter((0..self.zone.written_rows).filter(is_free).take(lacking));
        rows.into_iter().for_each(|row| map.unallocated.set(row, true));
        (self.zone.live, self.changed) = (map.live.count(), true);
        Some(())
    }
}

impl Array {
    /// Writes a zone's space map and its page of the table afresh. A map that neither the servers nor
    /// memory have is left to a recount. Must not be cancelled, unless the array stops.
    pub(crate) async fn rewrite_slots(&self, id: ZoneId) -> Result<(), ArrayError> {
        let mut txn = self.begin().await;
        txn.dirty(id).await?.changed = true;
        txn.commit_maps().await
    }
}

impl PinnedCommit<'_> {
    /// Says whether the maps were right. Must not be cancelled, unless the array stops.
    pub(crate) async fn correct(&self, mut check: RefcountCheck) -> Result<bool, ArrayError> {
        let (mut wrong, mut unreadable) = (Vec::new(), Vec::new());
        for id in check.zones.clone().map(ZoneId) {
            let (counted, blocks) =
                (check.maps.remove(&id).unwrap_or_default(), self.zones[id.index()].layout.blocks);
            match self.stored_map(id).await {
                Err(error) if error.is_loss() => unreadable.push(id),
                stored => wrong.push((id, corrections(&*stored?, &counted, blocks))),
            }
        }
        wrong.retain(|(_, corrections)| !corrections.is_empty());
        let were_right = wrong.is_empty() && unreadable.is_empty();
        while !wrong.is_empty() {
            let mut txn = self.array.begin().await;
            for (id, corrections) in wrong.drain(..wrong.len().min(ZONES_PER_COMMIT)) {
                let dirty = txn.dirty(id).await?;
                // Without the pin, what was counted may have been overwritten, or a map given up.
                if !self.is_intact() {
                    return Ok(false);
                }
                dirty.correct(corrections).ok_or(ArrayError::Damaged(id.block(0)))?;
            }
            txn.commit_maps().await?;
        }
        for id in unreadable {
            self.array.rewrite_slots(id).await?;
        }
        Ok(were_right)
    }
}
