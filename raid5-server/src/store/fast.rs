//! Keeps the journal on a fast disk, and moves it there and back.
//!
//! Invariants:
//! - The identity says where the journal is. A move copies it, then changes the identity, and only then
//!   deletes the old one.
//! - A journal that is missing, or is an old copy, is done without only on the operator's word. The
//!   server then tells each takeover that it may lack records.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use raid5_core::block::{BLOCK_SIZE, Stamp};
use raid5_core::cli::config::random_seed;
use raid5_core::protocol::MAX_JOURNAL_BLOCKS;

use super::error::StoreError;
use super::identity::IdentityRing;
use super::ring::Ring;
use crate::disk::Disk;
use crate::format::identity::{Traits, fast_name};
use crate::format::journal::JOURNAL;
use crate::format::ring::{FAST_PATH, LAST_ROOT};

/// The directory on a fast disk that has this server's journal.
pub struct FastDisk {
    pub disk: Arc<dyn Disk>,
    /// Of the directory that the operator has named, which several servers may share.
    path: PathBuf,
    last_root: Mutex<Ring<Stamp>>,
}

impl FastDisk {
    /// The directory with this number under `path`, unless it is older than the server's root `held`.
    fn open(data: &dyn Disk, path: &Path, number: u128, held: Stamp) -> io::Result<FastDisk> {
        let disk = data.elsewhere(&path.join(fast_name(number)))?;
        if !disk.claim_if_present()? || !has_file(&*disk, JOURNAL)? {
            return Err(io::Error::other("it is not there"));
        }
        let last_root = Ring::<Stamp>::load(&*disk, LAST_ROOT)?;
        if last_root.newest().is_none_or(|stamp| *stamp < held) {
            return Err(io::Error::other("what is there is an old copy"));
        }
        Ok(FastDisk { disk, path: path.to_owned(), last_root: Mutex::new(last_root) })
    }

    /// Comes before the server stores that root.
    pub fn note_root(&self, stamp: Stamp) -> io::Result<()> {
        let mut last_root = self.last_root.lock();
        last_root.store(&*self.disk, stamp).map_err(|error| self.blame(error))?;
        if last_root.was_deleted() { Err(self.blame(ErrorKind::NotFound.into())) } else { Ok(()) }
    }

    pub fn was_deleted(&self) -> bool {
        self.last_root.lock().was_deleted()
    }

    /// Keeps the operator from suspecting the wrong disk.
    pub fn blame(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("in {:?}, which has its journal: {error}", self.path))
    }
}

/// Fails unless the directory that the operator has named could take a journal.
pub fn require_fit(data: &dyn Disk) -> Result<(), StoreError> {
    match data.fast_path() {
        Some(path) if data.elsewhere(path)?.is_volatile() => {
            Err(StoreError::VolatileFast(path.to_owned()))
        }
        _ => Ok(()),
    }
}

/// Finds the journal of a server whose newest root is `held`, and brings it to where the operator wants it.
pub fn settle(
    data: &dyn Disk,
    identity: &mut IdentityRing,
    held: Stamp,
) -> Result<Option<FastDisk>, StoreError> {
    let found = match identity.traits().fast {
        Some(number) => find(data, number, held)?,
        None => None,
    };
    if data.is_read_only() {
        return Ok(found);
    }
    match found {
        Some(fast) if Some(&*fast.path) == data.fast_path() => {
            note_path(data, &fast.path)?;
            complete_move(data, identity, identity.traits())?;
            return Ok(Some(fast));
        }
        Some(fast) => move_back(data, identity, fast)?,
        None if identity.traits().fast.is_some() => {
            log::warn!("going on without the journal that was on the fast disk");
            let traits = Traits { fast: None, has_lost_records: true, ..identity.traits() };
            identity.set_traits(data, traits)?;
        }
        None => {}
    }
    let Some(path) = data.fast_path() else {
        remove(data, FAST_PATH.name)?;
        return Ok(None);
    };
    let moved = move_out(data, identity, path, held);
    moved.map(Some).map_err(|error| StoreError::UnusableFast(path.to_owned(), error))
}

