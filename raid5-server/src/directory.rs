//! A server's data directory on a real filesystem.
//!
//! Every file is reached through the descriptor of the directory that was locked, and never by its path.
//! So a disk that is mounted or unmounted there later gets none of this server's writes.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use raid5_core::protocol::{DiskSpace, Machine};
use rustix::fs::{
    AtFlags, Dir, IFlags, Mode, OFlags, StatVfsMountFlags, fstatvfs, ioctl_getflags,
    ioctl_setflags, openat, statat, unlinkat,
};
use rustix::io::Errno;
use twox_hash::XxHash3_128;

use crate::disk::{Disk, DiskFile};
use crate::file::ReadOnlyFile;
use crate::format::ring::IDENTITY;
use crate::host::{self, AbsentDisk, HostMount};

/// The least that a server may be told to hold.
pub const MIN_SIZE: u64 = 64 << 20;

pub struct Directory {
    path: PathBuf,
    size: Option<u64>,
    /// Nothing is created, locked or written.
    is_read_only: bool,
    locked: Mutex<Option<Arc<Locked>>>,
    /// Tells this machine's device numbers from another's.
    boot: Vec<u8>,
    machine: Machine,
    fast: Option<PathBuf>,
    /// Each is kept, with its lock, for when the store is loaded again.
    others: Mutex<BTreeMap<PathBuf, Arc<Directory>>>,
}

/// The directory itself, open and locked.
struct Locked {
    file: File,
    mount: Option<HostMount>,
}

impl Directory {
    /// `size` limits the bytes used; without it the disk is the limit.
    pub fn new(path: &Path, size: Option<u64>) -> Directory {
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Directory {
            path: path.to_owned(),
            size,
            is_read_only: false,
            locked: Mutex::new(None),
            boot,
            machine: host::machine(),
            fast: None,
            others: Mutex::default(),
        }
    }

    /// Has the journal kept under the absolute path `fast`.
    pub fn with_fast(self, fast: Option<PathBuf>) -> Directory {
        Directory { fast, ..self }
    }

    /// In place of the host's own identity.
    pub fn on_machine(self, machine: Option<Machine>) -> Directory {
        Directory { machine: machine.unwrap_or(self.machine), ..self }
    }

    /// For a salvage.
    pub fn read_only(path: &Path) -> Directory {
        Directory { is_read_only: true, ..Directory::new(path, None) }
    }

    /// Fails if the directory holds no data only because its disk is not mounted. Creates nothing.
    pub fn require_disk(&self) -> Result<(), AbsentDisk> {
        // Looking there also starts an automount.
        if self.path.join(IDENTITY.name).exists() {
            return Ok(());
        }
        let former = self.locked().ok();
        host::require_disk(&self.path, former.as_ref().and_then(|it| it.mount.as_ref()))
    }

    fn locked(&self) -> io::Result<Arc<Locked>> {
        self.locked.lock().clone().ok_or_else(|| io::Error::other("the directory is not open"))
    }

    fn leads_to(&self, locked: &Locked) -> bool {
        let inode = |meta: fs::Metadata| (meta.dev(), meta.ino());
        fs::metadata(&self.path)
            .map(inode)
            .is_ok_and(|there| locked.file.metadata().map(inode).is_ok_and(|own| own == there))
    }

    /// Creates the directory and its parents, so that they outlast a power cut.
    fn create(path: &Path) -> io::Result<()> {
        if path.as_os_str().is_empty() || path.exists() {
            return Ok(());
        }
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let parent = parent.unwrap_or(Path::new("."));
        Self::create(parent)?;
        DirBuilder::new().recursive(true).create(path)?;
        File::open(parent)?.sync_all()
    }
}

/// Has btrfs overwrite the files that are made from now on in place. Otherwise each overwrite takes
/// new space, and an old extent stays whole for as long as any of it is in use.
fn stop_copy_on_write(directory: &File) -> io::Result<()> {
    let flags = ioctl_getflags(directory)?;
    Ok(if flags.contains(IFlags::NOCOW) {
        Ok(())
    } else {
        ioctl_setflags(directory, flags | IFlags::NOCOW)
    }?)
}

