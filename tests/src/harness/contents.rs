//! File contents that can be checked without keeping a copy.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::{KIB, MIB, sh};

/// Endless bytes, in which each word depends on the seed and on its place.
#[derive(Clone, Copy, Debug)]
pub struct Pattern(pub u64);

impl Pattern {
    pub fn bytes(self, offset: u64, length: u64) -> Vec<u8> {
        let skip = offset % 8;
        let mut bytes = vec![0; (skip + length).next_multiple_of(8) as usize];
        let base = fastrand::Rng::with_seed(self.0).u64(..);
        for (word, index) in bytes.chunks_exact_mut(8).zip(offset / 8..) {
            let mixed = (base ^ index).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            word.copy_from_slice(&(mixed ^ mixed >> 29).to_le_bytes());
        }
        bytes.drain(..skip as usize);
        bytes.truncate(length as usize);
        bytes
    }

    /// Makes `path` hold the first `length` bytes, durably.
    #[track_caller]
    pub fn write(self, path: impl AsRef<Path>, length: u64) {
        let mut file = File::create(path).unwrap();
        for offset in (0..length).step_by(MIB as usize) {
            file.write_all(&self.bytes(offset, MIB.min(length - offset))).unwrap();
        }
        file.sync_all().unwrap();
    }

    /// Appends until `write` says `ENOSPC`, which `fsync` must never do, and returns the size reached.
    pub fn fill(self, path: &str) -> u64 {
        let (mut file, mut size) = (File::create(path).unwrap(), 0);
        let refusal = loop {
            match file.write(&self.bytes(size, 256 * KIB)) {
                Ok(count) => size += count as u64,
                Err(error) => break error,
            }
        };
        assert_eq!(refusal.kind(), io::ErrorKind::StorageFull, "{refusal}");
        file.sync_all().unwrap();
        size
    }

    /// Demands that `path` hold the first `length` bytes and no more.
    #[track_caller]
    pub fn check(self, path: impl AsRef<Path>, length: u64) {
        let path = path.as_ref();
        assert_eq!(fs::metadata(path).unwrap().len(), length, "the size of {path:?}");
        self.check_start(path, length);
    }

    #[track_caller]
    pub fn check_start(self, path: impl AsRef<Path>, length: u64) {
        let path = path.as_ref();
        let mut file = open_uncached(path).unwrap();
        for offset in (0..length).step_by(MIB as usize) {
            let mut found = vec![0; MIB.min(length - offset) as usize];
            file.read_exact(&mut found).unwrap();
            let right = found == self.bytes(offset, found.len() as u64);
            assert!(right, "{path:?} has wrong bytes in the mebibyte at {offset}");
        }
    }
}

fn open_uncached(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    Ok(file)
}

/// Reads a range from the daemon, and not from the kernel's cache.
pub fn read_uncached(path: &str, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    open_uncached(Path::new(path))?.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// A digest of the names, modes, owners, links and contents under a directory.
pub fn fingerprint(directory: &str) -> String {
    sh(&format!("tar -C {directory} --sort=name --mtime=@0 --hard-dereference -cf - . | cksum"))
}

/// The bytes that `df` shows as available.
pub fn free_space(path: &str) -> u64 {
    let space = nix::sys::statvfs::statvfs(path).unwrap();
    space.blocks_available() * space.fragment_size()
}

/// The error number of a call that must fail.
#[track_caller]
pub fn errno<T: Debug>(result: Result<T, impl Into<io::Error> + Debug>) -> Errno {
    let error: io::Error = result.expect_err("the call must fail").into();
    Errno::from_raw(error.raw_os_error().expect("the error is the system's"))
}
