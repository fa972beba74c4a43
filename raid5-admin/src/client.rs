//! Finds the mount that a command is about, and connects to it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use nix::sys::stat::{major, minor};
use raid5_core::cli::config::UsageError;
use raid5_core::cli::control::Status;
use raid5_core::cli::control::{
    ControlFiles, ControlResult, ControlServiceClient, Failure, MountEntry, resolve_mount_point,
};
use raid5_core::fs::InodeId;
use raid5_core::protocol::ProtocolRevision;
use raid5_core::protocol::wire::context;
use serde_json::json;
use tarpc::client::RpcError;
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

use crate::output::{Report, failure, printable};

const EXIT_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Mount {
    entry: MountEntry,
    lock: PathBuf,
    socket: PathBuf,
    /// Unless it runs outside this namespace of processes.
    daemon: Option<i32>,
    /// The caller is neither root nor the owner, and reaches only their own files in the trash.
    pub is_guest: bool,
    pub service: ControlServiceClient,
}

pub async fn call<T>(request: impl Future<Output = Result<T, RpcError>>) -> Result<T> {
    request.await.map_err(|error| match error {
        RpcError::Server(refusal) => Failure::from(refusal.detail).into(),
        _ => failure(
            Failure::INTERRUPTED,
            "the daemon ended before it answered; mount again, and unfinished work resumes",
        ),
    })
}

/// A call that the daemon may refuse.
pub async fn ask<T>(
    request: impl Future<Output = Result<ControlResult<T>, RpcError>>,
) -> Result<T> {
    Ok(call(request).await??)
}

/// A process that its parent has not yet collected has ended too.
fn has_ended(pid: i32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let is_dead = |line: &str| line.starts_with("State:\tZ");
    status.is_empty() || (status.lines().any(is_dead) && status.contains("\nThreads:\t1\n"))
}

pub fn holds(entry: &MountEntry, meta: &fs::Metadata) -> bool {
    entry.device == (major(meta.dev()), minor(meta.dev()))
}

/// The mount that is `named`, or else has `file`, or else is the only one.
pub fn choose(named: Option<&Path>, file: Option<&Path>) -> Result<MountEntry> {
    let mut mounts = MountEntry::all()?;
    if let Some(named) = named {
        let path = resolve_mount_point(named)?;
        let above = mounts.iter().filter(|entry| path.starts_with(&entry.path));
        let through_bind_mount = || {
            let meta = fs::metadata(&path).ok()?;
            mounts.iter().find(|entry| holds(entry, &meta))
        };
        let found = above.max_by_key(|entry| &entry.path).or_else(through_bind_mount).cloned();
        return found.ok_or_else(|| {
            failure(
                Failure::NOT_MOUNTED,
                format!(
                    "no raid5 volume is mounted on {named:?}; correct --mount, or run raid5-mount"
                ),
            )
        });
    }
    let meta = file.and_then(|file| fs::symlink_metadata(file).ok());
    if let Some(index) =
        mounts.iter().position(|entry| meta.as_ref().is_some_and(|meta| holds(entry, meta)))
    {
        return Ok(mounts.swap_remove(index));
    }
    match &mounts[..] {
        [] => bail!(Failure::new(
            Failure::NOT_MOUNTED,
            "no raid5 volume is mounted; run: raid5-mount DIR"
        )),
        [only] => Ok(only.clone()),
        several => {
            let paths: Vec<_> = several.iter().map(|entry| &entry.path).collect();
            Err(UsageError(format!(
                "several volumes are mounted, {paths:?}; choose one with --mount DIR"
            ))
            .into())
        }
    }
}

/// The daemon without a mount point that is `named`, or else the only one, where nothing is mounted.
fn choose_headless(named: Option<&Path>) -> Result<Option<MountEntry>> {
    let mut daemons = MountEntry::headless(nix::unistd::geteuid().as_raw());
    if let Some(named) = named {
        let path = resolve_mount_point(named)?;
        let is_mounted = MountEntry::at(&path)?.is_some();
        return Ok(daemons
            .into_iter()
            .find(|it| !is_mounted && (it.path == named || it.path == path)));
    }
    if !MountEntry::all()?.is_empty() {
        return Ok(None);
    }
    if daemons.len() > 1 {
        let names = Vec::from_iter(daemons.iter().map(|entry| &entry.path));
        bail!(UsageError(format!(
            "several headless daemons run, {names:?}; choose one with --mount"
        )));
    }
    Ok(daemons.pop())
}

