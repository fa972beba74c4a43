//! The file to edit: whether the caller may, and whether anyone else has touched it since.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::stat::{FileStat, fstatat};
use nix::unistd::{AccessFlags, eaccess, geteuid};
use raid5_core::cli::control::Failure;
use raid5_core::share::OPEN_ELSEWHERE;
use rustix::fs::{IFlags, ioctl_getflags};

use crate::client::{choose, holds};
use crate::output::{code_of, failure};

pub fn disturbed() -> Failure {
    Failure::new(Failure::BUSY, "another program is changing it; try again when that has finished")
}

pub struct Original {
    /// With no symbolic link in it.
    pub path: PathBuf,
    pub directory: File,
    pub name: OsString,
    /// Leased, so that a program which opens it for writing waits, and shows.
    pub file: File,
    pub meta: Metadata,
}

/// A path to the very file that is open, whatever has become of its name.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Finds the file without opening it, which would set off a device or wait on a FIFO.
fn find(path: &Path, mount: Option<&Path>) -> Result<File> {
    let entry = choose(mount, Some(&fs::canonicalize(path).unwrap_or_else(|_| path.into())))?;
    // Which file gets changed is never a guess, so a path starts at the root only with --mount.
    let path = match mount {
        Some(_) if fs::symlink_metadata(path).is_err() => {
            entry.path.join(path.strip_prefix("/").unwrap_or(path))
        }
        _ => path.to_owned(),
    };
    let remedy = format!("name a file under {:?}", entry.path);
    let found = File::options().read(true).custom_flags(libc::O_PATH).open(path);
    let found = found.map_err(|error| {
        let message = format!("{error}; {remedy}");
        failure(code_of(&error.into()), message)
    })?;
    let meta = found.metadata()?;
    ensure!(
        holds(&entry, &meta),
        Failure::new(Failure::INVALID, format!("it is not in the volume; {remedy}"))
    );
    ensure!(
        meta.is_file(),
        Failure::new(Failure::INVALID, format!("it is not a regular file; {remedy}"))
    );
    Ok(found)
}

#[allow(unsafe_code)]
fn lease(file: &File) -> nix::Result<()> {
    // SAFETY: no handler is installed, and the call takes integers only.
    unsafe {
        // The signal that announces a writer would end the program. `is_leased` asks instead.
        signal(Signal::SIGIO, SigHandler::SigIgn)?;
        Errno::result(libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK)).map(drop)
    }
}

impl Original {
    pub fn open(path: &Path, mount: Option<&Path>) -> Result<Original> {
        let found = find(path, mount)?;
        match eaccess(&path_of(&found), AccessFlags::R_OK | AccessFlags::W_OK) {
            Ok(()) => {}
            Err(Errno::EROFS) => bail!(Failure::new(
                Failure::READ_ONLY,
                "it is in a snapshot or on a read-only mount; edit a copy"
            )),
            Err(error) => {
                let why = format!("{}; you must be able to read and write it", error.desc());
                bail!(Failure::new(Failure::PERMISSION_DENIED, why))
            }
        }
        ensure!(
            geteuid().is_root() || geteuid().as_raw() == found.metadata()?.uid(),
            Failure::new(
                Failure::PERMISSION_DENIED,
                "it is another user's, and the result would be yours; run this as its owner, or as root"
            )
        );
        let file = File::open(path_of(&found))?;
        ensure!(
            !ioctl_getflags(&file)
                .is_ok_and(|flags| flags.intersects(IFlags::IMMUTABLE | IFlags::APPEND)),
            Failure::new(
                Failure::PERMISSION_DENIED,
                "it is immutable or append-only; see lsattr and chattr"
            )
        );
        ensure!(
            file.try_lock().is_ok(),
            Failure::new(Failure::BUSY, "another program has locked it; wait for that to end")
        );
        match lease(&file) {
            Err(Errno::EAGAIN) => {
                bail!(Failure::new(
                    Failure::BUSY,
                    "another program has it open for writing; close that, which `fuser -v` lists"
                ))
            }
            leased => leased.context("cannot keep writers out")?,
        }
        let (meta, path) = (file.metadata()?, fs::read_link(path_of(&file))?);
        ensure!(
            meta.nlink() <= 1,
            Failure::new(
                Failure::REFUSED,
                format!(
                    "it has {} hard links, and the others would keep the old bytes; edit a copy of it",
                    meta.nlink()
                )
            )
        );
        let (parent, name) = path.parent().zip(path.file_name()).ok_or_else(disturbed)?;
        let directory = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(parent);
        let directory = directory.context("cannot open its directory")?;
        let original = Original { name: name.to_owned(), directory, path, file, meta };
        original.require_untouched()?;
        Ok(original)
    }

    /// False once anyone has tried to open it for writing, or to truncate it.
    #[allow(unsafe_code)]
    fn is_leased(&self) -> bool {
        // SAFETY: the call takes integers only.
        unsafe { libc::fcntl(self.file.as_raw_fd(), libc::F_GETLEASE) == libc::F_RDLCK }
    }

    /// A lease sees the programs of this mount only. If the leader cannot say, the answer is yes.
    #[allow(unsafe_code)]
    pub fn is_open_elsewhere(&self) -> bool {
        let (file, name) = (self.file.as_raw_fd(), OPEN_ELSEWHERE.as_ptr());
        // SAFETY: the name ends in a zero, and with a size of 0 nothing is written.
        let size = unsafe { libc::fgetxattr(file, name, std::ptr::null_mut(), 0) };
        Errno::result(size) != Err(Errno::ENODATA)
    }

    /// Whether `found` is this file, with the one name and the bytes that it had. It allocates nothing.
    pub fn is_intact(&self, found: &FileStat) -> bool {
        let meta = &self.meta;
        (found.st_ino, found.st_nlink, found.st_size as u64) == (meta.ino(), 1, meta.len())
            && (found.st_mtime, found.st_mtime_nsec) == (meta.mtime(), meta.mtime_nsec())
            && (found.st_mode, found.st_uid, found.st_gid) == (meta.mode(), meta.uid(), meta.gid())
            && self.is_leased()
    }

    pub fn require_untouched(&self) -> Result<()> {
        ensure!(
            !self.is_open_elsewhere(),
            Failure::new(Failure::BUSY, "a program has it open on another mount; close that")
        );
        let found = match fstatat(&self.directory, &*self.name, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => bail!(disturbed()),
            found => found?,
        };
        let changed = (self.meta.ctime(), self.meta.ctime_nsec());
        let untouched = self.is_intact(&found) && (found.st_ctime, found.st_ctime_nsec) == changed;
        ensure!(untouched, disturbed());
        Ok(())
    }
}
