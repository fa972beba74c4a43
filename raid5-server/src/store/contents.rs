//! What a data directory holds, and whether it is a server's at all.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use raid5_core::block::Stamp;
use raid5_core::protocol::{EncodedRoot, Identity, JournalPlace, Promise, Records, ServerUid};

use super::error::StoreError;
use super::fast::{self, FastDisk};
use super::identity::IdentityRing;
use super::journal::{self, Journal};
use super::ring::Ring;
use super::slabs::Slabs;
use crate::disk::Disk;
use crate::format::identity::Traits;
use crate::format::journal::JOURNAL;
use crate::format::ring::{IDENTITY, PROMISE, ROOTS};
use crate::format::slab::SLAB_PREFIX;

pub struct Contents {
    identity: IdentityRing,
    pub promise: Ring<Promise>,
    pub roots: Mutex<Ring<EncodedRoot>>,
    pub slabs: Slabs,
    journal: Mutex<Journal>,
    fast: Option<FastDisk>,
}

impl Contents {
    pub fn load(disk: &Arc<dyn Disk>) -> Result<Contents, StoreError> {
        fast::require_fit(&**disk)?;
        disk.claim().map_err(StoreError::of_claim)?;
        let identity = IdentityRing::load(&**disk)?;
        if identity.identity().is_none() {
            require_empty(&**disk)?;
        }
        let mut contents = Contents {
            identity,
            promise: Ring::load(&**disk, PROMISE)?,
            roots: Mutex::new(Ring::load(&**disk, ROOTS)?),
            slabs: Slabs::new(disk.clone()),
            journal: Mutex::default(),
            fast: None,
        };
        if contents.identity().is_some() {
            disk.adopt();
            contents.identity.mend(&**disk);
            contents.promise.mend(&**disk);
            contents.follow_traits(&**disk)?;
        }
        Ok(contents)
    }

    fn follow_traits(&mut self, disk: &dyn Disk) -> Result<(), StoreError> {
        let held = self.roots.get_mut().newest().map_or(Stamp::ZERO, |root| root.stamp);
        self.fast = fast::settle(disk, &mut self.identity, held)?;
        self.journal = Mutex::default();
        self.slabs.set_layout(self.traits().new_slabs());
        Ok(())
    }

    pub fn identity(&self) -> Option<Identity> {
        self.identity.identity()
    }

    pub fn traits(&self) -> Traits {
        self.identity.traits()
    }

    /// For those that leave the journal where it is.
    pub fn set_traits(&mut self, disk: &dyn Disk, traits: Traits) -> io::Result<()> {
        self.identity.set_traits(disk, traits)?;
        self.slabs.set_layout(traits.new_slabs());
        Ok(())
    }

    pub fn log(
        &self,
        disk: &dyn Disk,
        key: ServerUid,
        place: JournalPlace,
        record: &[u8],
    ) -> io::Result<()> {
        let mut journal = self.journal.lock();
        match &self.fast {
            // A journal that has vanished from there is not made afresh, as that would hide the loss.
            Some(fast) => journal
                .append((&*fast.disk, false), key, place, record)
                .map_err(|it| fast.blame(it)),
            None if self.traits().fast.is_some() => Err(io::Error::other("its journal is missing")),
            None => journal.append((disk, true), key, place, record),
        }
    }

    pub fn read_log(
        &self,
        disk: &dyn Disk,
        key: ServerUid,
        place: JournalPlace,
    ) -> io::Result<Records> {
        let found = journal::read(self.journal_home(disk), key, place)?;
        let is_missing = self.traits().fast.is_some() && (found.is_none() || self.fast.is_none());
        let mut records =
            found.unwrap_or(Records { records: Vec::new(), next: place.blocks, unreadable: false });
        records.unreadable |= is_missing || self.traits().has_lost_records;
        Ok(records)
    }

    fn journal_home<'a>(&'a self, disk: &'a dyn Disk) -> &'a dyn Disk {
        self.fast.as_ref().map_or(disk, |fast| &*fast.disk)
    }

    /// Says whether the journal may lack records.
    pub fn check_journal(&self, disk: &dyn Disk, reads_all: bool) -> io::Result<bool> {
        let pages = if reads_all {
            journal::unreadable_pages(self.journal_home(disk))?
        } else {
            Vec::new()
        };
        let is_doubtful = !pages.is_empty() || self.traits().has_lost_records;
        self.journal.lock().note_unreadable(pages);
        Ok(is_doubtful)
    }

    pub fn mend_journal(&self, disk: &dyn Disk) -> io::Result<()> {
        self.journal.lock().clear_unreadable(self.journal_home(disk))
    }

    pub fn put_root(&self, disk: &dyn Disk, root: EncodedRoot) -> io::Result<()> {
        let mut roots = self.roots.lock();
        if roots.newest().is_none_or(|held| held.stamp < root.stamp) {
            self.fast.iter().try_for_each(|fast| fast.note_root(root.stamp))?;
            roots.store(disk, root)?;
        }
        if roots.was_deleted() { Err(emptied()) } else { Ok(()) }
    }

    /// Whether someone deleted records under the running server.
    pub fn was_deleted(&self) -> bool {
        self.identity_was_deleted()
            || self.roots.lock().was_deleted()
            || self.fast.as_ref().is_some_and(FastDisk::was_deleted)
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

    pub fn format(&mut self, disk: &dyn Disk, identity: Identity) -> Result<(), StoreError> {
        disk.adopt();
        self.give_promise(disk, Promise::default())?;
        let traits = Traits { fast: self.traits().fast, ..Traits::default() };
        self.identity.store(disk, identity, traits)?;
        self.follow_traits(disk)
    }

    /// Both slots get it, so that one bad sector does not lose it.
    pub fn give_promise(&mut self, disk: &dyn Disk, promise: Promise) -> io::Result<()> {
        (0..PROMISE.slots).try_for_each(|_| self.promise.store(disk, promise))
    }
}

pub fn emptied() -> io::Error {
    io::Error::other("the data directory was emptied")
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
