//! What is kept about each file, of whatever kind.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::chunk::BLOCK;
use super::dirent::FIRST_COOKIE;
use super::error::{FsError, Result, decode};
use super::extras::{Extras, InodeFlags, PERMISSION_BITS};
use crate::block::BLOCK_SIZE;

pub const SET_GROUP: u16 = 0o2000;
const NANOS: u32 = 1_000_000_000;

/// Never reused within a volume, as callers see it: a rollback raises the base that is added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// Since 1970. `nanos` counts forwards, also before then.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub secs: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// For a directory, the number of its entries.
    pub size: u64,
    /// Blocks that are written or reserved.
    pub blocks: u64,
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// The content is in the tree itself, and there are no chunks.
    pub inline: bool,
    /// Chunks past the end are still to be removed, which must happen before the file grows.
    pub trimming: bool,
    /// Of all its extended attributes: the bytes that list their names, and those of their values.
    pub xattr_names: u32,
    pub xattr_values: u32,
    /// No snapshot with a serial number up to this has it.
    pub era: u64,
    /// How many of its names are in the trash.
    pub trashed: u32,
    /// These four serve directories only.
    pub generation: u32,
    pub parent: InodeId,
    pub next_cookie: u64,
    pub next_child: u64,
    #[serde(skip)]
    pub extras: Extras,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attr {
    pub inode: InodeId,
    /// Rises when a directory is undeleted, as a kernel never revives one that it saw removed.
    pub generation: u32,
    pub kind: Kind,
    /// The permissions, and above them the flags.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// Bytes of the volume that its content takes.
    pub allocated: u64,
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
}

impl Attr {
    /// The bits of the mode that let a program run with its owner's or its group's rights.
    pub fn privileges(&self) -> u16 {
        let setgid = if self.mode & 0o010 != 0 { SET_GROUP } else { 0 };
        if self.kind == Kind::Directory { 0 } else { self.mode & (0o4000 | setgid) }
    }
}

impl InodeId {
    pub const ROOT: InodeId = InodeId(1);
    /// The directory that lists the snapshots.
    pub const SNAPSHOTS: InodeId = InodeId(2);
}

impl fmt::Display for InodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Time {
    pub fn now() -> Time {
        SystemTime::now().into()
    }

    pub fn after(self, time: Duration) -> Time {
        SystemTime::from(self).checked_add(time).map_or(self, Time::from)
    }
}

/// To the second, by UTC, as in RFC 3339. A time that this cannot show is the nearest that it can.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const END_OF_9999: i64 = 253_402_300_799;
        let time = Time { secs: self.secs.clamp(0, END_OF_9999), nanos: 0 };
        humantime::format_rfc3339_seconds(time.into()).fmt(f)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            secs: nanos.div_euclid(NANOS.into()) as i64,
            nanos: nanos.rem_euclid(NANOS.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(Time { secs, nanos }: Time) -> SystemTime {
        let whole = Duration::from_secs(secs.unsigned_abs());
        let whole =
            if secs < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

impl Inode {
    pub fn new(kind: Kind, mode: u16, (uid, gid): (u32, u32), now: Time) -> Inode {
        Inode {
            kind,
            mode: mode & 0o7777,
            uid,
            gid,
            links: if kind == Kind::Directory { 2 } else { 1 },
            size: 0,
            blocks: 0,
            device: 0,
            accessed: now,
            modified: now,
            changed: now,
            inline: matches!(kind, Kind::File | Kind::Symlink),
            trimming: false,
            xattr_names: 0,
            xattr_values: 0,
            era: 0,
            trashed: 0,
            generation: 0,
            parent: InodeId(0),
            next_cookie: FIRST_COOKIE,
            next_child: 0,
            extras: Extras::default(),
        }
    }

    /// Refuses a record whose numbers are not safe to compute with.
    pub fn decode(bytes: &[u8]) -> Result<Inode> {
        let (mut inode, tail): (Inode, _) = postcard::take_from_bytes(bytes)?;
        if !tail.is_empty() {
            let (extras, rest) = postcard::take_from_bytes(tail)?;
            inode.extras =
                Extras { project: (!rest.is_empty()).then(|| decode(rest)).transpose()?, ..extras };
        }
        let sound = inode.size <= MAX_FILE_SIZE
            && inode.extras.flags.0 <= InodeFlags::ALL.0
            && inode.blocks <= MAX_FILE_BLOCKS
            && inode.xattr_names.checked_add(inode.xattr_values).is_some();
        sound.then_some(inode).ok_or(FsError::Damaged)
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether it has no name, not even in the trash.
    pub fn is_nameless(&self) -> bool {
        self.links == 0 && self.trashed == 0
    }

    pub fn require_file(&self) -> Result<()> {
        match self.kind {
            Kind::File => Ok(()),
            Kind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    /// Records a change of content.
    pub fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }

    pub fn attr(&self, inode: InodeId) -> Attr {
        let Inode {
            kind, mode, uid, gid, links, size, device, accessed, modified, changed, ..
        } = *self;
        let allocated =
            if self.inline { size } else { self.blocks.saturating_mul(BLOCK_SIZE as u64) };
        Attr {
            inode,
            generation: self.generation,
            kind,
            mode: mode & 0o7777 | u16::from(self.extras.flags.0) << PERMISSION_BITS,
            uid,
            gid,
            links,
            size,
            allocated,
            device,
            accessed,
            modified,
            changed,
        }
    }
}

pub const MAX_FILE_SIZE: u64 = 1 << 60;

/// Also more than any volume holds.
pub const MAX_FILE_BLOCKS: u64 = MAX_FILE_SIZE / BLOCK;
