//! A server's data directory on a real filesystem.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::statvfs::statvfs;
use parking_lot::Mutex;
use raid5_core::protocol::DiskSpace;
use twox_hash::XxHash3_128;

use crate::disk::{Disk, DiskFile};

/// The least that a server may be told to hold.
pub const MIN_SIZE: u64 = 64 << 20;

pub struct Directory {
    path: PathBuf,
    size: Option<u64>,
    /// The directory itself, open and locked.
    lock: Mutex<Option<File>>,
    /// Tells this machine's device numbers from another's.
    boot: Vec<u8>,
}

impl Directory {
    /// `size` limits the bytes used; without it the disk is the limit.
    pub fn new(path: &Path, size: Option<u64>) -> Directory {
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Directory { path: path.to_owned(), size, lock: Mutex::new(None), boot }
    }

    /// Creates the directory and its parents, so that they outlast a power cut.
    fn create(path: &Path) -> io::Result<()> {
        if path.as_os_str().is_empty() || path.exists() {
            return Ok(());
        }
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let parent = parent.unwrap_or(Path::new("."));
        Self::create(parent)?;
        DirBuilder::new().recursive(true).create(path)?;
        File::open(parent)?.sync_all()
    }
}

impl Disk for Directory {
    fn claim(&self) -> io::Result<()> {
        Self::create(&self.path)?;
        let mut lock = self.lock.lock();
        let directory =
            OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(&self.path)?;
        let inode = |file: &File| file.metadata().map(|meta| (meta.dev(), meta.ino()));
        if lock.as_ref().map(inode).transpose()? == Some(inode(&directory)?) {
            return Ok(());
        }
        directory.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::ResourceBusy.into(),
            TryLockError::Error(error) => error,
        })?;
        *lock = Some(directory);
        Ok(())
    }

    fn names(&self) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        let entries = fs::read_dir(&self.path)?;
        Ok(Box::new(entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))))
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(create).mode(0o600);
        Ok(Arc::new(options.open(self.path.join(name))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_names(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    fn disk_space(&self) -> io::Result<DiskSpace> {
        let disk = statvfs(&self.path)?;
        let total = disk.blocks() * disk.fragment_size();
        let free = disk.blocks_available() * disk.fragment_size();
        // Left for the disk's other users, and for deleting files once the rest is gone.
        let margin = (total / 50).clamp(4 << 20, 4 << 30);
        let device = fs::metadata(&self.path)?.dev();
        Ok(DiskSpace {
            size: self.size.unwrap_or(total.saturating_sub(margin)),
            disk_free: free.saturating_sub(margin),
            disk: XxHash3_128::oneshot_with_seed(device, &self.boot) as u64,
        })
    }
}

/// Linux marks pages clean when their write fails, and would go on serving them from its cache.
fn forget_cache_on_error(file: &File, result: io::Result<()>) -> io::Result<()> {
    if result.is_err() {
        // Only clean pages can be dropped, so settle the rest first.
        let _ = file.sync_data();
        let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
    result
}

impl DiskFile for File {
    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match FileExt::read_at(self, buffer, offset) {
                Ok(0) => break,
                Ok(count) => (buffer, offset) = (&mut buffer[count..], offset + count as u64),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buffer.fill(0);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    #[allow(unsafe_code)]
    fn write_back(&self) -> io::Result<()> {
        let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
        // SAFETY: the call takes integers only, and `self` keeps the descriptor open.
        let status = unsafe { libc::sync_file_range(self.as_raw_fd(), 0, 0, flags) };
        forget_cache_on_error(
            self,
            if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) },
        )
    }

    fn sync(&self) -> io::Result<()> {
        forget_cache_on_error(self, self.sync_data())
    }

    fn is_linked(&self) -> bool {
        self.metadata().is_ok_and(|meta| meta.nlink() > 0)
    }
}
