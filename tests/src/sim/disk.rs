//! A disk in memory that loses power, fails, and lies.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use raid5_core::protocol::{DiskSpace, Machine};
use raid5_server::{Disk, DiskFile};
use tokio::sync::Notify;

const PAGE: usize = 4096;
const SECTOR: u64 = 512;

/// The supply that all machines share. It can be set to fail in the middle of any disk's work.
#[derive(Default)]
pub struct Power {
    /// Writes and flushes left, if a cut is due.
    fuse: Mutex<Option<u32>>,
    failed: Notify,
}

/// What a disk does wrong without saying so. Only slabs and the journal are struck.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    Lose,
    Misdirect,
    /// Applies the write, and once more when told to.
    Repeat,
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Platter>>);

/// A copy of a disk's durable files.
#[derive(Clone)]
pub struct Backup(BTreeMap<String, Pages>);

struct Platter {
    files: BTreeMap<String, File>,
    /// Deleted files that a power cut may bring back.
    unlinked: Vec<(String, File)>,
    disk_space: DiskSpace,
    host: Option<u8>,
    power: Arc<Power>,
    random: Rng,
    failing: bool,
    is_full: bool,
    /// And for how many more writes.
    lie: Option<(Lie, u32)>,
    late: Vec<(String, u64, Vec<u8>)>,
}

/// Those that are not all zeros, and the length of the file.
#[derive(Clone, Default)]
struct Pages(BTreeMap<u64, Arc<[u8; PAGE]>>, u64);

#[derive(Default)]
struct File {
    pages: Pages,
    /// Each write since the last flush, with the bytes that it replaced.
    unflushed: Vec<(u64, Vec<u8>, Vec<u8>)>,
    named: bool,
    /// Pages that cannot be read until they are written whole.
    unreadable: BTreeSet<u64>,
}

struct Handle(SimDisk, String);

impl Power {
    pub fn fail_after(&self, operations: u32) {
        *self.fuse.lock() = Some(operations);
        self.failed.notify_waiters();
    }

    pub fn restore(&self) {
        *self.fuse.lock() = None;
    }

    pub fn is_off(&self) -> bool {
        *self.fuse.lock() == Some(0)
    }

    pub async fn failure(&self) {
        while !self.is_off() {
            self.failed.notified().await;
        }
    }

    fn draw(&self) -> io::Result<()> {
        self.fuse.lock().iter_mut().for_each(|left| *left = left.saturating_sub(1));
        if !self.is_off() {
            return Ok(());
        }
        self.failed.notify_waiters();
        Err(io::Error::other("the power is off"))
    }
}

/// Cuts `length` bytes at `offset` at multiples of `unit`.
fn pieces(
    offset: u64,
    length: usize,
    unit: u64,
) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let end = offset + length as u64;
    (offset / unit..end.div_ceil(unit)).map(move |index| {
        let start = offset.max(index * unit);
        (start, (start - offset) as usize..(end.min((index + 1) * unit) - offset) as usize)
    })
}

impl Pages {
    fn read(&self, buffer: &mut [u8], offset: u64) {
        for (at, part) in pieces(offset, buffer.len(), PAGE as u64) {
            match self.0.get(&(at / PAGE as u64)) {
                Some(page) => {
                    buffer[part.clone()].copy_from_slice(&page[at as usize % PAGE..][..part.len()])
                }
                None => buffer[part].fill(0),
            }
        }
    }

    fn write(&mut self, bytes: &[u8], offset: u64) {
        self.1 = self.1.max(offset + bytes.len() as u64);
        for (at, part) in pieces(offset, bytes.len(), PAGE as u64) {
            // Pages of zeros are not kept, so that a huge volume of them fits in memory.
            if bytes[part.clone()] == [0; PAGE] {
                self.0.remove(&(at / PAGE as u64));
                continue;
            }
            let page = self.0.entry(at / PAGE as u64).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[at as usize % PAGE..][..part.len()].copy_from_slice(&bytes[part]);
        }
    }
}

impl File {
    /// Each unflushed write is dropped, kept or torn, and they land in any order.
    fn lose_cache(&mut self, random: &mut Rng) {
        let mut writes = std::mem::take(&mut self.unflushed);
        writes.iter().rev().for_each(|(offset, old, _)| self.pages.write(old, *offset));
        random.shuffle(&mut writes);
        for (offset, _, new) in writes {
            let fate = random.u8(..3);
            for (at, part) in pieces(offset, new.len(), SECTOR) {
                if fate == 0 || (fate == 1 && random.bool()) {
                    self.pages.write(&new[part], at);
                }
            }
        }
    }
}

