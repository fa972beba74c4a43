//! A slab: a sparse file of rows, in groups of 1,024 tags followed by their 1,024 blocks.

use raid5_core::block::{BLOCK_SIZE, TAG_SIZE};
use raid5_core::protocol::SlabId;

pub const SLAB_PREFIX: &str = "raid5.slab.";

const GROUP_ROWS: u32 = 1024;
const GROUP_TAGS: u64 = GROUP_ROWS as u64 * TAG_SIZE as u64;
const GROUP_SIZE: u64 = GROUP_TAGS + GROUP_ROWS as u64 * BLOCK_SIZE as u64;

/// Tags and blocks lie in the file by the same rule, with different numbers.
#[derive(Clone, Copy)]
pub struct Area {
    start: u64,
    pub unit: usize,
}

pub const TAGS: Area = Area { start: 0, unit: TAG_SIZE };

pub const DATA: Area = Area { start: GROUP_TAGS, unit: BLOCK_SIZE };

impl Area {
    pub fn offset(self, row: u32) -> u64 {
        let (group, index) = (u64::from(row / GROUP_ROWS), u64::from(row % GROUP_ROWS));
        group * GROUP_SIZE + self.start + index * self.unit as u64
    }

    /// Cuts `length` bytes that start at `row` into the pieces that are contiguous in the file.
    pub fn pieces(
        self,
        row: u32,
        length: usize,
    ) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let row = row + (done / self.unit) as u32;
            let end = length.min(done + (GROUP_ROWS - row % GROUP_ROWS) as usize * self.unit);
            let piece = std::mem::replace(&mut done, end)..end;
            (!piece.is_empty()).then(|| (self.offset(row), piece))
        })
    }
}

/// The rows whose blocks a file of this length reaches.
pub fn rows_in(length: u64) -> u32 {
    let rest = (length % GROUP_SIZE).saturating_sub(GROUP_TAGS) / BLOCK_SIZE as u64;
    (length / GROUP_SIZE * u64::from(GROUP_ROWS) + rest).try_into().unwrap_or(u32::MAX)
}

pub fn name(id: SlabId) -> String {
    format!("{SLAB_PREFIX}{}", id.0)
}
