//! What the three programs share of their start: flags, the configuration file, logging, exits.

mod address;
mod amend;
mod file;
mod http_address;
mod machine;
mod manual;
mod mount_address;
mod parse;
mod paths;
mod program;
mod secret;
mod service;
mod text;
mod trust;
mod units;

pub use address::{ListenAddress, ServerAddress, listen_address};
pub use file::{Config, ConfigError, ServerConfig, SnapshotConfig};
pub use http_address::HttpAddress;
pub use machine::default_memory;
pub use mount_address::MountAddress;
pub use paths::intended_path;
pub use program::{
    CommonArgs, UsageError, finish, keep_freed_memory, logger, own_directory, parse_args,
    random_seed,
};
pub use secret::{Encryption, new_secret};
pub use service::notify_ready;
pub use trust::Trust;
pub use units::{Count, MemorySize, Retention, Size, Timeout};
