//! The record that says whose a data directory is, and what a program must know to use it.

use raid5_core::protocol::Identity;
use serde::{Deserialize, Serialize};

use super::slab::SlabLayout;

/// The newest version of the directory's layout.
pub const STORE_VERSION: u32 = 2;

/// The number of the variant is the store's version. A directory keeps the first for as long as it can,
/// as raid5 0.1 opens no other.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum IdentityRecord {
    Unused,
    First(Identity),
    Second(Identity, Traits),
}

/// What the second version adds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traits {
    /// New slabs get the second layout.
    pub has_near_tags: bool,
    /// The journal is on a fast disk, in the directory with this number.
    pub fast: Option<u128>,
    /// The journal may lack records that a takeover needs.
    pub has_lost_records: bool,
}

impl IdentityRecord {
    pub fn new(identity: Identity, traits: Traits) -> IdentityRecord {
        if traits == Traits::default() {
            IdentityRecord::First(identity)
        } else {
            IdentityRecord::Second(identity, traits)
        }
    }

    pub fn parts(self) -> Option<(Identity, Traits)> {
        match self {
            IdentityRecord::Unused => None,
            IdentityRecord::First(identity) => Some((identity, Traits::default())),
            IdentityRecord::Second(identity, traits) => Some((identity, traits)),
        }
    }
}

impl Traits {
    pub fn new_slabs(self) -> SlabLayout {
        if self.has_near_tags { SlabLayout::Second } else { SlabLayout::First }
    }
}

/// The directory that a server makes for itself on a fast disk.
pub fn fast_name(number: u128) -> String {
    format!("raid5-{number:032x}")
}
