//! All that the store asks of a disk. The simulator injects its faults here.

use std::io;
use std::sync::Arc;

use raid5_core::protocol::DiskSpace;

/// A flat directory of sparse files.
pub trait Disk: Send + Sync {
    /// Makes sure that the directory exists and that no other server uses it.
    fn claim(&self) -> io::Result<()>;
    fn names(&self) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>>;
    /// Fails with `NotFound` if the file is missing and `create` is false.
    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>>;
    /// Fails with `NotFound` if the file is missing.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names of the files durable.
    fn sync_names(&self) -> io::Result<()>;
    fn disk_space(&self) -> io::Result<DiskSpace>;
}

pub trait DiskFile: Send + Sync {
    /// Fills `buffer`, with zeros where nothing was written.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Starts writing the file's cached changes out, after waiting for the last such start.
    fn write_back(&self) -> io::Result<()>;
    /// Makes the file's contents durable. After a failure, reads show what the disk really holds.
    fn sync(&self) -> io::Result<()>;
    /// False once the file has been deleted.
    fn is_linked(&self) -> bool;
}
