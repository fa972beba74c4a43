//! The flags that ask for settings of the whole volume, over the configuration.

use raid5_core::cli::config::{Config, Count, Retention, SnapshotConfig, Timeout};
use raid5_core::share::{Requests, Setting, time_text};

#[derive(clap::Args)]
pub struct RequestArgs {
    /// Rebuild onto a spare once a server has been away for this long [default: 10m]
    #[arg(long, value_name = "TIME")]
    spare_after: Option<Timeout>,
    /// Keep deleted files for so long, such as 24h, for `raid5-admin undelete` [default: off]
    #[arg(long, value_name = "TIME")]
    trash: Option<Retention>,
}

impl RequestArgs {
    pub fn resolve(&self, config: &Config) -> Requests {
        let SnapshotConfig { hourly, daily, weekly } = config.snapshots;
        let count = |Count(count)| (count > 0).then(|| count.to_string());
        let asked = [
            (Setting::Trash, self.trash.or(config.trash).and_then(|time| time.0).map(time_text)),
            (
                Setting::SpareAfter,
                self.spare_after.or(config.spare_after).map(|time| time_text(time.0)),
            ),
            (Setting::Hourly, count(hourly)),
            (Setting::Daily, count(daily)),
            (Setting::Weekly, count(weekly)),
        ];
        asked.into_iter().filter_map(|(setting, text)| Some((setting.to_string(), text?))).collect()
    }
}
