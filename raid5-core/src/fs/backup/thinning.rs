//! Deletes the snapshots that copying leaves behind, on the source and on the replica.
//!
//! A replica goes by its own counts. What the source deletes stays, as that may have been the accident.

use bytes::Bytes;

use super::error::Result;
use super::reports::Retention;
use crate::fs::engine::Fs;
use crate::fs::record::{FsError, Period, Time};

/// Begins the name of a snapshot that was taken only to be sent. Its time follows.
const AUTOMATIC: &str = "replicate-";

pub(super) fn automatic_name(time: Time) -> Bytes {
    format!("{AUTOMATIC}{}", time.to_string().replace([':', 'Z'], "")).into()
}

fn is_automatic(name: &[u8]) -> bool {
    let fits = |(byte, pattern): (&u8, &u8)| {
        if *pattern == b'0' { byte.is_ascii_digit() } else { byte == pattern }
    };
    let pattern = b"0000-00-00T000000";
    name.strip_prefix(AUTOMATIC.as_bytes())
        .and_then(|rest| rest.split_at_checked(pattern.len()))
        .is_some_and(|(time, number)| {
            time.iter().zip(pattern).all(fits)
                && number.iter().all(|byte| *byte == b'.' || byte.is_ascii_digit())
        })
}

impl Retention {
    fn counts(self) -> [(Period, u16); 3] {
        [(Period::Hourly, self.hourly), (Period::Daily, self.daily), (Period::Weekly, self.weekly)]
    }

    /// Which of these stay. The newest comes first.
    fn keeps(self, times: &[Time]) -> Vec<bool> {
        let mut kept = vec![false; times.len()];
        for (period, count) in self.counts() {
            let is_first = |at: &usize| {
                *at == 0 || period.start_at(times[*at]) != period.start_at(times[at - 1])
            };
            (0..times.len()).filter(is_first).take(count.into()).for_each(|at| kept[at] = true);
        }
        kept
    }
}

impl Fs {
    async fn delete_unless_held(&self, names: Vec<Bytes>) -> Result<Vec<Bytes>> {
        let mut deleted = Vec::new();
        for name in names {
            match self.delete_snapshot(&name).await {
                Err(FsError::NotFound | FsError::NotPermitted) => {}
                outcome => deleted.push(outcome.map(|()| name)?),
            }
        }
        Ok(deleted)
    }

    /// Thins the snapshots that a replica has received and that no person has named. Returns those that went.
    pub async fn thin(&self, retention: Retention) -> Result<Vec<Bytes>> {
        let catalog = self.catalog();
        let received =
            catalog.listed().filter(|it| catalog.shown.is_some() && it.lineage.is_received);
        let mut labels = Vec::from_iter(
            received.map(|it| &it.label).filter(|it| it.period.is_some() || is_automatic(&it.name)),
        );
        labels.sort_by_key(|label| std::cmp::Reverse(label.time));
        let mut kept = retention.keeps(&Vec::from_iter(labels.iter().map(|label| label.time)));
        // People look for a day's snapshot by its name, though a later one of that day stays too.
        for (period, count) in retention.counts() {
            let own = (0..labels.len()).filter(|at| labels[*at].period == Some(period));
            own.take(count.into()).for_each(|at| kept[at] = true);
        }
        let surplus = labels.iter().zip(kept).filter(|(_, is_kept)| !is_kept);
        self.delete_unless_held(surplus.map(|(label, _)| label.name.clone()).collect()).await
    }

    /// Deletes the snapshots that this volume took only to send them, and that are older than one which is held.
    /// Without any hold, all of them go.
    pub async fn delete_superseded(&self) -> Result<()> {
        let catalog = self.catalog();
        let newest =
            catalog.listed().rfind(|it| it.is_held()).map_or(u64::MAX, |it| it.label.serial);
        self.delete_automatic_before(newest).await
    }

    pub(super) async fn delete_automatic_before(&self, newest: u64) -> Result<()> {
        let catalog = self.catalog();
        let own = catalog.listed().filter(|it| it.label.serial < newest && !it.lineage.is_received);
        let names = own.map(|it| it.label.name.clone()).filter(|name| is_automatic(name)).collect();
        self.delete_unless_held(names).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newest_of_each_period_stays_however_long_ago() {
        let times = [900 * 24 * 60, 900 * 24 * 60 - 1, 900 * 24 * 60 - 2, 24 * 60 + 70, 24 * 60, 0]
            .map(|minutes| Time { secs: minutes * 60, nanos: 0 });
        let kept = Retention { hourly: 2, daily: 3, weekly: 0 }.keeps(&times);
        assert_eq!(kept, [true, true, false, true, false, false]);
    }

    #[test]
    fn only_its_own_names_are_automatic() {
        assert!(
            is_automatic(b"replicate-2027-01-03T235959")
                && is_automatic(b"replicate-2027-01-03T235959.2")
        );
        assert!(
            !is_automatic(b"replicate-me") && !is_automatic(b"replicate-2027-01-03T235959-keep")
        );
    }
}
