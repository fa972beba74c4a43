//! All that the store asks of a disk. The simulator injects its faults here.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use raid5_core::protocol::{DiskSpace, Machine};

/// A flat directory of sparse files.
pub trait Disk: Send + Sync {
    /// Makes sure that the directory exists and that no other server uses it. If its path leads to
    /// another by now, that one is taken. Fails with `NotConnected` if its disk is not mounted.
    fn claim(&self) -> io::Result<()>;
    /// Called once the directory is known to be a server's.
    fn adopt(&self) {}
    /// Whether it takes no writes: its filesystem is mounted read-only, or it is opened for a salvage.
    fn is_read_only(&self) -> bool {
        false
    }
    /// What the operator should know, though the directory works.
    fn trouble(&self) -> Option<String> {
        None
    }
    fn names(&self) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>>;
    fn length(&self, name: &str) -> io::Result<u64>;
    /// Fails with `NotFound` if the file is missing and `create` is false.
    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>>;
    /// Fails with `NotFound` if the file is missing.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names of the files durable.
    fn sync_names(&self) -> io::Result<()>;
    fn disk_space(&self) -> io::Result<DiskSpace>;
    /// It never waits for the disk.
    fn machine(&self) -> Option<Machine> {
        None
    }
    /// Where the operator wants the journal, if not here.
    fn fast_path(&self) -> Option<&Path> {
        None
    }
    /// Another directory of this machine, which need not exist.
    fn elsewhere(&self, _path: &Path) -> io::Result<Arc<dyn Disk>> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Like `claim`, and creates nothing. Says whether the directory is there.
    fn claim_if_present(&self) -> io::Result<bool> {
        self.claim().map(|()| true)
    }
    /// Whether it lies in memory, so that a restart of the machine empties it.
    fn is_volatile(&self) -> bool {
        false
    }
    /// Removes the directory, if it is empty.
    fn abandon(&self) {}
}

pub trait DiskFile: Send + Sync {
    /// Fills `buffer`, with zeros where nothing was written.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Starts reading these bytes into the cache, and does not wait.
    fn prefetch(&self, _bytes: Range<u64>) {}
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Starts writing the file's cached changes out, after waiting for the last such start.
    fn write_back(&self) -> io::Result<()>;
    /// Makes the file's contents durable. After a failure, reads show what the disk really holds.
    fn sync(&self) -> io::Result<()>;
    /// Has later reads go to the disk, except for what is not written out yet.
    fn forget_cache(&self) {}
    /// Takes the space now, if it can, so that a write there finds it on a full disk.
    fn reserve(&self, _offset: u64, _length: u64) {}
    /// False once the file has been deleted.
    fn is_linked(&self) -> bool;
}
