//! `keygen`: writes a new key file.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Result, anyhow};
use raid5_core::cli::control::Failure;
use raid5_core::protocol::Key;
use serde_json::json;

use crate::output::{Report, failure, printable};

const MODE: u32 = 0o600;

pub fn keygen(path: &Path) -> Result<Report> {
    let key = Key::generate()?;
    write(path, &key).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists if path.symlink_metadata().is_ok() => failure(
            Failure::EXISTS,
            format!(
                "{path:?} exists, and a volume may depend on it; use that key, or name a new file"
            ),
        ),
        _ => anyhow!("cannot write the key file {path:?}: {error}; name another"),
    })?;
    let (id, path) = (key.id(), printable(path.as_os_str().as_bytes()));
    let text = format!(
        "Wrote key {id} to {path}. Whoever holds it can read and change the volume.\n\
         Copy it to each machine, and name it with --key-file.\n\
         If it is to be a --volume-key-file instead, keep it away from the servers."
    );
    Ok(Report::new(text, json!({ "key_file": path, "key_id": id })))
}

/// Durably, and neither over a file nor through a link.
fn write(path: &Path, key: &Key) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let directory = path.parent().unwrap_or(&path);
    fs::create_dir_all(directory)?;
    let mut file = File::options().write(true).create_new(true).mode(MODE).open(&path)?;
    let mut fill = || {
        // The umask may have taken more away.
        file.set_permissions(Permissions::from_mode(MODE))?;
        file.write_all(format!("{}\n", key.reveal()).as_bytes())?;
        file.sync_all()?;
        File::open(directory)?.sync_all()
    };
    fill().inspect_err(|_| _ = fs::remove_file(&path))
}
