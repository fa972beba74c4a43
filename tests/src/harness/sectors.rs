//! A disk with sectors that cannot be read until they are written whole, as a worn one has.
//!
//! A FUSE filesystem of one file covers the image, and so lies under the loop device. The kernel's
//! own ext4 and page cache meet the errors, and pass them on as they would for hardware.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyOpen, ReplyWrite, Request, Session, WriteFlags,
};
use parking_lot::Mutex;

use super::{BLOCK, Disk, MIB, run, sh};

const SECTOR: u64 = 512;

pub struct WornDisk {
    pub disk: Disk,
    bad: Arc<Mutex<BTreeSet<u64>>>,
}

impl WornDisk {
    /// Makes an ext4 with no bad sector yet, and mounts it.
    pub fn new(name: &str, mebibytes: u64) -> WornDisk {
        let path = format!("{name}.img");
        sh(&format!(
            "mkdir {name}; truncate -s {mebibytes}M {path}; mkfs.ext4 -q -b {BLOCK} {path}"
        ));
        let file = File::options().read(true).write(true).open(&path).unwrap();
        let worn = WornDisk { disk: Disk { name: name.to_owned() }, bad: Arc::default() };
        let image = Image { file, size: mebibytes * MIB, bad: worn.bad.clone() };
        let session = Session::new(image, path, &Config::default()).unwrap();
        thread::spawn(|| session.run());
        worn.disk.mount();
        worn
    }

    /// Spoils the sector that holds a byte of a file, and demands that a read of it then fail.
    /// Nothing may write to the file meanwhile.
    #[track_caller]
    pub fn spoil(&self, path: &str, offset: u64) {
        let index = offset / SECTOR;
        self.bad.lock().insert(sector_of(path, index));
        let forget = format!("dd if={path} iflag=nocache count=0");
        run(&forget).succeeded();
        let read = run(&format!("dd if={path} of=/dev/null bs={SECTOR} skip={index} count=1"));
        assert!(read.stderr.contains("Input/output error"), "{read:?}");
        run(&forget).succeeded();
    }

    /// How many spoiled sectors have not been written since.
    pub fn bad_sectors(&self) -> usize {
        self.bad.lock().len()
    }
}

/// Where on its disk a file has the sector with this index.
#[track_caller]
fn sector_of(path: &str, index: u64) -> u64 {
    let table = sh(&format!("filefrag -e -s -b{SECTOR} {path}"));
    let sector = table.lines().find_map(|line| {
        let numbers = line.split([':', '.']).filter(|field| !field.is_empty());
        let numbers = Vec::from_iter(numbers.map_while(|field| field.trim().parse::<u64>().ok()));
        let [_extent, first, last, start, ..] = numbers[..] else { return None };
        (first..=last).contains(&index).then(|| start + index - first)
    });
    sector.unwrap_or_else(|| panic!("sector {index} is in a hole:\n{table}"))
}

struct Image {
    file: File,
    size: u64,
    bad: Arc<Mutex<BTreeSet<u64>>>,
}

impl Filesystem for Image {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.size,
            blocks: self.size / SECTOR,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: BLOCK as u32,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    /// A cache here would hide a sector that has gone bad.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        let touched = offset / SECTOR..(offset + u64::from(size)).div_ceil(SECTOR);
        let is_bad = self.bad.lock().range(touched).next().is_some();
        match self.file.read_at(&mut bytes, offset) {
            Ok(count) if !is_bad => reply.data(&bytes[..count]),
            _ => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if self.file.write_all_at(bytes, offset).is_err() {
            return reply.error(Errno::EIO);
        }
        let covered = offset.div_ceil(SECTOR)..(offset + bytes.len() as u64) / SECTOR;
        self.bad.lock().retain(|sector| !covered.contains(sector));
        reply.written(bytes.len() as u32);
    }
}