impl Mount {
    /// Connects to a daemon without a mount point, or else to the mount that [`choose`] gives.
    pub async fn connect(
        named: Option<&Path>,
        file: Option<&Path>,
        admits_guests: bool,
    ) -> Result<Mount> {
        let entry = choose_headless(named)?.map_or_else(|| choose(named, file), Ok)?;
        let (path, me) = (&entry.path, nix::unistd::geteuid());
        let is_guest = !me.is_root() && me.as_raw() != entry.owner;
        let denied = || {
            Failure::new(
                Failure::PERMISSION_DENIED,
                format!(
                    "permission denied: only root and the owner of the mount on {path:?} can use it; try sudo"
                ),
            )
        };
        if is_guest && !admits_guests {
            bail!(denied());
        }
        for files in ControlFiles::candidates(path, entry.owner) {
            let stream =
                match UnixStream::connect(if is_guest { &files.for_users } else { &files.socket })
                    .await
                {
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::NotFound | ErrorKind::ConnectionRefused
                        ) =>
                    {
                        continue;
                    }
                    stream => stream.map_err(|error| {
                        anyhow!("cannot connect to {:?}: {error}", files.socket)
                    })?,
                };
            // Anyone can make a directory in /tmp.
            let peer = stream.peer_cred()?;
            if peer.uid() == entry.owner {
                let daemon = peer.pid().filter(|pid| *pid > 0);
                let service = ControlServiceClient::over(stream).await;
                let service = service
                    .map_err(|error| anyhow!("cannot talk to the daemon of {path:?}: {error}"))?;
                return Ok(Mount {
                    entry,
                    lock: files.lock,
                    socket: files.socket,
                    daemon,
                    is_guest,
                    service,
                });
            }
        }
        if is_guest {
            bail!(denied());
        }
        bail!(Failure::new(
            Failure::NOT_MOUNTED,
            format!(
                "the daemon of the mount on {path:?} is not running; run the same raid5-mount command again"
            )
        ))
    }

    /// Whether the daemon knows the commands that came after raid5 0.1. That release hangs up on
    /// them, so the question has a connection to itself.
    async fn is_recent(&self) -> bool {
        let describe = async {
            let service = ControlServiceClient::over(UnixStream::connect(&self.socket).await.ok()?)
                .await
                .ok()?;
            service.describe(context()).await.ok()
        };
        describe.await.is_some_and(|peer| peer.revision >= ProtocolRevision::SECOND)
    }

    pub async fn require_recent(&self) -> Result<()> {
        if !self.is_recent().await {
            // It may have ended instead.
            call(self.service.status(context())).await?;
            bail!(Failure::too_old(&format!("the mount on {}", self.path())));
        }
        Ok(())
    }

    /// All that the daemon can say.
    pub async fn status(&self) -> Result<Status> {
        if self.is_recent().await {
            let report = call(self.service.report(context())).await?;
            return Status::from_json(&report).ok_or_else(|| {
                anyhow!("cannot read the daemon's report; use the raid5-admin of its version")
            });
        }
        call(self.service.status(context())).await
    }

    /// The daemon has the kernel write the rest, one page at a time. That of raid5 0.1 relies on this alone.
    pub fn start_writing_mapped_pages(&self) {
        if let Ok(root) = File::open(self.root()) {
            let _ = nix::unistd::syncfs(root);
        }
    }

    pub fn is_headless(&self) -> bool {
        self.entry.is_headless()
    }

    pub fn root(&self) -> &Path {
        &self.entry.path
    }

    pub fn path(&self) -> String {
        printable(self.entry.path.as_os_str().as_bytes())
    }

    /// The inode at `path`, which may also be given from the root of the mount.
    pub fn inode(&self, path: &Path, follow_link: bool) -> Result<InodeId> {
        if self.entry.is_headless() {
            let why = "a headless daemon shows no files; run this where the volume is mounted";
            bail!(Failure::new(Failure::NOT_MOUNTED, why));
        }
        let stat =
            |path: &Path| if follow_link { fs::metadata(path) } else { fs::symlink_metadata(path) };
        let from_root = self.entry.path.join(path.strip_prefix("/").unwrap_or(path));
        let mut found = [path, &from_root].into_iter().filter_map(|path| stat(path).ok());
        match (found.find(|meta| holds(&self.entry, meta)), stat(path)) {
            (Some(meta), _) => Ok(InodeId(meta.ino())),
            (None, Ok(_)) => {
                bail!(Failure::new(
                    Failure::INVALID,
                    format!(
                        "{path:?} is not in the volume; give a path under {:?}",
                        self.entry.path
                    )
                ))
            }
            (None, Err(error)) => {
                bail!(Failure::new(
                    Failure::NOT_FOUND,
                    format!(
                        "cannot find {path:?}: {error}; give a path under {:?}",
                        self.entry.path
                    )
                ))
            }
        }
    }

    /// A daemon without a mount point ends only if it `is_named`, since nothing else may heal the volume.
    pub async fn unmount(self, is_named: bool) -> Result<Report> {
        if self.entry.is_headless() && !is_named {
            let how = format!("raid5-admin --mount {} unmount", self.path());
            let why = format!("no raid5 volume is mounted; to end the headless daemon, run: {how}");
            bail!(Failure::new(Failure::NOT_MOUNTED, why));
        }
        let (path, lock) = (self.path(), File::open(&self.lock)?);
        let unmounted = ask(self.service.unmount(context())).await;
        drop(self.service);
        let is_gone = !self.entry.is_headless() && MountEntry::at(&self.entry.path)?.is_none();
        if unmounted.is_ok() || is_gone {
            let ended = async {
                // The next daemon may take the lock the moment that this one lets it go.
                while lock.try_lock_shared().is_err() && !self.daemon.is_some_and(has_ended) {
                    sleep(Duration::from_millis(5)).await;
                }
            };
            timeout(EXIT_TIMEOUT, ended)
                .await
                .map_err(|_| anyhow!("{path} is unmounted, but its daemon has not ended"))?;
        }
        unmounted.map(|()| Report::new(format!("Unmounted {path}."), json!({ "unmounted": path })))
    }
}
