//! What the three programs share of their start: flags, the configuration file, logging, exits.

mod address;
mod file;
mod manual;
mod program;
mod service;
mod units;

pub use address::{ServerAddress, listen_address};
pub use file::{Config, ConfigError, ServerConfig};
pub use program::{
    CommonArgs, UsageError, finish, keep_freed_memory, logger, parse_args, random_seed,
};
pub use service::notify_ready;
pub use units::{Size, Timeout};
