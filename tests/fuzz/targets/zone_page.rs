//! A page of the zone table.
#![no_main]

use raid5_core::format::{Extent, MAX_SERVERS, Zone, ZoneId};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&members, page)) = input.split_first() else { return };
    let members = usize::from(members) % (MAX_SERVERS + 1);
    for Zone { layout, .. } in Zone::decode_page(page, members).unwrap_or_default() {
        let all = Extent { start: ZoneId(0).block(0), len: layout.blocks, birth: <_>::default() };
        assert_eq!(layout.rows_of(all), 0..layout.rows());
        assert!(layout.covers(layout.blocks) && !layout.covers(u32::MAX));
        assert!(layout.servers.iter().all(|id| id.index() < members));
    }
});
