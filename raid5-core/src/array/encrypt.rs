//! Where the bytes of the layer above become what the servers store. Without a key they stay as they are.
//!
//! Space maps, the zone table and the padding of stripes never pass through here.

use bytes::Bytes;

use super::Array;
use crate::block::Position;
use crate::encryption::{Sealed, VolumeKey};
use crate::format::Extent;

/// `place` is the pointer that will lead to the block.
pub(super) fn encrypt(key: Option<&VolumeKey>, block: Bytes, place: Extent) -> Bytes {
    match key {
        Some(key) => key.encrypt(&block, Position(place.start.0), place.birth),
        None => block,
    }
}

/// `blocks` are those of `extents`.
pub(super) fn decrypt(
    key: Option<&VolumeKey>,
    mut blocks: Vec<Bytes>,
    extents: &[Extent],
) -> Vec<Bytes> {
    if let Some(key) = key {
        for (block, place) in blocks.iter_mut().zip(extents.iter().flat_map(|it| it.blocks())) {
            *block = key.decrypt(block, Position(place.start.0), place.birth);
        }
    }
    blocks
}

impl Array {
    /// `None` unless the volume is encrypted.
    pub fn key(&self) -> Option<&VolumeKey> {
        self.servers.settings().key.as_ref()
    }

    pub(super) fn seal_trees(&self, trees: Bytes) -> Bytes {
        match self.key() {
            Some(key) => key.seal(Sealed::Superblock, &trees),
            None => trees,
        }
    }

    pub(super) fn open_trees(&self, stored: Bytes) -> Bytes {
        // A new volume has none.
        let Some(key) = self.key().filter(|_| !stored.is_empty()) else { return stored };
        key.open(Sealed::Superblock, &stored)
            .expect("the survey has opened them, or this mount has sealed them")
    }
}
