//! Which of the machine's filesystems a directory lies on, and whether its disk is merely not mounted.
//!
//! A directory on a disk that is not mounted looks just like a new one. Two things tell them apart:
//! `/etc/fstab`, and a note that a server leaves on the system disk of where its data was.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use raid5_core::cli::config::own_directory;
use raid5_core::cli::control::resolve_mount_point;
use raid5_core::protocol::Machine;
use raid5_core::text::unescape_path;
use twox_hash::XxHash3_128;

/// A line of `/proc/self/mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostMount {
    id: u64,
    pub point: PathBuf,
    pub kind: String,
    /// Equal for mounts of this machine that draw on the same free bytes.
    pub pool: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("its disk is not mounted on {point:?}; mount it, or if it is gone for good, {remedy}")]
pub struct AbsentDisk {
    point: PathBuf,
    remedy: String,
}

impl HostMount {
    fn parse(line: &[u8]) -> Option<HostMount> {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let text = |index: usize| str::from_utf8(fields.get(index)?).ok();
        let (major, minor) = text(2)?.split_once(':')?;
        let [kind, source, _options] = fields.last_chunk()?;
        // Each dataset of ZFS has a device of its own. Each subvolume of btrfs has one for `stat`,
        // and not here.
        let pool = match *kind {
            b"zfs" => XxHash3_128::oneshot(source.split(|byte| *byte == b'/').next()?) as u64,
            _ => rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        };
        let (point, kind) = (unescape_path(fields.get(4)?), String::from_utf8_lossy(kind).into());
        Some(HostMount { id: text(0)?.parse().ok()?, point, kind, pool })
    }

    fn all() -> Vec<HostMount> {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        table.split(|byte| *byte == b'\n').filter_map(HostMount::parse).collect()
    }

    /// `None` where there is no `/proc`.
    pub fn of(directory: &File) -> Option<HostMount> {
        let info =
            fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd())).ok()?;
        let id: u64 =
            info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
        HostMount::all().into_iter().find(|mount| mount.id == id)
    }
}

/// This host. Containers made from one image count as one machine, which is the safe way to be wrong.
pub fn machine() -> Machine {
    let read = |path| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
    let (identity, name) = (read("/etc/machine-id"), read("/proc/sys/kernel/hostname"));
    // Before the first boot the file is empty, or has a word.
    Machine::new(if identity.len() == 32 { &identity } else { &name }, &name)
}

fn listed_in(fstab: &[u8]) -> impl Iterator<Item = PathBuf> {
    let lines =
        fstab.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().starts_with(b"#"));
    let point = |line: &[u8]| {
        line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).nth(1).map(unescape_path)
    };
    lines.filter_map(point).filter(|point| point.is_absolute())
}

fn note_for(directory: &Path) -> Option<PathBuf> {
    let state = own_directory("/var/lib/raid5", "XDG_STATE_HOME", ".local/state").ok()?;
    let name =
        XxHash3_128::oneshot(resolve_mount_point(directory).ok()?.as_os_str().as_bytes()) as u64;
    Some(state.join(format!("disks/{name:016x}")))
}

/// Notes that `directory` holds data on `mount`, unless that is always there.
pub fn remember(directory: &Path, mount: &HostMount) -> io::Result<()> {
    let Some(note) = note_for(directory) else { return Ok(()) };
    let text = [mount.point.as_os_str().as_bytes(), b"\n"].concat();
    if note.starts_with(&mount.point) || fs::read(&note).is_ok_and(|old| old == text) {
        return Ok(());
    }
    note.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(&note, text)?;
    File::open(note)?.sync_all()
}

/// For a `directory` that holds no data. `former` is the mount that it was on a moment ago.
pub fn require_disk(directory: &Path, former: Option<&HostMount>) -> Result<(), AbsentDisk> {
    let (mounts, Ok(path)) = (HostMount::all(), resolve_mount_point(directory)) else {
        return Ok(());
    };
    let with = |remedy: String| move |point: PathBuf| AbsentDisk { point, remedy: remedy.clone() };
    let fstab = fs::read("/etc/fstab").unwrap_or_default();
    let listed = listed_in(&fstab).map(|point| resolve_mount_point(&point).unwrap_or(point));
    let noted = note_for(directory).and_then(|note| {
        let point =
            Path::new(std::ffi::OsStr::from_bytes(fs::read(&note).ok()?.strip_suffix(b"\n")?))
                .to_owned();
        Some(with(format!("delete {note:?}"))(point))
    });
    let former =
        former.map(|mount| with("start this program again".to_owned())(mount.point.clone()));
    let mut expected =
        listed.map(with("take it out of /etc/fstab".to_owned())).chain(noted).chain(former);
    let is_absent = |disk: &AbsentDisk| {
        let is_mounted =
            mounts.iter().any(|mount| mount.point == disk.point && mount.kind != "autofs");
        // The root of a chroot need not be a mount point.
        path.starts_with(&disk.point)
            && disk.point.parent().is_some()
            && !is_mounted
            && !mounts.is_empty()
    };
    expected.find(is_absent).map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subvolumes_and_datasets_of_one_pool_are_one_disk() {
        let pool = |line: &str| HostMount::parse(line.as_bytes()).unwrap().pool;
        let [first, second, other] = [
            "0:51 / /a rw - zfs tank/a rw",
            "0:52 / /b rw - zfs tank/b/c rw",
            "0:53 / /c rw - zfs pond rw",
        ]
        .map(|line| pool(&format!("40 25 {line}")));
        assert!(first == second && first != other);
        assert_eq!(
            pool("41 25 0:60 /one /a rw - btrfs /dev/sdb rw"),
            pool("42 25 0:60 /two /b rw shared:1 - btrfs /dev/sdb rw")
        );
    }

    #[test]
    fn fstab_gives_its_mount_points() {
        let fstab =
            b"# /dev/a /old ext4\n UUID=1\t/disk\\0401  ext4 nofail 0 2\n\n/swap none swap sw\n";
        assert_eq!(Vec::from_iter(listed_in(fstab)), [Path::new("/disk 1")]);
    }
}
