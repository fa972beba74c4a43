//! Quotas, the account of the space, and giving free space back to the disks.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raid5_core::cli::control::{ControlResult, Failure, Measured};
use raid5_core::fs::{Amount, FsError, Limits, MAX_QUOTAS, SpaceUse, Subject, Time, Usage};
use tokio::time::{Instant, sleep};

use super::{History, REST, explain};

const LOOK_EVERY: Duration = Duration::from_secs(300);
/// The space is measured for the page no more often.
const MEASURE_EVERY: Duration = Duration::from_secs(3600);
/// Space that was freed more lately may be about to be used again.
const IDLE_FOR: Duration = Duration::from_secs(3600);
/// Unasked, a zone moves only if that halves it.
const SHARE: u32 = 2;

/// Says when to trim unasked.
struct TrimTimer {
    /// About so many bytes have been in use since then.
    steady: (u64, Instant),
    is_trimmed: bool,
}

impl TrimTimer {
    fn new(used: u64, now: Instant) -> TrimTimer {
        TrimTimer { steady: (used, now), is_trimmed: false }
    }

    fn is_due(&mut self, space: Usage, is_a_disk_low: bool, now: Instant) -> bool {
        // The schedule's snapshots and the access times do not make a volume busy.
        if space.used.abs_diff(self.steady.0) > space.total / 1000 {
            *self = TrimTimer::new(space.used, now);
        }
        !self.is_trimmed && (is_a_disk_low || now >= self.steady.1 + IDLE_FOR)
    }
}

impl History {
    pub async fn set_quota(&self, subject: Subject, limits: Option<Limits>) -> ControlResult<()> {
        self.require_no_replica()?;
        let _recalled = self.leader.recall_all().await.map_err(explain)?;
        self.fs.set_quota(subject, limits).await.map_err(|error| match error {
            FsError::Unsupported => Failure::new(Failure::REFUSED, "the volume lacks the feature `quotas`; first run: raid5-admin upgrade"),
            FsError::TooManyLinks => Failure::new(Failure::REFUSED, format!("a volume has at most {MAX_QUOTAS} quotas; remove one first")),
            FsError::NotFound => Failure::new(Failure::NOT_FOUND, "that has no quota; see: raid5-admin quota list"),
            FsError::NotDirectory => Failure::new(Failure::INVALID, "that is not a directory; name one, or give --user or --group"),
            FsError::ReadOnly if matches!(subject, Subject::Directory(id) if id.is_in_snapshots()) => {
                Failure::new(Failure::READ_ONLY, "a snapshot cannot grow, and takes no quota")
            }
            error => explain(error),
        })
    }

    pub async fn space_use(&self) -> ControlResult<(SpaceUse, BTreeMap<u32, Amount>)> {
        let (parts, users) = self.fs.space_use().await.map_err(explain)?;
        self.monitor.show_usage(Measured { time: Time::now().to_string(), parts: parts.clone() });
        Ok((parts, users))
    }

    pub async fn freed_by(&self, names: &[Bytes]) -> ControlResult<u64> {
        self.leader.recall_all().await.map_err(explain)?;
        let snapshots = self.snapshots().await.snapshots;
        let root = |name: &Bytes| {
            let missing = || {
                format!(
                    "there is no snapshot named {:?}; see: raid5-admin snapshot list",
                    OsStr::from_bytes(name)
                )
            };
            snapshots
                .iter()
                .find(|it| it.name == name)
                .map(|it| it.root)
                .ok_or_else(|| Failure::new(Failure::NOT_FOUND, missing()))
        };
        let roots = names.iter().map(root).collect::<ControlResult<BTreeSet<_>>>()?;
        self.fs.bytes_of_snapshots(&Vec::from_iter(roots)).await.map_err(explain)
    }

    /// A volume in which nothing has changed is left alone, so that its disks can sleep.
    pub(super) async fn measure_space(self: Arc<Self>) {
        let mut measured = None;
        loop {
            sleep(LOOK_EVERY).await;
            let start = Instant::now();
            if measured != Some(self.fs.changes_and_commits()) {
                // The last figures stand until a later try succeeds.
                let _ = self.space_use().await;
                measured = Some(self.fs.changes_and_commits());
                sleep(MEASURE_EVERY.max(start.elapsed() * REST)).await;
            }
        }
    }

    /// Once nothing has been written for long, or when a disk runs low.
    pub(super) async fn trim_when_due(self: Arc<Self>) {
        let maintenance = self.leader.maintenance();
        let mut timer = TrimTimer::new(self.fs.usage().used, Instant::now());
        loop {
            sleep(LOOK_EVERY).await;
            let is_low = maintenance.would_trim_relieve_a_disk(SHARE);
            if timer.is_due(self.fs.usage(), is_low, Instant::now())
                && !self.fs.access().is_read_only
            {
                let trimmed = maintenance.trim(SHARE, |_| {}).await;
                timer.is_trimmed = trimmed.is_ok();
                trimmed
                    .into_iter()
                    .filter(|bytes| *bytes > 0)
                    .for_each(|bytes| log::info!("gave {bytes} bytes back to the disks"));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trim_is_due_once_after_a_steady_hour_and_at_once_for_a_low_disk() {
        let start = Instant::now();
        let mut timer = TrimTimer::new(5000, start);
        let looks = [
            (50, 2000, false),
            (100, 2005, false),
            (110, 2005, false),
            (200, 2000, true),
            (205, 1000, true),
        ];
        let due = looks.map(|(minute, used, is_low)| {
            let space = Usage { total: 10_000, used, free: 10_000 - used, inodes: 1 };
            let is_due = timer.is_due(space, is_low, start + Duration::from_secs(60 * minute));
            timer.is_trimmed |= is_due;
            is_due
        });
        assert_eq!(due, [false, false, true, false, true]);
    }
}
