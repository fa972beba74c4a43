//! The flags for watching a mount, over the configuration.

use std::time::Duration;

use raid5_core::cli::config::{Config, HttpAddress, Timeout};

const DEFAULT_TIMEOUT: Timeout = Timeout(Duration::from_secs(60));

#[derive(clap::Args)]
pub struct MonitorArgs {
    /// Serve a status page, /metrics and /health on HOST:PORT, or on a PORT of localhost
    #[arg(long, value_name = "ADDR")]
    http: Option<HttpAddress>,
    /// A shell command to run on each change of health, with the event in RAID5_* variables
    #[arg(long, value_name = "COMMAND")]
    on_health: Option<String>,
    /// When that command is killed [default: 60s]
    #[arg(long, value_name = "TIME")]
    on_health_timeout: Option<Timeout>,
}

pub struct Monitoring {
    pub http: Option<HttpAddress>,
    pub on_health: Option<String>,
    pub on_health_timeout: Duration,
}

impl MonitorArgs {
    pub fn resolve(self, config: &Config) -> Monitoring {
        let timeout = self.on_health_timeout.or(config.on_health_timeout);
        let on_health = self.on_health.or_else(|| config.on_health.clone());
        Monitoring {
            http: self.http.or_else(|| config.http.clone()),
            on_health: on_health.filter(|command| !command.trim().is_empty()),
            on_health_timeout: timeout.unwrap_or(DEFAULT_TIMEOUT).0,
        }
    }
}
