//! A root: as it comes, and under a right header and checksum.
#![no_main]

use std::hint::black_box;

use raid5_core::block::ChecksumKind;
use raid5_core::format::{FORMAT_VERSION, Root, ZoneId};
use raid5_core::protocol::EncodedRoot;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let stamp = postcard::from_bytes(input).unwrap_or_default();
    let _ = Root::decode(&EncodedRoot { stamp, body: input.to_vec().into() });

    let checksum = ChecksumKind::Xxh3.digest(input).to_le_bytes();
    let body = [&FORMAT_VERSION.to_le_bytes()[..], &[0; 8], &checksum, input].concat().into();
    let Ok(root) = Root::decode(&EncodedRoot { stamp, body }) else { return };
    assert_eq!(Root::decode(&root.encode()).as_ref(), Ok(&root));
    let config = &root.config;
    // Every takeover meets every commit, however the servers that are left split in two.
    let left: Vec<_> = config.ids().filter(|id| config.member(*id).uid.is_some()).collect();
    for split in 0..=left.len() {
        let (some, others) = left.split_at(split);
        assert!(
            !config.is_committed_by(|id| some.contains(&id))
                || !config.is_taken_by(|id| others.contains(&id))
        );
    }
    assert!(config.geometry().data() > 0);
    for id in config.ids() {
        black_box(config.member(id).may_lack(ZoneId(1), root.complete_before(id)));
    }
    for page in &root.contents.pages {
        assert!(page.host.covers(page.host.rows() * page.host.k()));
        assert!(page.host.servers.iter().all(|id| id.index() < config.members.len()));
    }
});