impl Disk for Directory {
    fn claim(&self) -> io::Result<()> {
        if self.locked().is_ok_and(|locked| self.leads_to(&locked)) {
            return Ok(());
        }
        self.require_disk().map_err(|absent| io::Error::new(ErrorKind::NotConnected, absent))?;
        if !self.is_read_only {
            Self::create(&self.path)?;
        }
        let file = File::from(rustix::fs::open(
            &self.path,
            OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?);
        let locking = if self.is_read_only { Ok(()) } else { file.try_lock() };
        locking.map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::ResourceBusy.into(),
            TryLockError::Error(error) => error,
        })?;
        *self.locked.lock() = Some(Arc::new(Locked { mount: HostMount::of(&file), file }));
        Ok(())
    }

    fn adopt(&self) {
        let Ok(locked) = self.locked() else { return };
        let Some(mount) = locked.mount.as_ref().filter(|_| !self.is_read_only) else { return };
        if mount.kind == "btrfs"
            && let Err(error) = stop_copy_on_write(&locked.file)
        {
            log::warn!(
                "cannot turn copy-on-write off for {:?}, so overwrites will take space: {error}",
                self.path
            );
        }
        // A service may have nowhere to write, and then has systemd to wait for its disk.
        if let Err(error) = host::remember(&self.path, mount) {
            log::debug!("cannot note where {:?} lies: {error}", self.path);
        }
    }

    fn is_read_only(&self) -> bool {
        let disk = self.locked().and_then(|locked| Ok(fstatvfs(&locked.file)?));
        self.is_read_only || disk.is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::RDONLY))
    }

    fn trouble(&self) -> Option<String> {
        let moved = !self.leads_to(&*self.locked().ok()?);
        moved.then(|| {
            "its path no longer leads to the directory that it uses, as a disk was mounted or unmounted there; \
             mount its disk there again before it restarts".to_owned()
        })
    }

    fn names(&self) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        let names = Dir::read_from(&self.locked()?.file)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        Ok(Box::new(names.filter(|name| !matches!(name.as_deref(), Ok("." | "..")))))
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        Ok(statat(&self.locked()?.file, name, AtFlags::empty())?.st_size as u64)
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        let directory = self.locked()?;
        let open = |flags| {
            openat(&directory.file, name, flags | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)
                .map(File::from)
        };
        let flags = OFlags::RDWR | if create { OFlags::CREATE } else { OFlags::empty() };
        match if self.is_read_only { Err(Errno::ROFS) } else { open(flags) } {
            Err(Errno::ROFS | Errno::ACCESS | Errno::PERM) if !create => {
                Ok(Arc::new(ReadOnlyFile(open(OFlags::RDONLY)?)))
            }
            file => Ok(Arc::new(file?)),
        }
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(unlinkat(&self.locked()?.file, name, AtFlags::empty())?)
    }

    fn sync_names(&self) -> io::Result<()> {
        self.locked()?.file.sync_all()
    }

    fn disk_space(&self) -> io::Result<DiskSpace> {
        let locked = self.locked()?;
        let disk = fstatvfs(&locked.file)?;
        let (total, free) = (disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize);
        // Left for the disk's other users, and for deleting files once the rest is gone.
        let margin = (total / 50).clamp(4 << 20, 4 << 30);
        let pool = match &locked.mount {
            Some(mount) => mount.pool,
            None => locked.file.metadata()?.dev(),
        };
        Ok(DiskSpace {
            size: self.size.unwrap_or(total.saturating_sub(margin)),
            disk_free: free.saturating_sub(margin),
            disk: XxHash3_128::oneshot_with_seed(pool, &self.boot) as u64,
        })
    }

    fn machine(&self) -> Option<Machine> {
        Some(self.machine.clone())
    }

    fn fast_path(&self) -> Option<&Path> {
        self.fast.as_deref()
    }

    fn elsewhere(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let new = || {
            Arc::new(Directory { is_read_only: self.is_read_only, ..Directory::new(path, None) })
        };
        Ok(self.others.lock().entry(path.to_owned()).or_insert_with(new).clone())
    }

    fn claim_if_present(&self) -> io::Result<bool> {
        if self.path.try_exists()? { self.claim().map(|()| true) } else { Ok(false) }
    }

    fn is_volatile(&self) -> bool {
        let nearest = self.path.ancestors().find_map(|path| File::open(path).ok());
        let mount = nearest.and_then(|directory| HostMount::of(&directory));
        mount.is_some_and(|mount| ["tmpfs", "ramfs", "devtmpfs"].contains(&mount.kind.as_str()))
    }

    fn abandon(&self) {
        let _ = fs::remove_dir(&self.path);
    }
}
