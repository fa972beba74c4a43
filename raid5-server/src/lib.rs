//! The block store: get, put, flush, checksums and the epoch. It knows nothing of parity, files
//! or other servers. This Rust API is internal to raid5.

mod directory;
mod disk;
mod file;
mod format;
mod host;
mod local;
mod net;
mod store;

pub use directory::{Directory, MIN_SIZE};
pub use disk::{Disk, DiskFile};
pub use local::LocalDialer;
pub use net::{ServedDisk, serve};
pub use store::{Client, MAX_THREADS, Store, StoreError};
