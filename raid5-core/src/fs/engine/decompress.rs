//! From the slots of a file to what has to be read for them, and from that to their contents.

use bytes::Bytes;

use super::Fs;
use crate::array::ArrayError;
use crate::block::ZERO_BLOCK;
use crate::format::Extent;
use crate::fs::record::{GROUP_BLOCKS, Slot};

/// Each slot, with whether it is the first to need its blocks.
fn in_turn(slots: &[Slot]) -> impl Iterator<Item = (&Slot, bool)> {
    let mut last = None;
    slots.iter().map(move |slot| match slot {
        Slot::Compressed(record, _) => (slot, last.replace(record) != Some(record)),
        _ => (slot, true),
    })
}

pub fn extents_of(slots: &[Slot]) -> Vec<Extent> {
    let mut extents = Vec::new();
    let needed =
        in_turn(slots).filter(|(_, is_first)| *is_first).flat_map(|(slot, _)| slot.extents());
    needed.for_each(|extent| extent.append_to(&mut extents));
    extents
}

impl Fs {
    /// The block of each slot. `stored` are those of [`extents_of`].
    pub(in crate::fs) fn contents(
        &self,
        slots: &[Slot],
        stored: Vec<Bytes>,
    ) -> Result<Vec<Bytes>, ArrayError> {
        self.decompress(slots, stored, |_, _| {})
    }

    /// Like `contents`, for a program, which is likely to ask for the rest of a record next.
    pub(in crate::fs) fn contents_for_reader(
        &self,
        slots: &[Slot],
        stored: Vec<Bytes>,
    ) -> Result<Vec<Bytes>, ArrayError> {
        self.decompress(slots, stored, |name, block| self.read_ahead.insert(name, block))
    }

    /// `spare` gets the blocks of the last record that follow the last slot.
    fn decompress(
        &self,
        slots: &[Slot],
        stored: Vec<Bytes>,
        spare: impl Fn(Extent, &[u8]),
    ) -> Result<Vec<Bytes>, ArrayError> {
        let (mut stored, mut contents) = (stored.into_iter(), Vec::with_capacity(slots.len()));
        let (mut group, mut last) = (Vec::new(), None);
        for (slot, is_first) in in_turn(slots) {
            contents.push(match slot {
                Slot::Zeros => Bytes::from_static(&ZERO_BLOCK),
                Slot::Page(page) => page.clone(),
                Slot::Stored(_) => stored.next().expect("one for each stored slot"),
                Slot::Compressed(record, bit) => {
                    if is_first {
                        let own = Vec::from_iter(stored.by_ref().take(record.stored_blocks()));
                        let blocks = record
                            .decompress(&own)
                            .ok_or(ArrayError::Damaged(record.extents[0].start))?;
                        group = vec![Bytes::new(); GROUP_BLOCKS.into()];
                        blocks.for_each(|(bit, block)| group[usize::from(bit)] = block);
                    }
                    last = Some((record, *bit));
                    group[usize::from(*bit)].clone()
                }
            });
        }
        if let Some((record, read)) = last {
            let rest = (0..).zip(&group).filter(|(bit, block)| *bit > read && !block.is_empty());
            rest.for_each(|(bit, block)| spare(record.name_of(bit), block));
        }
        Ok(contents)
    }

    pub(in crate::fs) async fn read_slots(&self, slots: &[Slot]) -> Result<Vec<Bytes>, ArrayError> {
        self.contents(slots, self.array.read(&extents_of(slots)).await?)
    }

    /// A block that is lost is `None`.
    pub(in crate::fs) async fn read_what_is_left(
        &self,
        slots: Vec<Slot>,
    ) -> Result<Vec<Option<Bytes>>, ArrayError> {
        let (mut blocks, mut pending) = (Vec::new(), vec![slots]);
        while let Some(mut wanted) = pending.pop() {
            match self.array().with_io_timeout(self.read_slots(&wanted)).await? {
                Err(error) if error.is_loss() && wanted.len() > 1 => {
                    pending.extend([wanted.split_off(wanted.len() / 2), wanted])
                }
                Err(error) if error.is_loss() => blocks.push(None),
                read => blocks.extend(read?.into_iter().map(Some)),
            }
        }
        Ok(blocks)
    }
}
