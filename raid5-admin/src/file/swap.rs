//! Puts the temporary file in the original's place.
//!
//! Linux cannot link a file over another. So the temporary file gets a spare name, the two names are
//! exchanged, and the spare one is removed. A process apart takes those steps, so that killing the
//! command cannot come between them. If a crash does, the next edit of the file removes the name.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::sys::signal::SigSet;
use nix::sys::stat::fstatat;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, UnlinkatFlags, fork, linkat, setsid, unlinkat};
use raid5_core::block::ChecksumKind;

use super::original::{Original, disturbed, path_of};

struct Names {
    real: CString,
    spare: CString,
    temp_file: CString,
}

pub fn replace(original: &Original, temp_file: &File) -> Result<()> {
    let name = original.name.as_bytes();
    let spare = format!(".raid5-edit-{:032x}", ChecksumKind::Xxh3.digest(name));
    let names = Names {
        real: CString::new(name)?,
        spare: CString::new(spare)?,
        temp_file: CString::new(path_of(temp_file).as_os_str().as_bytes())?,
    };
    original.require_untouched()?;
    let id = temp_file.metadata()?.ino();
    let Err(error) = apart(|| exchange(original, &names)) else { return Ok(()) };
    // That process can be killed too, and then the name tells how far it got.
    if error == Errno::EINTR {
        let _ = unlinkat(&original.directory, &*names.spare, UnlinkatFlags::NoRemoveDir);
    }
    match (fstatat(&original.directory, &*names.real, AtFlags::AT_SYMLINK_NOFOLLOW), error) {
        (Ok(found), _) if found.st_ino == id => Ok(()),
        (_, Errno::EBUSY | Errno::ENOENT) => bail!(disturbed()),
        (_, Errno::EEXIST) => bail!("{:?} is in the way, beside it; remove that", names.spare),
        _ => Err(io::Error::from(error)).context("cannot put the result in its place"),
    }
}

fn exchange(original: &Original, names: &Names) -> nix::Result<()> {
    let (directory, real, spare): (_, &CStr, &CStr) =
        (&original.directory, &names.real, &names.spare);
    let remove = || unlinkat(directory, spare, UnlinkatFlags::NoRemoveDir);
    let exchange = || renameat2(directory, spare, directory, real, RenameFlags::RENAME_EXCHANGE);
    let _ = remove();
    linkat(AT_FDCWD, &*names.temp_file, directory, spare, AtFlags::AT_SYMLINK_FOLLOW)?;
    let mut outcome = exchange();
    // Unlike a plain rename, this can be undone for a writer that came in the last moment.
    if outcome.is_ok()
        && (original.is_open_elsewhere()
            || fstatat(directory, spare, AtFlags::AT_SYMLINK_NOFOLLOW)
                .is_ok_and(|displaced| !original.is_intact(&displaced)))
    {
        exchange()?;
        outcome = Err(Errno::EBUSY);
    }
    let _ = remove();
    outcome
}

/// Runs `steps`, which must make system calls only, out of reach of the signals sent to this
/// process or its group.
#[allow(unsafe_code)]
fn apart(steps: impl FnOnce() -> nix::Result<()>) -> nix::Result<()> {
    // SAFETY: the child neither allocates nor locks, and ends without running destructors.
    match unsafe { fork() }? {
        ForkResult::Child => {
            let _ = (SigSet::all().thread_block(), setsid());
            let code = steps().map_or_else(|error| error as i32, |()| 0);
            // SAFETY: as above.
            unsafe { nix::libc::_exit(code) }
        }
        ForkResult::Parent { child } => match waitpid(child, None) {
            Ok(WaitStatus::Exited(_, 0)) => Ok(()),
            Ok(WaitStatus::Exited(_, code)) => Err(Errno::from_raw(code)),
            _ => Err(Errno::EINTR),
        },
    }
}
