//! The result while it has no name, and the attributes that it takes over from the original.

use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::libc;
use xattr::FileExt;

use super::original::{Original, path_of};

const ACL: &str = "system.posix_acl_access";

/// All hole, and for its owner's eyes only.
pub fn create(original: &Original, size: u64) -> Result<File> {
    let mut options = File::options();
    options.write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
    let draft = match options.open(path_of(&original.directory)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("the result is built beside it, so you must be able to write to its directory")
        }
        draft => draft.context("cannot create a file beside it")?,
    };
    // It is born with the default ACL of the directory, which the original need not have.
    if draft.get_xattr(ACL)?.is_some() {
        draft.remove_xattr(ACL)?;
    }
    draft.set_permissions(Permissions::from_mode(0o600))?;
    let (owner, group) = (original.meta.uid(), original.meta.gid());
    fchown(&draft, Some(owner), Some(group)).map_err(|error| {
        anyhow!("cannot keep its group, {group}: {error}; run this as root, or chgrp it first")
    })?;
    // Keeps a second command off the file from the moment that this one bears its name.
    draft.try_lock()?;
    draft.set_len(size)?;
    Ok(draft)
}

/// Comes after the last write, as a write clears capabilities and the setuid bit.
pub fn finish(original: &Original, draft: &File) -> Result<()> {
    for name in original.file.list_xattr()? {
        let Some(value) = original.file.get_xattr(&name)? else { continue };
        match draft.set_xattr(&name, &value) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("you may not set its attribute {name:?}; run this as root")
            }
            set => set.with_context(|| format!("cannot keep its attribute {name:?}"))?,
        }
    }
    draft.set_permissions(original.meta.permissions())?;
    ensure!(
        draft.metadata()?.mode() == original.meta.mode(),
        "you may not set its setgid bit; run this as root"
    );
    draft.sync_all().context("cannot store the result")
}
