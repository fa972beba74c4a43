//! The flags for snapshots and the trash, over the configuration.

use std::time::Duration;

use raid5_core::cli::config::{Config, Retention};
use raid5_core::fs::Schedule;

#[derive(clap::Args)]
pub struct HistoryArgs {
    /// Keep deleted files for so long, such as 24h, for `raid5-admin undelete` [default: off]
    #[arg(long, value_name = "TIME")]
    trash: Option<Retention>,
}

#[derive(Clone, Copy)]
pub struct Keeping {
    pub trash: Option<Duration>,
    pub schedule: Schedule,
}

impl HistoryArgs {
    pub fn resolve(&self, config: &Config) -> Keeping {
        Keeping {
            trash: self.trash.or(config.trash).and_then(|time| time.0),
            schedule: config.snapshots,
        }
    }
}
