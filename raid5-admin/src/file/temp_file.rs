//! The result while it has no name, and the attributes that it takes over from the original.

use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::libc;
use raid5_core::cli::control::Failure;
use xattr::FileExt;

use super::original::{Original, path_of};

const ACL: &str = "system.posix_acl_access";

/// All hole, and for its owner's eyes only.
pub fn create(original: &Original, size: u64) -> Result<File> {
    let mut options = File::options();
    options.write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
    let temp_file = match options.open(path_of(&original.directory)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!(Failure::new(
                Failure::PERMISSION_DENIED,
                "the result is built beside it, so you must be able to write to its directory"
            ))
        }
        temp_file => temp_file.context("cannot create a file beside it")?,
    };
    // It is born with the default ACL of the directory, which the original need not have.
    if temp_file.get_xattr(ACL)?.is_some() {
        temp_file.remove_xattr(ACL)?;
    }
    temp_file.set_permissions(Permissions::from_mode(0o600))?;
    let (owner, group) = (original.meta.uid(), original.meta.gid());
    fchown(&temp_file, Some(owner), Some(group)).map_err(|error| {
        anyhow!("cannot keep its group, {group}: {error}; run this as root, or chgrp it first")
    })?;
    // Keeps a second command off the file from the moment that this one bears its name.
    temp_file.try_lock()?;
    temp_file.set_len(size)?;
    Ok(temp_file)
}

/// Comes after the last write, as a write clears capabilities and the setuid bit.
pub fn finish(original: &Original, temp_file: &File) -> Result<()> {
    for name in original.file.list_xattr()? {
        let Some(value) = original.file.get_xattr(&name)? else { continue };
        match temp_file.set_xattr(&name, &value) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!(Failure::new(
                    Failure::PERMISSION_DENIED,
                    format!("you may not set its attribute {name:?}; run this as root")
                ))
            }
            set => set.with_context(|| format!("cannot keep its attribute {name:?}"))?,
        }
    }
    temp_file.set_permissions(original.meta.permissions())?;
    ensure!(
        temp_file.metadata()?.mode() == original.meta.mode(),
        Failure::new(
            Failure::PERMISSION_DENIED,
            "you may not set its setgid bit; run this as root"
        )
    );
    temp_file.sync_all().context("cannot store the result")
}
