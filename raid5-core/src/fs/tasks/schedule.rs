//! Takes a snapshot in each hour, day and week, and deletes the oldest of them.

use crate::format::Extent;
use crate::fs::engine::Fs;
use crate::fs::record::{
    BLOCK, EVERYTHING, FsError, Period, Result, Schedule, SnapshotInfo, Superblock, Time, require,
};
use crate::tree::Visit;

const WORTH_FREEING: u64 = 1 << 20;
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// 1970 began on a Thursday, and weeks begin on Mondays.
const FIRST_MONDAY: i64 = 4 * DAY;

impl Period {
    fn length(self) -> i64 {
        match self {
            Period::Hourly => HOUR,
            Period::Daily => DAY,
            Period::Weekly => 7 * DAY,
        }
    }

    /// When the hour, day or week began that `time` is in, by UTC.
    pub(in crate::fs) fn start_at(self, time: Time) -> i64 {
        time.secs - (time.secs - FIRST_MONDAY).rem_euclid(self.length())
    }

    fn name_at(self, time: Time) -> String {
        let (word, shown) = match self {
            Period::Hourly => ("hourly", "2000-01-01T00".len()),
            Period::Daily => ("daily", "2000-01-01".len()),
            Period::Weekly => ("weekly", "2000-01-01".len()),
        };
        format!("{word}-{}", &Time { secs: self.start_at(time), nanos: 0 }.to_string()[..shown])
    }
}

impl Schedule {
    /// Each period that has snapshots taken, with how many are kept.
    fn periods(self) -> impl Iterator<Item = (Period, u16)> {
        let Schedule { hourly, daily, weekly } = self;
        let periods = [(Period::Hourly, hourly), (Period::Daily, daily), (Period::Weekly, weekly)];
        periods.into_iter().filter(|(_, count)| *count > 0)
    }
}

impl Fs {
    /// The snapshots that `schedule` would delete, if it took none.
    pub fn surplus_snapshots(&self, schedule: Schedule) -> Vec<SnapshotInfo> {
        let surplus = |(period, count): (_, u16)| {
            self.snapshots_of(period).into_iter().rev().skip(count.into())
        };
        let catalog = self.catalog();
        let may_go = |old: &SnapshotInfo| {
            catalog.shown.is_none() && catalog.named(&old.name).is_some_and(|it| !it.is_held())
        };
        schedule.periods().flat_map(surplus).filter(may_go).collect()
    }

    /// Oldest first.
    fn snapshots_of(&self, period: Period) -> Vec<SnapshotInfo> {
        self.snapshots().into_iter().filter(|snapshot| snapshot.period == Some(period)).collect()
    }

    /// Does what is due at `now`. A period that fails does not hold up the others.
    pub async fn follow_schedule(&self, schedule: Schedule, now: Time) -> Result<()> {
        // A replica gets its snapshots from its source.
        if self.is_replica() {
            return Ok(());
        }
        let mut result = Ok(());
        for (period, count) in schedule.periods() {
            result = result.and(self.take_due(period, count, now).await);
        }
        for old in self.surplus_snapshots(schedule) {
            self.expire_snapshot(&old).await?;
        }
        result
    }

    /// On a full volume, a snapshot whose time is over goes before the new one is taken, if that can
    /// help. Where the live files take all the space, the old ones are better than none.
    async fn take_due(&self, period: Period, count: u16, now: Time) -> Result<()> {
        let kept_from = period.start_at(now) - i64::from(count - 1) * period.length();
        loop {
            match self.take_for(period.name_at(now).as_bytes(), Some(period)).await {
                Ok(()) | Err(FsError::Exists) => return Ok(()),
                Err(FsError::NoSpace) => {
                    let is_free = |name| self.catalog().named(name).is_some_and(|it| !it.is_held());
                    let of_period = self.snapshots_of(period);
                    let expired =
                        of_period.iter().find(|it| it.time.secs < kept_from && is_free(&it.name));
                    let expired = expired.ok_or(FsError::NoSpace)?;
                    let helps = self.snapshot_bytes(expired.root).await? >= WORTH_FREEING
                        || self.held_by_snapshots().await? >= WORTH_FREEING;
                    require(helps, FsError::NoSpace)?;
                    self.expire_snapshot(expired).await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// At least so many bytes are in use that the live files do not need. It reads all their metadata.
    async fn held_by_snapshots(&self) -> Result<u64> {
        let (used, Superblock { tree, .. }) =
            (self.array().space().live, Superblock::decode(&self.array().trees())?);
        let (mut needed, blocks) =
            (0, |extents: &[Extent]| extents.iter().map(|it| u64::from(it.len)).sum::<u64>());
        let count = |visit: Visit<'_>| {
            match visit {
                Visit::Node(extents) => needed += blocks(extents),
                Visit::Entry(entry) => needed += blocks(&entry.value.extents),
                Visit::Lost(_) => needed = used,
            }
            true
        };
        self.nodes().walk(&tree, EVERYTHING, count).await?;
        Ok(used.saturating_sub(needed) * BLOCK)
    }

    async fn expire_snapshot(&self, snapshot: &SnapshotInfo) -> Result<()> {
        match self.delete_snapshot(&snapshot.name).await {
            Err(FsError::NotFound | FsError::NotPermitted) => Ok(()),
            deleted => deleted,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn name_is_that_of_the_period_s_start() {
        let at = |text| Time::from(humantime::parse_rfc3339(text).unwrap());
        let (sunday, monday) = (at("2027-01-03T23:59:59Z"), at("2027-01-04T00:00:00Z"));
        assert_eq!(Period::Hourly.name_at(sunday), "hourly-2027-01-03T23");
        assert_eq!(Period::Daily.name_at(sunday), "daily-2027-01-03");
        assert_eq!(Period::Weekly.name_at(sunday), "weekly-2026-12-28");
        assert_eq!(Period::Weekly.name_at(monday), "weekly-2027-01-04");
    }
}
