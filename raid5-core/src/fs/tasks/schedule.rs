//! Takes a snapshot in each hour, day and week, and deletes the oldest of them.

use crate::fs::engine::Fs;
use crate::fs::record::{FsError, Period, Result, Schedule, SnapshotInfo, Time};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// 1970 began on a Thursday, and weeks begin on Mondays.
const FIRST_MONDAY: i64 = 4 * DAY;

impl Period {
    /// The name of the snapshot for the hour, day or week that `time` is in, by UTC.
    fn name_at(self, time: Time) -> String {
        let (word, length, shown) = match self {
            Period::Hourly => ("hourly", HOUR, "2000-01-01T00".len()),
            Period::Daily => ("daily", DAY, "2000-01-01".len()),
            Period::Weekly => ("weekly", 7 * DAY, "2000-01-01".len()),
        };
        let secs = time.secs - (time.secs - FIRST_MONDAY).rem_euclid(length);
        format!("{word}-{}", &Time { secs, nanos: 0 }.to_string()[..shown])
    }
}

impl Fs {
    /// Does what is due at `now`. Nothing is deleted for a period until its new snapshot is taken.
    pub async fn follow_schedule(&self, schedule: Schedule, now: Time) -> Result<()> {
        let Schedule { hourly, daily, weekly } = schedule;
        let periods = [(Period::Hourly, hourly), (Period::Daily, daily), (Period::Weekly, weekly)];
        for (period, count) in periods.into_iter().filter(|(_, count)| *count > 0) {
            match self.take_for(period.name_at(now).as_bytes(), Some(period)).await {
                Ok(()) | Err(FsError::Exists) => {}
                Err(error) => return Err(error),
            }
            let own = |snapshot: &SnapshotInfo| snapshot.period == Some(period);
            for old in self.snapshots().into_iter().rev().filter(own).skip(count.into()) {
                match self.delete_snapshot(&old.name).await {
                    Ok(()) | Err(FsError::NotFound) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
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
