//! The entries of the catalog, which is the tree that lists the snapshots.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::decode;
use super::ids::View;
use super::inode::{InodeId, Time};
use super::lineage::Lineage;
use super::superblock::Counters;
use crate::tree::{Tree, Value};

pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";

/// What the superblock holds of the catalog.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    pub tree: Tree,
    /// The last serial number given out. It only rises, also through a rollback.
    pub serial: u64,
    /// Added to the numbers of live inodes.
    pub inode_base: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Label {
    pub serial: u64,
    pub name: Bytes,
    pub time: Time,
    /// Of the schedule, if that took it.
    pub period: Option<Period>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub label: Label,
    pub counters: Counters,
    /// Once it is deleted, the least key that has not been given up.
    pub left_from: Option<Bytes>,
    /// Stored as the entry's extents.
    #[serde(skip)]
    pub tree: Tree,
    #[serde(skip)]
    pub lineage: Lineage,
}

impl Label {
    /// Never 0, and no other snapshot's.
    pub fn tag(&self) -> u16 {
        self.serial as u16
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
}

/// How many of each period to keep. With 0, none is taken and none is deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}

impl Snapshot {
    pub fn decode(value: &Value, head: &Head) -> Option<Snapshot> {
        let (snapshot, tail): (Snapshot, _) = postcard::take_from_bytes(&value.bytes).ok()?;
        let lineage = if tail.is_empty() { Lineage::default() } else { decode(tail).ok()? };
        let Snapshot { label, counters, .. } = &snapshot;
        (label.serial <= head.serial
            && label.tag() != 0
            && counters.are_sound()
            && lineage.gaps.is_sound())
        .then(|| Snapshot { tree: Tree(value.extents.clone()), lineage, ..snapshot })
    }

    pub fn encode(&self) -> postcard::Result<Value> {
        let mut bytes = postcard::to_stdvec(self)?;
        if self.lineage != Lineage::default() {
            postcard::to_io(&self.lineage, &mut bytes)?;
        }
        Ok(Value { bytes: bytes.into(), extents: self.tree.0.clone() })
    }

    /// What comes before the paths of its files.
    pub fn path(&self) -> Vec<u8> {
        let name = if self.is_incoming() { &b"(being received)"[..] } else { &self.label.name };
        [SNAPSHOTS_NAME, b"/", name, b"/"].concat()
    }

    pub fn root(&self) -> InodeId {
        View::Snapshot { tag: self.label.tag() }.outer(InodeId::ROOT)
    }
}
