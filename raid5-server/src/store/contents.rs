//! What a data directory holds, and whether it is a server's at all.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;
use raid5_core::protocol::{EncodedRoot, Identity, Promise};

use super::journal::Journal;
use super::ring::Ring;
use super::slabs::Slabs;
use crate::disk::Disk;
use crate::format::STORE_VERSION;
use crate::format::journal::JOURNAL;
use crate::format::ring::{IDENTITY, PROMISE, ROOTS};
use crate::format::slab::SLAB_PREFIX;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another raid5 process is using it; stop that one, or choose another directory")]
    Locked,
    #[error("it holds other files ({0:?}); choose an empty directory")]
    OtherFiles(String),
    #[error("it holds blocks but no readable identity; move them away, then repair this server")]
    NoIdentity,
    #[error("it has store version {0}, and this program knows {STORE_VERSION}; upgrade raid5")]
    UnknownVersion(u32),
    #[error("{0}")]
    AbsentDisk(String),
    #[error("{0}; check the directory, its permissions and its disk")]
    Io(#[from] io::Error),
}

pub struct Contents {
    identity: Ring<(u32, Identity)>,
    pub promise: Ring<Promise>,
    pub roots: Mutex<Ring<EncodedRoot>>,
    pub slabs: Slabs,
    pub journal: Mutex<Journal>,
}

impl Contents {
    pub fn load(disk: &Arc<dyn Disk>) -> Result<Contents, StoreError> {
        disk.claim().map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => StoreError::Locked,
            ErrorKind::NotConnected if error.get_ref().is_some() => {
                StoreError::AbsentDisk(error.to_string())
            }
            _ => error.into(),
        })?;
        // The version is read alone, as another may have anything after it.
        match Ring::<u32>::load(&**disk, IDENTITY)?.newest() {
            Some(&STORE_VERSION) => {}
            Some(version) => return Err(StoreError::UnknownVersion(*version)),
            None => require_empty(&**disk)?,
        }
        let mut contents = Contents {
            identity: Ring::load(&**disk, IDENTITY)?,
            promise: Ring::load(&**disk, PROMISE)?,
            roots: Mutex::new(Ring::load(&**disk, ROOTS)?),
            slabs: Slabs::new(disk.clone()),
            journal: Mutex::default(),
        };
        if contents.identity().is_some() {
            disk.adopt();
            contents.identity.mend(&**disk);
            contents.promise.mend(&**disk);
        }
        Ok(contents)
    }

    pub fn identity(&self) -> Option<Identity> {
        self.identity.newest().map(|(_, identity)| *identity)
    }

    /// Whether someone deleted records under the running server.
    pub fn was_deleted(&self) -> bool {
        self.identity_was_deleted() || self.roots.lock().was_deleted()
    }

    /// The part of that question that never waits for a root being written.
    pub fn identity_was_deleted(&self) -> bool {
        self.identity.was_deleted() || self.promise.was_deleted()
    }

    pub fn is_blank(&self, disk: &dyn Disk) -> io::Result<bool> {
        if self.roots.lock().newest().is_some() {
            return Ok(false);
        }
        for name in disk.names()? {
            if name?.starts_with(SLAB_PREFIX) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Both slots get the identity and each promise, so that one bad sector loses neither.
    pub fn format(&mut self, disk: &dyn Disk, identity: Identity) -> io::Result<()> {
        disk.adopt();
        self.give_promise(disk, Promise::default())?;
        (0..IDENTITY.slots).try_for_each(|_| self.identity.store(disk, (STORE_VERSION, identity)))
    }

    pub fn give_promise(&mut self, disk: &dyn Disk, promise: Promise) -> io::Result<()> {
        (0..PROMISE.slots).try_for_each(|_| self.promise.store(disk, promise))
    }
}

fn require_empty(disk: &dyn Disk) -> Result<(), StoreError> {
    for name in disk.names()? {
        let name = name?;
        if name.starts_with(SLAB_PREFIX) || name == ROOTS.name || name == JOURNAL {
            return Err(StoreError::NoIdentity);
        }
        if ![IDENTITY.name, PROMISE.name, "lost+found"].contains(&name.as_str()) {
            return Err(StoreError::OtherFiles(name));
        }
    }
    Ok(())
}