impl SimDisk {
    /// Puts it into this machine. A mount learns of that when it next connects.
    pub fn carry_to(&self, host: u8) {
        self.0.lock().host = Some(host);
    }

    pub fn host(&self) -> Option<u8> {
        self.0.lock().host
    }

    pub fn new(size: u64, power: Arc<Power>, random: Rng) -> SimDisk {
        let disk_space = DiskSpace { size, disk_free: 1 << 40, disk: 0 };
        let platter = Platter {
            files: BTreeMap::new(),
            unlinked: Vec::new(),
            disk_space,
            power,
            random,
            failing: false,
            is_full: false,
            host: None,
            lie: None,
            late: Vec::new(),
        };
        SimDisk(Arc::new(Mutex::new(platter)))
    }

    pub fn lose_power(&self) {
        let Platter { files, unlinked, random, .. } = &mut *self.0.lock();
        files.extend(unlinked.drain(..).filter(|_| random.bool()));
        files.retain(|_, file| file.named || random.bool());
        for file in files.values_mut() {
            file.lose_cache(random);
            file.named = true;
        }
    }

    pub fn resize(&self, size: u64) {
        self.0.lock().disk_space.size = size;
    }

    pub fn backup(&self) -> Backup {
        Backup(
            self.0
                .lock()
                .files
                .iter()
                .map(|(name, file)| (name.clone(), file.pages.clone()))
                .collect(),
        )
    }

    /// Replaces everything, with a backup or with nothing.
    pub fn restore(&self, backup: Option<Backup>) {
        let files = backup.into_iter().flat_map(|backup| backup.0);
        let mut platter = self.0.lock();
        platter.files = files
            .map(|(name, pages)| (name, File { pages, named: true, ..File::default() }))
            .collect();
        platter.late.clear();
        platter.unlinked.clear();
    }

    /// Undoes every write of a root since `backup`, and no other.
    pub fn lose_roots(&self, mut backup: Backup) {
        let (name, pages) = backup.0.remove_entry("raid5.roots").expect("a member has roots");
        self.0.lock().files.insert(name, File { pages, named: true, ..File::default() });
    }

    /// Every write is refused from now on.
    pub fn fill_up(&self) {
        self.0.lock().is_full = true;
    }

    /// While it is failing, each write and flush may report an error.
    pub fn set_failing(&self, failing: bool) {
        self.0.lock().failing = failing;
    }

    pub fn lie(&self, lie: Option<(Lie, u32)>) {
        self.0.lock().lie = lie;
    }

    pub fn apply_late_writes(&self) {
        let Platter { files, late, .. } = &mut *self.0.lock();
        for (name, offset, bytes) in late.drain(..) {
            files.get_mut(&name).into_iter().for_each(|file| file.pages.write(&bytes, offset));
        }
    }

    /// Makes one of every `one_in` pages of any file unreadable, or fills a sector of it with noise.
    /// Of the identity and the promise, which are kept twice, only the first copy is struck.
    pub fn spoil_sectors(&self, one_in: u32, is_unreadable: bool) {
        let Platter { files, random, .. } = &mut *self.0.lock();
        for (name, File { pages, unreadable, .. }) in files {
            let is_spared = |page: u64| page > 0 && !holds_data(name) && name != "raid5.roots";
            for (page, bytes) in pages.0.iter_mut().filter(|(page, _)| !is_spared(**page)) {
                match random.u32(..one_in) {
                    0 if is_unreadable => _ = unreadable.insert(*page),
                    0 => {
                        let start = random.usize(..PAGE / SECTOR as usize) * SECTOR as usize;
                        random.fill(&mut Arc::make_mut(bytes)[start..][..SECTOR as usize]);
                    }
                    _ => {}
                }
            }
        }
    }

    /// Deletes some slabs and cuts others short, and may delete the journal. Its server is stopped.
    pub fn lose_files(&self) {
        let Platter { files, random, .. } = &mut *self.0.lock();
        files.retain(|name, _| !holds_data(name) || random.bool());
        for (_, file) in files.iter_mut().filter(|(name, _)| name.contains("slab")) {
            let pages = random.u64(..=file.pages.1 / PAGE as u64);
            file.pages.0.retain(|page, _| *page < pages);
            file.unreadable.retain(|page| *page < pages);
            (file.pages.1, file.unflushed) = (pages * PAGE as u64, Vec::new());
        }
    }

