//! Where the slab files of a new volume have their rows, as `docs/format.md` says.

use super::BLOCK;

const GROUP_ROWS: u64 = 85;
/// So many of a group's blocks lie before its page of tags.
const BEFORE: u64 = 42;
const TAG: u64 = 48;

/// The offsets of a row's tag and of its block.
pub fn place_of_row(row: u64) -> (u64, u64) {
    let (group, index) = (row / GROUP_ROWS * (GROUP_ROWS + 1) * BLOCK, row % GROUP_ROWS);
    (group + BEFORE * BLOCK + index * TAG, group + (index + u64::from(index >= BEFORE)) * BLOCK)
}

/// The rows of a slab that have a tag.
pub fn written_rows(slab: &[u8]) -> Vec<u64> {
    let tag = |row| slab.get(place_of_row(row).0 as usize..)?.get(..TAG as usize);
    let rows = (0..).map_while(|row| Some((row, tag(row)?)));
    rows.filter(|(_, tag)| tag.iter().any(|byte| *byte != 0)).map(|(row, _)| row).collect()
}
