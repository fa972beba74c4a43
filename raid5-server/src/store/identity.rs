//! Keeps the identity of a server, with the traits of its directory.

use std::io;

use raid5_core::protocol::Identity;

use super::error::StoreError;
use super::ring::Ring;
use crate::disk::Disk;
use crate::format::identity::{IdentityRecord, STORE_VERSION, Traits};
use crate::format::ring::IDENTITY;

pub struct IdentityRing(Ring<IdentityRecord>);

impl IdentityRing {
    pub fn load(disk: &dyn Disk) -> Result<IdentityRing, StoreError> {
        // The version is read alone, as another may have anything after it.
        match Ring::<u32>::load(disk, IDENTITY)?.newest() {
            None | Some(1..=STORE_VERSION) => Ok(IdentityRing(Ring::load(disk, IDENTITY)?)),
            Some(version) => Err(StoreError::UnknownVersion(*version)),
        }
    }

    pub fn identity(&self) -> Option<Identity> {
        Some(self.0.newest()?.parts()?.0)
    }

    pub fn traits(&self) -> Traits {
        self.0.newest().and_then(|record| record.parts()).map(|it| it.1).unwrap_or_default()
    }

    pub fn was_deleted(&self) -> bool {
        self.0.was_deleted()
    }

    pub fn mend(&mut self, disk: &dyn Disk) {
        self.0.mend(disk);
    }

    /// Both slots get it, so that one bad sector loses nothing.
    pub fn store(&mut self, disk: &dyn Disk, identity: Identity, traits: Traits) -> io::Result<()> {
        let record = IdentityRecord::new(identity, traits);
        (0..IDENTITY.slots).try_for_each(|_| self.0.store(disk, record))
    }

    pub fn set_traits(&mut self, disk: &dyn Disk, traits: Traits) -> io::Result<()> {
        let identity = self.identity().ok_or_else(|| io::Error::other("it has no identity"))?;
        self.store(disk, identity, traits)
    }
}
