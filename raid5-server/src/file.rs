//! A file of a server's data directory, on a real filesystem.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use crate::disk::DiskFile;

/// Linux cuts one piece of advice down to the disk's read-ahead, which is seldom less than this.
const ADVICE_BYTES: u64 = 128 << 10;

/// Linux marks pages clean when their write fails, and would go on serving them from its cache.
fn forget_cache_on_error(file: &File, result: io::Result<()>) -> io::Result<()> {
    if result.is_err() {
        // Only clean pages can be dropped, so settle the rest first.
        let _ = file.sync_data();
        file.forget_cache();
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

    fn prefetch(&self, bytes: Range<u64>) {
        for start in bytes.clone().step_by(ADVICE_BYTES as usize) {
            let length = NonZeroU64::new(ADVICE_BYTES.min(bytes.end - start));
            let _ = fadvise(self, start, length, Advice::WillNeed);
        }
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

    fn forget_cache(&self) {
        let _ = fadvise(self, 0, None, Advice::DontNeed);
    }

    fn reserve(&self, offset: u64, length: u64) {
        let _ = fallocate(self, FallocateFlags::KEEP_SIZE, offset, length);
    }

    fn is_linked(&self) -> bool {
        self.metadata().is_ok_and(|meta| meta.nlink() > 0)
    }
}

/// A file that could be opened only for reading. What it holds can still be salvaged.
pub struct ReadOnlyFile(pub File);

impl DiskFile for ReadOnlyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        DiskFile::read_at(&self.0, buffer, offset)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        self.sync()
    }

    fn write_back(&self) -> io::Result<()> {
        self.sync()
    }

    fn sync(&self) -> io::Result<()> {
        Err(io::Error::new(
            ErrorKind::ReadOnlyFilesystem,
            "it is read-only; make it writable, and restart the server",
        ))
    }

    fn is_linked(&self) -> bool {
        self.0.is_linked()
    }
}
