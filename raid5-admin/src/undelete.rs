//! `undelete`: lists the trash, restores from it, or empties it.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use raid5_core::cli::config::Size;
use raid5_core::cli::control::{Failure, Trash, resolve_mount_point};
use raid5_core::fs::{Kind, TrashEntry, Undeleted, User};
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask};
use crate::output::{Report, counted, printable, table};

#[derive(clap::Args)]
pub struct Undelete {
    /// What to restore. Of a directory that exists, what was deleted under it
    path: Option<PathBuf>,
    /// Restore it under this path instead
    #[arg(long, value_name = "PATH", requires = "path", conflicts_with = "list")]
    to: Option<PathBuf>,
    /// Only list what the trash has at or under PATH
    #[arg(long)]
    list: bool,
    /// Delete all that is in the trash for good
    #[arg(long, conflicts_with_all = ["path", "list"])]
    empty: bool,
}

impl Undelete {
    /// As much of the path as exists, to tell which mount is meant.
    pub fn existing_path(&self) -> Option<&Path> {
        let exists = |path: &&Path| path.symlink_metadata().is_ok();
        Some(self.path.as_ref()?.ancestors().find(exists).unwrap_or(Path::new(".")))
    }

    pub async fn run(self, mount: &Mount) -> Result<Report> {
        if self.empty {
            let count = ask(mount.service.empty_trash(context())).await?;
            let text = format!("Deleted {} for good.", counted(count, "name"));
            return Ok(Report::new(text, json!({ "emptied": count })));
        }
        let within =
            |path: Option<PathBuf>| path.map(|path| from_root(mount.root(), &path)).transpose();
        match (within(self.path)?, within(self.to)?) {
            (Some(path), to) if !self.list => restore(mount, path, to).await,
            (top, _) => list(mount, top.unwrap_or_default()).await,
        }
    }
}

/// A path in the mount at `root`, as its bytes from there. It may be given from there already.
fn from_root(root: &Path, path: &Path) -> Result<Vec<u8>> {
    // A link at the end is what is meant, and is not followed.
    let resolved = match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => {
            resolve_mount_point(&Path::new(".").join(parent)).map(|parent| parent.join(name))
        }
        _ => resolve_mount_point(path),
    };
    let resolved = resolved.map_err(|error| {
        anyhow!("cannot use {path:?}: {error}; give the whole path, from {root:?}")
    })?;
    let inner = resolved.strip_prefix(root).ok();
    let given =
        Some(path.strip_prefix("/").unwrap_or(path)).filter(|path| path.file_name().is_some());
    let is_plain =
        |path: &&Path| path.components().all(|part| matches!(part, Component::Normal(_)));
    match inner.or(given).filter(is_plain) {
        Some(inner) => Ok(inner.as_os_str().as_bytes().to_vec()),
        None => bail!(Failure::new(
            Failure::INVALID,
            format!("{path:?} is not in the volume; give a path under {root:?}")
        )),
    }
}

/// The daemon goes by what the kernel says of the caller, and not by this.
fn guest(mount: &Mount) -> Option<User> {
    mount.is_guest.then(|| User { uid: nix::unistd::geteuid().as_raw(), groups: Vec::new() })
}

async fn restore(mount: &Mount, path: Vec<u8>, to: Option<Vec<u8>>) -> Result<Report> {
    let place = format!("{}/{}", mount.path(), printable(to.as_ref().unwrap_or(&path)));
    let (path, to) = (path.into(), to.map(Into::into));
    let Undeleted { restored, taken, earlier } = match guest(mount) {
        Some(user) => ask(mount.service.undelete_as(context(), user, path, to)).await?,
        None => ask(mount.service.undelete(context(), path, to)).await?,
    };
    let mut text = format!("Restored {} at {place}.\n", counted(restored, "name"));
    if taken > 0 {
        let _ = writeln!(text, "Left in the trash, as the name is in use: {taken}.");
    }
    if earlier > 0 {
        let _ = writeln!(
            text,
            "Left in the trash, as another program deleted them earlier: {earlier}. To restore those too, undelete that path again."
        );
    }
    Ok(Report::new(
        text,
        json!({ "path": place, "restored": restored, "taken": taken, "earlier": earlier }),
    ))
}

async fn list(mount: &Mount, top: Vec<u8>) -> Result<Report> {
    let Trash { is_on, listing } = match guest(mount) {
        Some(user) => ask(mount.service.trash_of(context(), user, top.into())).await?,
        None => ask(mount.service.trash(context(), top.into())).await?,
    };
    let path = |entry: &TrashEntry| format!("{}/{}", mount.path(), printable(&entry.path));
    let row = |entry: &TrashEntry| {
        let size = if entry.attr.kind == Kind::Directory {
            "directory".to_owned()
        } else {
            Size(entry.attr.size).to_string()
        };
        [entry.time.to_string(), size, path(entry)]
    };
    let object = |entry: &TrashEntry| {
        json!({
            "path": path(entry), "time": entry.time.to_string(), "kind": entry.attr.kind,
            "size": entry.attr.size, "uid": entry.attr.uid, "pid": entry.by.0,
        })
    };
    let mut text = String::new();
    if listing.more > 0 {
        let _ = writeln!(
            text,
            "{} not shown; narrow it with: raid5-admin undelete --list PATH",
            counted(listing.more, "older name")
        );
    }
    // The newest comes last, where a terminal shows it.
    let entries = listing.entries.iter().rev();
    text += &match (listing.entries.is_empty(), is_on) {
        (true, true) => "Nothing is in the trash.".to_owned(),
        (true, false) => "The trash is off; for one, mount with --trash 24h".to_owned(),
        (false, _) => table(["deleted", "size", "path"], entries.clone().map(row)),
    };
    let entries = Vec::from_iter(entries.map(object));
    Ok(Report::new(text, json!({ "entries": entries, "more": listing.more, "on": is_on })))
}
