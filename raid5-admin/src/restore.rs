//! `snapshot rollback --path`: puts one folder back as a snapshot has it.
//!
//! A copy that shares the snapshot's blocks is made where only the caller can enter, and one rename exchanges it
//! with the folder. What the folder had is deleted only if a snapshot has all of it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use raid5_core::cli::control::Failure;
use raid5_core::fs::{ACCESS_ACL, DEFAULT_ACL, InodeId, Limits, QuotaReport, Subject, Time};
use raid5_core::protocol::wire::context;
use raid5_core::text::shell_word;
use rustix::fs::{
    AtFlags, CWD, FileType, IFlags, Mode, OFlags, RenameFlags, ResolveFlags, Timespec, Timestamps,
};
use serde_json::json;

use crate::client::{Mount, ask, call};
use crate::output::{Report, code_of, printable};

/// A directory that stays the same one, whatever another user renames.
struct Anchor(File);

#[derive(Default)]
struct Copier {
    /// The first copy of each file that has several names.
    linked: HashMap<u64, PathBuf>,
    /// They come last, as they would stop the copy and the exchange.
    flags: Vec<(PathBuf, IFlags)>,
}

impl Anchor {
    /// Follows no link.
    fn open(top: &Path, below: &Path) -> io::Result<Anchor> {
        let (flags, below) = (OFlags::DIRECTORY | OFlags::CLOEXEC, Path::new(".").join(below));
        Ok(Anchor(
            rustix::fs::openat2(
                File::open(top)?,
                &below,
                flags,
                Mode::empty(),
                ResolveFlags::NO_SYMLINKS,
            )?
            .into(),
        ))
    }

    fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        Path::new("/proc/self/fd").join(self.0.as_raw_fd().to_string()).join(name)
    }
}

impl Copier {
    fn copy(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let meta = fs::symlink_metadata(from)?;
        if !meta.is_dir() && meta.nlink() > 1 {
            if let Some(first) = self.linked.get(&meta.ino()) {
                return fs::hard_link(first, to);
            }
            self.linked.insert(meta.ino(), to.to_owned());
        }
        if meta.is_dir() {
            DirBuilder::new().mode(0o700).create(to)?;
            let names = fs::read_dir(from)?
                .map(|entry| Ok(entry?.file_name()))
                .collect::<io::Result<Vec<_>>>()?;
            names.iter().try_for_each(|name| self.copy(&from.join(name), &to.join(name)))?;
        } else if meta.is_file() {
            let (source, target, mut left) = (File::open(from)?, File::create_new(to)?, meta.len());
            while left > 0 {
                match rustix::fs::copy_file_range(
                    &source,
                    None,
                    &target,
                    None,
                    left.min(1 << 30) as usize,
                )? {
                    0 => return Err(ErrorKind::UnexpectedEof.into()),
                    copied => left -= copied as u64,
                }
            }
        } else if meta.is_symlink() {
            std::os::unix::fs::symlink(fs::read_link(from)?, to)?;
        } else {
            rustix::fs::mknodat(
                CWD,
                to,
                FileType::from_raw_mode(meta.mode()),
                Mode::empty(),
                meta.rdev(),
            )?;
        }
        if meta.is_dir() || meta.is_file() {
            let flags = rustix::fs::ioctl_getflags(File::open(from)?)?;
            self.flags.extend((!flags.is_empty()).then(|| (to.to_owned(), flags)));
        }
        copy_attributes(from, to, &meta)
    }
}