/// `None` if the operator has given it up, or the server is only salvaged.
fn find(data: &dyn Disk, number: u128, held: Stamp) -> Result<Option<FastDisk>, StoreError> {
    let noted = Ring::<Vec<u8>>::load(data, FAST_PATH).ok().and_then(|it| it.newest().cloned());
    let noted = noted.map(|bytes| PathBuf::from(OsString::from_vec(bytes)));
    let (mut path, mut fault) = (PathBuf::new(), "the record of that is damaged".to_owned());
    for candidate in data.fast_path().into_iter().chain(noted.as_deref()) {
        match FastDisk::open(data, candidate, number, held) {
            Ok(fast) => return Ok(Some(fast)),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(StoreError::Locked);
            }
            Err(error) => (path, fault) = (candidate.to_owned(), error.to_string()),
        }
    }
    if has_file(data, FAST_PATH.name)? && !data.is_read_only() {
        return Err(StoreError::MissingJournal { path, fault });
    }
    Ok(None)
}

fn move_out(
    data: &dyn Disk,
    identity: &mut IdentityRing,
    path: &Path,
    held: Stamp,
) -> io::Result<FastDisk> {
    // This fails sooner than the change that follows, and leaves nothing behind.
    identity.set_traits(data, identity.traits())?;
    let number = random_seed()?;
    let disk = data.elsewhere(&path.join(fast_name(number)))?;
    disk.claim()?;
    let prepare = || {
        note_path(data, path)?;
        let (is_whole, mut last_root) =
            (copy_journal(data, &*disk)?, Ring::load(&*disk, LAST_ROOT)?);
        (0..LAST_ROOT.slots).try_for_each(|_| last_root.store(&*disk, held))?;
        io::Result::Ok((is_whole, last_root))
    };
    // A service tries again every few seconds, and must not fill the disk.
    let (is_whole, last_root) = prepare().inspect_err(|_| clear_away(&*disk))?;
    let mut traits = Traits { fast: Some(number), ..identity.traits() };
    traits.has_lost_records |= !is_whole;
    complete_move(data, identity, traits)?;
    log::info!("the journal is now in {path:?}");
    Ok(FastDisk { disk, path: path.to_owned(), last_root: Mutex::new(last_root) })
}

/// It is repeated at each start, as a crash may have cut it short.
fn complete_move(data: &dyn Disk, identity: &mut IdentityRing, traits: Traits) -> io::Result<()> {
    identity.set_traits(data, traits)?;
    remove(data, JOURNAL)
}

fn note_path(data: &dyn Disk, path: &Path) -> io::Result<()> {
    let mut noted = Ring::load(data, FAST_PATH)
        .or_else(|_| remove(data, FAST_PATH.name).and_then(|()| Ring::load(data, FAST_PATH)))?;
    let bytes = path.as_os_str().as_bytes();
    (0..FAST_PATH.slots).try_for_each(|_| noted.store(data, bytes.to_vec()))
}

fn move_back(data: &dyn Disk, identity: &mut IdentityRing, fast: FastDisk) -> io::Result<()> {
    let mut traits = Traits { fast: None, ..identity.traits() };
    traits.has_lost_records |= !copy_journal(&*fast.disk, data)?;
    identity.set_traits(data, traits)?;
    log::info!("the journal has left {:?}", fast.path);
    clear_away(&*fast.disk);
    Ok(())
}

/// A disk that is being given up may take no more writes.
fn clear_away(disk: &dyn Disk) {
    let _ = remove(disk, JOURNAL).and_then(|()| remove(disk, LAST_ROOT.name));
    disk.abandon();
}

/// Leaves a durable journal on `to`, even if there is none to copy. Says whether all of it could be read.
fn copy_journal(from: &dyn Disk, to: &dyn Disk) -> io::Result<bool> {
    remove(to, JOURNAL)?;
    let (copy, mut is_whole) = (to.open(JOURNAL, true)?, true);
    if has_file(from, JOURNAL)? {
        let (original, mut page) = (from.open(JOURNAL, false)?, [0; BLOCK_SIZE]);
        let length =
            from.length(JOURNAL)?.min(2 * u64::from(MAX_JOURNAL_BLOCKS) * BLOCK_SIZE as u64);
        for offset in (0..length).step_by(BLOCK_SIZE) {
            match original.read_at(&mut page, offset) {
                Ok(()) if page == [0; BLOCK_SIZE] => {}
                Ok(()) => copy.write_at(&page, offset)?,
                Err(_) => is_whole = false,
            }
        }
    }
    copy.sync().and_then(|()| to.sync_names()).map(|()| is_whole)
}

fn has_file(disk: &dyn Disk, name: &str) -> io::Result<bool> {
    match disk.length(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        length => length.map(|_| true),
    }
}

fn remove(disk: &dyn Disk, name: &str) -> io::Result<()> {
    if has_file(disk, name)? { disk.remove(name) } else { Ok(()) }
}
