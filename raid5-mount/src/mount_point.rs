//! The directory to mount on: claiming it, clearing a dead mount from it, and unmounting.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::geteuid;
use raid5_core::cli::control::{ControlFiles, MountEntry, SUBTYPE};

use crate::args::{MountConfig, Servers};

const FUSE_DEVICE: &str = "/dev/fuse";
/// How long a daemon that was killed may take to let go of its lock.
const DYING: Duration = Duration::from_secs(1);
const READ_AHEAD_KIB: &str = "2048";

/// No other daemon uses the mount point while this exists.
pub struct MountPoint {
    pub path: PathBuf,
    pub control: ControlFiles,
    _lock: File,
}

pub fn require_fuse() -> Result<()> {
    match File::options().read(true).write(true).open(FUSE_DEVICE) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!(
                "{FUSE_DEVICE} is missing; run `modprobe fuse`, or give the container that device"
            )
        }
        Err(error) => bail!(
            "cannot open {FUSE_DEVICE}: {error}; run as root, or let this user open that device"
        ),
    }
}

/// Makes the directory of the control socket, which only its owner and root can enter.
fn make_private(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let meta = fs::symlink_metadata(directory)?;
    if meta.is_dir() && meta.uid() == geteuid().as_raw() && meta.mode() & 0o022 == 0 {
        Ok(())
    } else {
        Err(io::Error::other("other users can write to it"))
    }
}

impl MountPoint {
    /// Waits up to `limit` for an earlier daemon that has unmounted and is still committing.
    pub fn claim(request: &MountConfig) -> Result<MountPoint> {
        let (path, limit) = (&request.mount_point, request.io_timeout);
        if !request.is_headless && fs::metadata(path).is_ok_and(|meta| !meta.is_dir()) {
            bail!("{path:?} is not a directory; name another mount point");
        }
        let control = ControlFiles::candidates(path, geteuid().as_raw()).swap_remove(0);
        let lock = make_private(&control.directory).and_then(|()| File::create(&control.lock));
        let lock = lock.map_err(|error| {
            anyhow!("cannot use {:?}: {error}; remove or repair it", control.directory)
        })?;
        let start = Instant::now();
        while let Err(error) = lock.try_lock() {
            match (error, MountEntry::at(path)?) {
                (TryLockError::Error(error), _) => return Err(error.into()),
                (_, Some(_)) if start.elapsed() > DYING => return Err(already_mounted(path)),
                _ if start.elapsed() > DYING && control.name.exists() => bail!(
                    "a headless raid5-mount already runs as {path:?}; for another volume, give this one another name as DIR"
                ),
                _ if start.elapsed() > limit.max(DYING) => {
                    bail!(
                        "another raid5-mount is still starting or ending on {path:?}; wait for it"
                    )
                }
                _ => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        let _ = fs::remove_file(&control.name);
        let mount_point = MountPoint { path: path.to_owned(), control, _lock: lock };
        while MountEntry::at(path)?.is_some() {
            if !matches!(nix::sys::statfs::statfs(path), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
            {
                return Err(already_mounted(path));
            }
            mount_point
                .unmount(true)
                .map_err(|error| anyhow!("cannot clear the dead mount on {path:?}: {error}"))?;
        }
        Ok(mount_point)
    }

    /// Lets `raid5-admin` find a daemon that mounts nothing.
    pub fn publish_name(&self) -> io::Result<()> {
        fs::write(&self.control.name, self.path.as_os_str().as_bytes())
    }

    /// Creates the directory if it is missing, and returns those that it made, deepest first.
    pub fn create(&self) -> Result<Vec<&Path>> {
        let missing = self.path.ancestors().take_while(|path| !path.exists()).collect();
        fs::create_dir_all(&self.path).map_err(|error| {
            anyhow!("cannot create {:?}: {error}; name another mount point", self.path)
        })?;
        Ok(missing)
    }

    /// The mount handshake can only lower the kernel's read-ahead. Root can raise it.
    pub fn raise_read_ahead(&self) {
        if let Ok(Some(MountEntry { device: (major, minor), .. })) = MountEntry::at(&self.path) {
            let _ =
                fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB);
        }
    }

    /// Only root can. For anyone else, the daemon alone obeys `nodiratime`.
    pub fn set_flags(&self, flags: MsFlags) -> nix::Result<()> {
        if !geteuid().is_root() {
            return Ok(());
        }
        let (nothing, flags) = (None::<&str>, flags | MsFlags::MS_REMOUNT | MsFlags::MS_BIND);
        mount(nothing, &self.path, nothing, flags, nothing)
    }

    /// Enters the mount in the table that mount(8) keeps beside the kernel's. Without an entry,
    /// umount(8) sees only "fuse" and runs no helper. `_netdev` there has systemd unmount it while
    /// the network is still up, which a daemon in the foreground leaves to whoever supervises it.
    pub fn register(&self, request: &MountConfig, source: &str) {
        if !geteuid().is_root() {
            return;
        }
        let needs_network = matches!(request.servers, Servers::Network(..)) && !request.foreground;
        let options = format!("helper={SUBTYPE}{}", if needs_network { ",_netdev" } else { "" });
        let edit_table = |program: &str, words: &[&str]| {
            let mut command = Command::new(program);
            command.args(["--fake", "--internal-only", "--no-canonicalize"]).args(words);
            command.arg(&self.path).output().is_ok_and(|output| output.status.success())
        };
        // An earlier daemon may have left its entry.
        edit_table("umount", &[]);
        if !edit_table("mount", &["-t", &format!("fuse.{SUBTYPE}"), "-o", &options, source]) {
            log::info!("umount will not wait for the last commit; use: raid5-admin unmount");
        }
    }

    /// If `lazily`, open files do not stop it.
    pub fn unmount(&self, lazily: bool) -> io::Result<()> {
        if MountEntry::at(&self.path)?.is_none() {
            return Ok(());
        }
        match umount2(&self.path, if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
            Err(Errno::EPERM) => {}
            result => return Ok(result?),
        }
        let flags = if lazily { "-uz" } else { "-u" };
        let output = Command::new("fusermount3").args([flags, "--"]).arg(&self.path).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        if output.status.success() { Ok(()) } else { Err(io::Error::other(complaint.trim())) }
    }
}

fn already_mounted(path: &Path) -> anyhow::Error {
    anyhow!("a volume is already mounted on {path:?}; use it, or first run: raid5-admin unmount")
}
