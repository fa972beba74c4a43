//! Starts a scrub as often as the setting `scrub` says, and warns when one is overdue.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::format::{Extension, LastScrub};
use raid5_core::fs::Time;
use raid5_core::maintenance::{Scrub, VolumeState};
use raid5_core::share::{Leader, Setting};
use tokio::time::{Instant, sleep};

use super::jobs::Jobs;
use crate::monitor::Monitor;

/// The kind of the warning about a scrub that is overdue.
pub const SCRUB: &str = "scrub";
const TICK: Duration = Duration::from_secs(1);
/// How long a scrub that did not check everything is left before the next try.
const RETRY: Duration = Duration::from_secs(3600);
/// Servers that are only connecting do not hold a scrub up for this long.
const PATIENCE: Duration = Duration::from_secs(3);

/// A scrub that seems to lie in the future counts by its distance, so a wrong clock stops none.
fn age(leader: &Leader) -> Duration {
    let last: Option<LastScrub> = leader.maintenance().recorded(Extension::LastScrub);
    last.map_or(Duration::MAX, |last| Duration::from_secs(Time::now().secs.abs_diff(last.finished)))
}

pub async fn follow(jobs: Arc<Jobs>, leader: Arc<Leader>, monitor: Arc<Monitor>) {
    let (mut due_since, mut tried) = (None, None::<Instant>);
    loop {
        sleep(TICK).await;
        let age = age(&leader);
        let Some(interval) = leader.settings().time(Setting::Scrub).filter(|time| age >= *time)
        else {
            (due_since, tried) = (None, None);
            monitor.warn(SCRUB, None);
            continue;
        };
        let why = if jobs.is_scrubbing() {
            continue;
        } else if leader.maintenance().health().state != VolumeState::Healthy {
            "it waits until every server is online"
        } else if tried.is_some_and(|then| then.elapsed() < RETRY.min(interval)) {
            "the last one could not check every server, and the next follows within an hour"
        } else {
            // It tells of its own findings and failures.
            let _ = jobs.scrub(Scrub::default(), |_| {}).await;
            tried = Some(Instant::now());
            continue;
        };
        let has_waited = due_since.get_or_insert_with(Instant::now).elapsed() >= PATIENCE;
        let is_late = has_waited && age - interval >= interval / 10;
        monitor.warn(SCRUB, is_late.then(|| format!("a scrub is overdue; {why}")));
    }
}
