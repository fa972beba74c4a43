//! Changes to a chunk that are not committed yet, and the chunk as it looks under them.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{CHUNK_BLOCKS, Chunk, Mask, Record, Slot, bits};
use crate::block::BLOCK_SIZE;
use crate::tree::Value;

/// No block is in two of the four.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Delta {
    holes: Mask,
    reserved: Mask,
    pages: BTreeMap<u8, Bytes>,
    /// Blocks of other files, or of a loan. Most changes have none.
    shared: Option<Box<Chunk>>,
    /// Pages that take the place of a plain or a reserved block. They stay plain, so that an overwrite
    /// that has found room once always does.
    #[serde(skip)]
    in_place: Mask,
}

/// A stored chunk under the changes of each batch, oldest first.
pub struct ChunkView<'a> {
    pub stored: Chunk,
    pub deltas: Vec<&'a Delta>,
}

impl Chunk {
    /// The entry after `delta`, whose pages were written to the next of `places`.
    pub(crate) fn with(
        &self,
        delta: &Delta,
        places: &mut impl Iterator<Item = Slot>,
    ) -> Option<Value> {
        let touched = delta.touched();
        let kept = self.slots().filter(|(bit, _)| touched >> bit & 1 == 0);
        let placed = delta.pages.keys().copied().zip(places);
        let masks = delta.over((self.written, self.reserved));
        (masks != (0, 0))
            .then(|| Chunk::of(kept.chain(placed).chain(delta.shared_blocks())).encode(masks))
    }
}

impl Delta {
    pub fn holes(holes: Mask) -> Delta {
        Delta { holes, ..Delta::default() }
    }

    pub fn reserving(reserved: Mask) -> Delta {
        Delta { reserved, ..Delta::default() }
    }

    pub fn writing(pages: BTreeMap<u8, Bytes>) -> Delta {
        Delta { pages, ..Delta::default() }
    }

    /// Declares which of its pages take the place of a plain or a reserved block.
    pub fn in_place_of(self, blocks: Mask) -> Delta {
        Delta { in_place: blocks & self.paged(), ..self }
    }

    pub fn in_place(&self) -> Mask {
        self.in_place
    }

    /// Sets a block that lies after all that it has.
    pub fn append(&mut self, bit: u8, slot: Slot) {
        match slot {
            Slot::Zeros => self.holes |= 1 << bit,
            // Copied, or it would keep its write's whole buffer in memory.
            Slot::Page(page) => _ = self.pages.insert(bit, Bytes::copy_from_slice(&page)),
            stored => self.shared.get_or_insert_default().append(bit, stored),
        }
    }

    fn shared_blocks(&self) -> impl Iterator<Item = (u8, Slot)> {
        self.shared.iter().flat_map(|shared| shared.slots())
    }

    pub fn shares_records(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| !shared.records.is_empty())
    }

    pub fn shared(&self) -> Mask {
        self.shared.as_ref().map_or(0, |shared| shared.written)
    }

    /// What its pointers to shared blocks take.
    pub fn pointer_bytes(&self) -> u64 {
        let of_record =
            |(_, record): &(_, Arc<Record>)| size_of::<Record>() + size_of_val(&record.extents[..]);
        let bytes = |it: &Chunk| {
            size_of_val(&it.extents[..]) + it.records.iter().map(of_record).sum::<usize>()
        };
        self.shared.as_deref().map_or(0, bytes) as u64
    }

    pub fn pages(&self) -> impl ExactSizeIterator<Item = &Bytes> {
        self.pages.values()
    }

    pub fn pages_in(&self, blocks: Mask) -> impl Iterator<Item = &Bytes> {
        bits(blocks).filter_map(|bit| self.pages.get(&bit))
    }

    /// Whether it may stand in the journal.
    pub fn is_sound(&self) -> bool {
        let whole =
            |(bit, page): (&u8, &Bytes)| u64::from(*bit) < CHUNK_BLOCKS && page.len() == BLOCK_SIZE;
        self.pages.iter().all(whole)
            && self.shared.as_ref().is_none_or(|shared| shared.is_sound())
            && !self.shares_records()
            && self.shared() & self.paged() == 0
            && self.holes & self.reserved == 0
            && (self.holes | self.reserved) & self.written() == 0
    }

    pub fn written(&self) -> Mask {
        self.paged() | self.shared()
    }

    pub fn paged(&self) -> Mask {
        self.pages.keys().fold(0, |mask, bit| mask | 1 << bit)
    }

    pub fn touched(&self) -> Mask {
        self.holes | self.reserved | self.written()
    }

    /// Whether nothing of the stored chunk is left under it.
    pub fn replaces_all(&self) -> bool {
        self.touched() == Mask::MAX
    }

    /// The written and the reserved blocks after this change.
    pub fn over(&self, (written, reserved): (Mask, Mask)) -> (Mask, Mask) {
        let touched = self.touched();
        (written & !touched | self.written(), reserved & !touched | self.reserved)
    }

    pub fn absorb(&mut self, later: Delta) {
        let (touched, cleared) = (later.touched(), later.holes | later.reserved | later.shared());
        self.holes = self.holes & !touched | later.holes;
        self.reserved = self.reserved & !touched | later.reserved;
        self.in_place = self.in_place & !cleared | later.in_place;
        if cleared != 0 {
            self.pages.retain(|bit, _| cleared >> bit & 1 == 0);
        }
        if self.shared() & touched != 0 || later.shared.is_some() {
            let kept = self.shared_blocks().filter(|(bit, _)| touched >> bit & 1 == 0);
            self.shared = Some(Box::new(Chunk::of(kept.chain(later.shared_blocks()))));
        }
        self.pages.extend(later.pages);
    }
}

impl ChunkView<'_> {
    /// The written blocks, and the reserved ones.
    pub fn masks(&self) -> (Mask, Mask) {
        self.deltas
            .iter()
            .fold((self.stored.written, self.stored.reserved), |masks, delta| delta.over(masks))
    }

    pub fn slot(&self, bit: u8) -> Slot {
        for delta in self.deltas.iter().rev() {
            if let Some(page) = delta.pages.get(&bit) {
                return Slot::Page(page.clone());
            }
            if let Some(slot) = delta.shared.as_ref().and_then(|shared| shared.slot(bit)) {
                return slot;
            }
            if (delta.holes | delta.reserved) >> bit & 1 == 1 {
                return Slot::Zeros;
            }
        }
        self.stored.slot(bit).unwrap_or(Slot::Zeros)
    }

    /// The blocks that are read from records.
    pub fn compressed(&self) -> Mask {
        self.deltas.iter().fold(self.stored.compressed(), |blocks, delta| {
            blocks & !delta.touched()
                | delta.shared.as_ref().map_or(0, |shared| shared.compressed())
        })
    }

    /// The blocks that have a whole block of the array, or are sure to get one.
    pub fn uncompressed(&self) -> Mask {
        self.deltas.iter().fold(self.stored.plain() | self.stored.reserved, |blocks, delta| {
            let shared = delta.shared.as_ref().map_or(0, |shared| shared.plain());
            blocks & !delta.touched() | delta.reserved | delta.in_place | shared
        })
    }
}