/// A change of owner drops setuid and capabilities, so it comes first.
fn copy_attributes(from: &Path, to: &Path, meta: &Metadata) -> io::Result<()> {
    std::os::unix::fs::lchown(to, Some(meta.uid()), Some(meta.gid()))?;
    for name in xattr::list(from)? {
        xattr::get(from, &name)?.map(|value| xattr::set(to, &name, &value)).transpose()?;
    }
    if !meta.is_symlink() {
        fs::set_permissions(to, Permissions::from_mode(meta.mode()))?;
    }
    let time = |tv_sec, tv_nsec| Timespec { tv_sec, tv_nsec };
    let times = Timestamps {
        last_access: time(meta.atime(), meta.atime_nsec()),
        last_modification: time(meta.mtime(), meta.mtime_nsec()),
    };
    Ok(rustix::fs::utimensat(CWD, to, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Whether the snapshot's `kept` has all that is at `path`. A rename has given the top a new time of change.
fn is_kept(path: &Path, kept: &Path, is_top: bool) -> io::Result<bool> {
    let facts = |meta: &Metadata| {
        (
            meta.mode(),
            meta.len(),
            meta.mtime(),
            meta.mtime_nsec(),
            (!is_top).then(|| (meta.ctime(), meta.ctime_nsec())),
        )
    };
    let meta = fs::symlink_metadata(path)?;
    if facts(&meta) != facts(&fs::symlink_metadata(kept)?) {
        return Ok(false);
    }
    let names = if meta.is_dir() {
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?
    } else {
        Vec::new()
    };
    names
        .iter()
        .try_fold(true, |all, name| Ok(all && is_kept(&path.join(name), &kept.join(name), false)?))
}

async fn save_present(mount: &Mount) -> Result<String> {
    mount.start_writing_mapped_pages();
    let stem = format!("before-rollback-{}", Time::now().to_string().replace([':', 'Z'], ""));
    for name in [stem.clone()].into_iter().chain((2..100).map(|number| format!("{stem}-{number}")))
    {
        match ask(mount.service.take_snapshot(context(), name.clone().into())).await {
            Err(error) if code_of(&error) == Failure::EXISTS => {}
            taken => return taken.map(|()| name),
        }
    }
    bail!(Failure::new(Failure::BUSY, "too many rollbacks are under way; try again"))
}

/// Returns whether there was something in its place, which is then `work`'s "folder".
fn exchange(source: &Path, work: &Anchor, place: &Path) -> io::Result<bool> {
    for inherited in [ACCESS_ACL, DEFAULT_ACL] {
        xattr::remove(work.join("."), OsStr::from_bytes(inherited))?;
    }
    let (mut copier, copy) = (Copier::default(), work.join("folder"));
    copier.copy(source, &copy)?;
    let top = copier
        .flags
        .pop_if(|(path, _)| *path == copy)
        .map(|(_, flags)| Ok::<_, io::Error>((File::open(&copy)?, flags)))
        .transpose()?;
    copier.flags.iter().try_for_each(|(path, flags)| {
        Ok::<_, io::Error>(rustix::fs::ioctl_setflags(File::open(path)?, *flags)?)
    })?;
    let was_there = fs::symlink_metadata(place).is_ok();
    rustix::fs::renameat_with(
        CWD,
        &copy,
        CWD,
        place,
        if was_there { RenameFlags::EXCHANGE } else { RenameFlags::NOREPLACE },
    )?;
    if let Some(Err(error)) = top.map(|(file, flags)| rustix::fs::ioctl_setflags(file, flags)) {
        log::warn!("the restored folder lacks its flags of chattr: {error}");
    }
    Ok(was_there)
}

/// The part of `path` below the root of the mount, from which it may be given already. No link in it is followed,
/// as a user may have aimed one at another's folder.
fn below_root(root: &Path, path: &Path) -> Result<PathBuf> {
    let whole = std::path::absolute(path)?;
    let top = whole.ancestors().filter(|it| fs::canonicalize(it).is_ok_and(|it| it == root)).last();
    let inner = path_after(&whole, top).or(path_after(path, Some(Path::new("/")))).unwrap_or(path);
    if !inner.components().all(|part| matches!(part, Component::Normal(_))) {
        bail!(Failure::new(
            Failure::INVALID,
            format!("cannot use {path:?}; give the whole path, from {root:?}")
        ));
    }
    Ok(inner.to_owned())
}

/// The quotas of the directories at and under a path.
async fn quotas_under(mount: &Mount, inner: &Path) -> Result<Vec<QuotaReport>> {
    mount.require_recent().await?;
    let mut quotas = ask(mount.service.quotas(context())).await?;
    quotas.retain(|quota| {
        quota
            .path
            .as_ref()
            .is_some_and(|path| Path::new(OsStr::from_bytes(path)).starts_with(inner))
    });
    Ok(quotas)
}

/// Gives those quotas to the directories that have the same paths now.
async fn move_quotas(mount: &Mount, quotas: Vec<QuotaReport>) -> Result<()> {
    for QuotaReport { path, limit, .. } in quotas {
        if let Ok(directory) =
            Anchor::open(mount.root(), Path::new(OsStr::from_bytes(&path.unwrap_or_default())))
        {
            let subject = Subject::Directory(InodeId(directory.0.metadata()?.ino()));
            ask(mount.service.set_quota(
                context(),
                subject,
                Some(Limits { bytes: Some(limit.bytes), files: Some(limit.files) }),
            ))
            .await?;
        }
    }
    Ok(())
}

fn path_after<'a>(path: &'a Path, top: Option<&Path>) -> Option<&'a Path> {
    path.strip_prefix(top?).ok()
}

pub async fn roll_back_path(mount: &Mount, name: &OsStr, path: &Path) -> Result<Report> {
    let inner = &below_root(mount.root(), path)?;
    let (Some(parent), Some(last), false) =
        (inner.parent(), inner.file_name(), mount.is_headless() || inner.starts_with(".snapshots"))
    else {
        bail!(Failure::new(
            Failure::INVALID,
            "--path takes a folder or a file in the mount; to roll all of the volume back, leave it out"
        ));
    };
    let (snapshots, shown) = (mount.root().join(".snapshots"), printable(name.as_bytes()));
    if call(mount.service.snapshots(context()))
        .await?
        .snapshots
        .iter()
        .all(|it| it.name != name.as_bytes())
    {
        bail!(Failure::new(
            Failure::NOT_FOUND,
            format!("there is no snapshot named {name:?}; see: raid5-admin snapshot list")
        ));
    }
    let source = Anchor::open(&snapshots.join(name), parent)
        .and_then(|it| fs::symlink_metadata(it.join(last)).map(|_| it));
    let source = source.map_err(|error| {
        Failure::new(Failure::NOT_FOUND, format!("the snapshot {shown} has no {inner:?}: {error}"))
    })?;
    let home = Anchor::open(mount.root(), parent);
    let home = home.map_err(|error| {
        Failure::new(
            Failure::NOT_FOUND,
            format!("cannot open {parent:?}: {error}; roll that folder back instead"),
        )
    })?;
    let quotas = quotas_under(mount, inner).await?;
    let saved = save_present(mount).await?;
    DirBuilder::new()
        .mode(0o700)
        .create(home.join(format!(".{saved}")))
        .map_err(|error| anyhow!("cannot make a folder in {parent:?}: {error}"))?;
    let (work_path, work) = (
        home.join(format!(".{saved}")),
        Anchor::open(&home.join("."), Path::new(&format!(".{saved}")))?,
    );
    let meta = work.0.metadata()?;
    let is_empty = fs::read_dir(work.join("."))?.next().is_none();
    if meta.uid() != nix::unistd::geteuid().as_raw() || meta.mode() & 0o077 != 0 || !is_empty {
        bail!(Failure::new(
            Failure::BUSY,
            format!("another user is changing {parent:?}; try again")
        ));
    }
    let exchanged = exchange(&source.join(last), &work, &home.join(last));
    let (old, kept) = (work.join("folder"), snapshots.join(&saved).join(inner));
    // By now the name of `work` may be that of another folder.
    let clear = || {
        let _ = fs::remove_dir_all(&old).or_else(|_| fs::remove_file(&old));
        fs::symlink_metadata(&old).is_err() && fs::remove_dir(&work_path).is_ok()
    };
    let was_there = match exchanged {
        Ok(was_there) => was_there,
        Err(error) => {
            clear();
            let message = format!("{inner:?} cannot be restored, and is as it was: {error}");
            return Err(anyhow!(error).context(message));
        }
    };
    let is_gone = (!was_there || is_kept(&old, &kept, true).unwrap_or(false)) && clear();
    home.0.sync_all()?;
    move_quotas(mount, quotas).await?;
    let (path, left) =
        (mount.root().join(inner), mount.root().join(parent).join(format!(".{saved}")));
    let left = (!is_gone).then(|| printable(left.as_os_str().as_bytes()));
    let (word, path) =
        (shell_word(path.as_os_str().as_bytes()), printable(path.as_os_str().as_bytes()));
    let undo = was_there.then(|| {
        format!(" To undo that, run: raid5-admin snapshot rollback {saved} --path {word}")
    });
    let text = format!("Rolled {path} back to {shown}.{}", undo.unwrap_or_default());
    let note = left.as_ref().map(|left| {
        format!("What it had stays in {left}, as that was changed meanwhile or cannot be deleted.")
    });
    Ok(Report::new(text, json!({ "name": shown, "saved": saved, "path": path, "left": left }))
        .followed_by(note))
}