    /// Flips a bit in one of every `one_in` pages of the slabs and the journal.
    pub fn rot(&self, one_in: u32) {
        let Platter { files, random, .. } = &mut *self.0.lock();
        let struck = files.iter_mut().filter(|(name, _)| holds_data(name));
        for page in struck.flat_map(|(_, file)| file.pages.0.values_mut()) {
            if random.u32(..one_in) == 0 {
                Arc::make_mut(page)[random.usize(..PAGE)] ^= 1 << random.u8(..8);
            }
        }
    }
}

fn holds_data(name: &str) -> bool {
    name.contains("slab") || name.contains("journal")
}

impl Disk for SimDisk {
    fn claim(&self) -> io::Result<()> {
        Ok(())
    }

    fn names(&self) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        Ok(Box::new(self.0.lock().files.keys().cloned().map(Ok).collect::<Vec<_>>().into_iter()))
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        Ok(self.0.lock().files.get(name).ok_or(ErrorKind::NotFound)?.pages.1)
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        let mut platter = self.0.lock();
        if !create && !platter.files.contains_key(name) {
            return Err(ErrorKind::NotFound.into());
        }
        platter.files.entry(name.to_owned()).or_default();
        Ok(Arc::new(Handle(self.clone(), name.to_owned())))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut platter = self.0.lock();
        platter.power.draw()?;
        let file = platter.files.remove(name).ok_or(ErrorKind::NotFound)?;
        platter.unlinked.push((name.to_owned(), file));
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut platter = self.0.lock();
        platter.power.draw()?;
        platter.files.values_mut().for_each(|file| file.named = true);
        platter.unlinked.clear();
        Ok(())
    }

    fn disk_space(&self) -> io::Result<DiskSpace> {
        Ok(self.0.lock().disk_space)
    }

    fn machine(&self) -> Option<Machine> {
        format!("nas{}", self.host()?).parse().ok()
    }
}

impl DiskFile for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let file = &self.0.0.lock().files[&self.1];
        if pieces(offset, buffer.len(), PAGE as u64)
            .any(|(at, _)| file.unreadable.contains(&(at / PAGE as u64)))
        {
            return Err(io::Error::other("a sector cannot be read"));
        }
        file.pages.read(buffer, offset);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], mut offset: u64) -> io::Result<()> {
        let Platter { files, power, random, failing, is_full, lie, late, .. } =
            &mut *self.0.0.lock();
        power.draw()?;
        if *is_full {
            return Err(ErrorKind::StorageFull.into());
        }
        if *failing && random.u8(..4) == 0 {
            return Err(if random.bool() {
                ErrorKind::StorageFull.into()
            } else {
                io::Error::other("the write failed")
            });
        }
        if let Some((lie, left @ 1..)) = lie.as_mut().filter(|_| holds_data(&self.1)) {
            *left -= 1;
            match lie {
                Lie::Lose => return Ok(()),
                // By one row, so that a tag and its block stay a valid pair.
                Lie::Misdirect => {
                    offset += if bytes.len().is_multiple_of(PAGE) { PAGE as u64 } else { 48 }
                }
                Lie::Repeat => late.push((self.1.clone(), offset, bytes.to_vec())),
            }
        }
        let (file, mut old) = (files.get_mut(&self.1).expect("it is open"), vec![0; bytes.len()]);
        for (at, part) in pieces(offset, bytes.len(), PAGE as u64) {
            // The kernel reads a page before it changes a part of it.
            if part.len() < PAGE && file.unreadable.contains(&(at / PAGE as u64)) {
                return Err(io::Error::other("a sector cannot be read"));
            }
            file.unreadable.remove(&(at / PAGE as u64));
        }
        file.pages.read(&mut old, offset);
        file.pages.write(bytes, offset);
        file.unflushed.push((offset, old, bytes.to_vec()));
        Ok(())
    }

    fn write_back(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let Platter { files, power, random, failing, .. } = &mut *self.0.0.lock();
        power.draw()?;
        let file = files.get_mut(&self.1).expect("it is open");
        if *failing && random.u8(..4) == 0 {
            file.lose_cache(random);
            return Err(io::Error::other("the flush failed"));
        }
        file.unflushed.clear();
        Ok(())
    }

    fn is_linked(&self) -> bool {
        true
    }
}
