//! Drives the real binaries through real mounts, as a user would.
//!
//! A test wraps its body in [`isolated`]. Inside, the current directory is an empty scratch
//! directory, the three programs are on `PATH`, and any failure is a panic.

mod binaries;
mod clock;
mod cluster;
mod command;
mod contents;
mod disk;
mod key;
pub mod locks;
mod manual;
mod mount;
mod network;
mod nobody;
mod python;
mod records;
mod sandbox;
mod sectors;
mod server;
mod slabs;
mod team;
mod wait;
pub mod web;
mod writer;

pub use binaries::as_released;
pub use clock::Calendar;
pub use cluster::Cluster;
pub use command::{Outcome, command, run, sh, strings};
pub use contents::{Pattern, errno, fingerprint, free_space, read_uncached};
pub use disk::Disk;
pub use key::{KEY_FILE, keyed};
pub use manual::example;
pub use mount::Mount;
pub use network::{Host, Throttle, loopback_bytes};
pub use nobody::{AS_NOBODY, nobody_may, nobody_may_not};
pub use python::{Paused, python};
pub use records::{Appended, Appender};
pub use sandbox::{bind, isolated, isolated_alone, measured, scratch};
pub use sectors::WornDisk;
pub use server::Server;
pub use slabs::{place_of_row, written_rows};
pub use team::Team;
pub use wait::{timed, wait_until, wait_within};
pub use writer::{Ledger, SyncingWriter};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;
pub const BLOCK: u64 = 4 * KIB;
