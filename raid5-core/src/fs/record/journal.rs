//! What a record of the journal holds: changes to keys, and the counters after them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::chunk::{Delta, Mask};
use super::keys::{Key, Table};
use super::superblock::Counters;

/// No key and no value that an operation makes is longer.
const MAX_KEY: usize = 512;

const MAX_VALUE: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum KeyChange {
    Put(Bytes),
    Delete,
    Chunk(Delta),
}

impl KeyChange {
    pub fn pages(&self) -> impl Iterator<Item = &Bytes> {
        let delta = if let KeyChange::Chunk(delta) = self { Some(delta) } else { None };
        delta.into_iter().flat_map(Delta::pages)
    }

    /// Takes in a later change of the same key.
    pub fn absorb(&mut self, later: KeyChange) {
        match (self, later) {
            (KeyChange::Chunk(earlier), KeyChange::Chunk(later)) => earlier.absorb(later),
            (earlier, KeyChange::Chunk(later)) => {
                // What was deleted must not show through the new blocks.
                let mut delta = Delta::holes(Mask::MAX);
                delta.absorb(later);
                *earlier = KeyChange::Chunk(delta);
            }
            (earlier, later) => *earlier = later,
        }
    }

    /// Whether a change that was read from a disk is one that can be made under `key`.
    pub fn suits(&self, key: &[u8]) -> bool {
        let in_chunks = key.first() == Some(&(Table::Chunk as u8));
        key.len() <= MAX_KEY
            && match self {
                KeyChange::Put(bytes) => !in_chunks && bytes.len() <= MAX_VALUE,
                KeyChange::Delete => true,
                KeyChange::Chunk(delta) => in_chunks && delta.is_sound(),
            }
    }
}

#[derive(Serialize, Deserialize)]
pub struct BatchRecord {
    pub counters: Counters,
    pub changes: Vec<(Key, KeyChange)>,
}

impl BatchRecord {
    pub fn decode(bytes: &[u8]) -> Option<BatchRecord> {
        postcard::from_bytes(bytes).ok().filter(BatchRecord::is_sound)
    }

    /// Whether a replay would accept it.
    pub fn is_sound(&self) -> bool {
        self.changes.iter().all(|(key, change)| change.suits(key)) && self.counters.are_sound()
    }
}
