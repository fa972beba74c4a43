//! The space map of a zone.
#![no_main]

use raid5_core::format::SpaceMap;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((size, bytes)) = input.split_first_chunk() else { return };
    let blocks = (u32::from(u16::from_le_bytes(*size)) + 1) * 4;
    let Some(map) = SpaceMap::decode(bytes, blocks) else { return };
    let again = SpaceMap::decode(&map.encode(), blocks).expect("what was encoded decodes");
    assert_eq!(again.live.count(), map.live.count());
    for offset in 0..blocks.min(bytes.len() as u32 * 8) {
        assert_eq!(again.owners(offset), map.owners(offset));
        assert_eq!(map.live.row(offset / 3, 3) >> (offset % 3) & 1 == 1, map.owners(offset) > 0);
    }
});
