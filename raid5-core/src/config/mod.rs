//! What the three programs share of their start: flags, the configuration file, logging, exits.

mod address;
mod file;
mod program;
mod units;

pub use address::{ServerAddress, listen_address};
pub use file::{Config, ConfigError, ServerConfig};
pub use program::{
    CommonArgs, UsageError, finish, keep_freed_memory, logger, parse_args, random_seed,
};
pub use units::{Size, Timeout};
