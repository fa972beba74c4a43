//! The raid5 mounts of this machine, and where each keeps its control socket.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::block::ChecksumKind;
use crate::text::unescape_path;

/// The kernel shows a mount's type as `fuse.raid5`.
pub const SUBTYPE: &str = "raid5";
/// The name of a daemon without a mount point, unless it is given another.
pub const HEADLESS: &str = "headless";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub path: PathBuf,
    pub owner: u32,
    /// Major and minor.
    pub device: (u64, u64),
    /// Those of the mount, but for its own `ro`, and those of the filesystem.
    pub options: Vec<String>,
}

pub struct ControlFiles {
    pub directory: PathBuf,
    pub socket: PathBuf,
    /// Locked for as long as the daemon runs.
    pub lock: PathBuf,
    /// Holds the name of a daemon that has no mount point, as no table of the kernel's lists that.
    pub name: PathBuf,
    /// The abstract socket on which other users reach their own files in the trash.
    pub for_users: PathBuf,
}

impl MountEntry {
    /// Each volume once, where it was first mounted: a bind mount has no socket of its own.
    pub fn all() -> io::Result<Vec<MountEntry>> {
        let mut mounts: Vec<MountEntry> = Vec::new();
        for entry in fs::read("/proc/self/mountinfo")?
            .split(|byte| *byte == b'\n')
            .filter_map(MountEntry::parse)
        {
            if mounts.iter().all(|earlier| earlier.device != entry.device) {
                mounts.push(entry);
            }
        }
        Ok(mounts)
    }

    pub fn at(path: &Path) -> io::Result<Option<MountEntry>> {
        Ok(MountEntry::all()?.into_iter().rfind(|entry| entry.path == path))
    }

    /// The daemons of `owner` that are running without a mount point. No file is on their device.
    pub fn headless(owner: u32) -> Vec<MountEntry> {
        let directories = ControlFiles::candidates(Path::new(""), owner).into_iter();
        let files =
            directories.filter_map(|files| fs::read_dir(files.directory).ok()).flatten().flatten();
        let running = |file: PathBuf| {
            file.extension().filter(|extension| *extension == HEADLESS)?;
            fs::File::open(file.with_extension("lock")).ok()?.try_lock_shared().err()?;
            let path = OsString::from_vec(fs::read(file).ok()?).into();
            Some(MountEntry { path, owner, device: (0, 0), options: Vec::new() })
        };
        files.filter_map(|file| running(file.path())).collect()
    }

    pub fn is_headless(&self) -> bool {
        self.device == (0, 0)
    }

    fn parse(line: &[u8]) -> Option<MountEntry> {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let [kind, _source, options] = fields.last_chunk()?;
        if kind.strip_prefix(b"fuse.")? != SUBTYPE.as_bytes() {
            return None;
        }
        let owner = str::from_utf8(options)
            .ok()?
            .split(',')
            .find_map(|option| option.strip_prefix("user_id="))?;
        let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
        let device = (major.parse().ok()?, minor.parse().ok()?);
        let of_mount = str::from_utf8(fields.get(5)?).ok()?.split(',').skip(1);
        let options = of_mount.chain(str::from_utf8(options).ok()?.split(','));
        let (path, options) = (unescape_path(fields.get(4)?), options.map(str::to_owned).collect());
        Some(MountEntry { path, owner: owner.parse().ok()?, device, options })
    }
}

/// A mount point's real path, even if it does not exist yet or its daemon is dead.
pub fn resolve_mount_point(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    fs::canonicalize(&path).or_else(|error| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => Ok(resolve_mount_point(parent)?.join(name)),
        _ => Err(error),
    })
}

impl ControlFiles {
    /// Where a mount of `owner` may have its files. It uses the first.
    pub fn candidates(mount_point: &Path, owner: u32) -> Vec<ControlFiles> {
        let session = PathBuf::from(format!("/run/user/{owner}"));
        let has_session = fs::metadata(&session).is_ok_and(|meta| meta.uid() == owner);
        let directories = match owner {
            0 => vec!["/run/raid5".into()],
            _ => has_session
                .then(|| session.join("raid5"))
                .into_iter()
                .chain([format!("/tmp/raid5-{owner}").into()])
                .collect(),
        };
        // Hashed, as a socket's path may not be as long as a mount point's.
        let name = format!(
            "{:016x}",
            ChecksumKind::Xxh3.digest(mount_point.as_os_str().as_bytes()) as u64
        );
        let files = |directory: PathBuf| ControlFiles {
            socket: directory.join(&name).with_extension("sock"),
            lock: directory.join(&name).with_extension("lock"),
            name: directory.join(&name).with_extension(HEADLESS),
            for_users: format!("\0raid5/{name}").into(),
            directory,
        };
        directories.into_iter().map(files).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_table_line_gives_path_owner_and_device() {
        let line = br"40 25 0:51 / /mnt/a\040b\134c ro,noatime shared:1 - fuse.raid5 raid5 rw,user_id=7,group_id=8";
        let options = ["noatime", "rw", "user_id=7", "group_id=8"].map(str::to_owned).into();
        let expected =
            MountEntry { path: r"/mnt/a b\c".into(), owner: 7, device: (0, 51), options };
        assert_eq!(MountEntry::parse(line), Some(expected));
        assert_eq!(MountEntry::parse(b"40 25 0:51 / /mnt rw - fuse.sshfs a rw,user_id=0"), None);
    }
}
