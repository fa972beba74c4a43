//! A slab: a sparse file of rows, in groups that each have their tags together.

use std::ops::Range;

use raid5_core::block::{BLOCK_SIZE, TAG_SIZE};
use raid5_core::protocol::SlabId;

pub const SLAB_PREFIX: &str = "raid5.slab.";

/// Where in its file a slab has its tags. The file's name tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlabLayout {
    /// 1,024 tags, and then their blocks. On a spinning disk, a block is a seek away from its tag.
    First,
    /// One page of 85 tags, in the middle of their blocks.
    Second,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Area {
    Tags,
    Data,
}

/// Some tags or blocks that follow each other in the file.
pub struct Piece {
    pub offset: u64,
    /// Their place among the tags, or the blocks, of all the rows that were asked for.
    pub bytes: Range<usize>,
}

impl Area {
    pub fn unit(self) -> usize {
        if self == Area::Tags { TAG_SIZE } else { BLOCK_SIZE }
    }
}

impl SlabLayout {
    /// If a slab has a file of each, the earlier one here counts.
    pub const ALL: [SlabLayout; 2] = [SlabLayout::Second, SlabLayout::First];

    /// The rows of a group, and how many of their blocks lie before its tags.
    fn group(self) -> (u32, u32) {
        match self {
            SlabLayout::First => (1024, 0),
            SlabLayout::Second => (85, 42),
        }
    }

    fn tag_pages(self) -> u32 {
        (self.group().0 as usize * TAG_SIZE).div_ceil(BLOCK_SIZE) as u32
    }

    pub fn offset(self, area: Area, row: u32) -> u64 {
        let ((rows, before), tag_pages) = (self.group(), self.tag_pages());
        let (group, index) = (u64::from(row / rows) * u64::from(rows + tag_pages), row % rows);
        let (page, within) = match area {
            Area::Tags => (before, u64::from(index) * TAG_SIZE as u64),
            Area::Data => (if index < before { index } else { index + tag_pages }, 0),
        };
        (group + u64::from(page)) * BLOCK_SIZE as u64 + within
    }

    /// Cuts `length` bytes that start at `row` into the pieces that are contiguous in the file.
    pub fn pieces(self, area: Area, row: u32, length: usize) -> impl Iterator<Item = Piece> {
        let ((rows, before), mut done) = (self.group(), 0);
        std::iter::from_fn(move || {
            let row = row + (done / area.unit()) as u32;
            let stop = if area == Area::Data && row % rows < before { before } else { rows };
            let end = length.min(done + (stop - row % rows) as usize * area.unit());
            let bytes = std::mem::replace(&mut done, end)..end;
            (!bytes.is_empty()).then(|| Piece { offset: self.offset(area, row), bytes })
        })
    }

    /// The rows whose blocks and tags a file of this length reaches.
    pub fn rows_in(self, length: u64) -> u32 {
        let ((rows, before), tag_pages) = (self.group(), u64::from(self.tag_pages()));
        let (pages, group) = (length / BLOCK_SIZE as u64, u64::from(rows) + tag_pages);
        let rest = (pages % group).checked_sub(tag_pages).filter(|rest| *rest >= before.into());
        (pages / group * u64::from(rows) + rest.unwrap_or(0)).try_into().unwrap_or(u32::MAX)
    }

    pub fn name(self, id: SlabId) -> String {
        format!("{SLAB_PREFIX}{}{}", id.0, if self == SlabLayout::Second { ".v2" } else { "" })
    }
}

/// The slab that a file of this name holds.
pub fn id_in(name: &str) -> Option<SlabId> {
    let number = name.strip_prefix(SLAB_PREFIX)?;
    number.strip_suffix(".v2").unwrap_or(number).parse().ok().map(SlabId)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn rows_never_overlap_and_count_once_the_file_reaches_them() {
        for layout in SlabLayout::ALL {
            let (mut taken, mut length) = (BTreeSet::new(), 0);
            for row in 0..2100 {
                for area in [Area::Tags, Area::Data] {
                    let start = layout.offset(area, row);
                    let end = start + area.unit() as u64;
                    assert!((start..end).step_by(16).all(|offset| taken.insert(offset)));
                    length = length.max(end.next_multiple_of(BLOCK_SIZE as u64));
                }
                assert!(layout.rows_in(length) > row, "{layout:?} {row}");
                assert!(layout.rows_in(length - 1) <= row, "{layout:?} {row}");
            }
        }
    }

    #[test]
    fn pieces_put_each_row_at_its_offset() {
        for (layout, area) in
            SlabLayout::ALL.into_iter().flat_map(|it| [(it, Area::Tags), (it, Area::Data)])
        {
            for (first, count) in [(0, 1), (41, 2), (84, 300), (1000, 1024)] {
                let pieces = layout.pieces(area, first, count as usize * area.unit());
                let offsets = pieces.flat_map(|Piece { offset, bytes }| {
                    (offset..offset + bytes.len() as u64).step_by(area.unit())
                });
                assert!(offsets.eq((first..first + count).map(|row| layout.offset(area, row))));
            }
        }
    }
}
