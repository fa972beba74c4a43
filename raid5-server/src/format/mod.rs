//! Every byte of a data directory: the names of its files, and what lies where in each.
//!
//! Invariants:
//! - Nothing here does I/O. The store reads and writes what these functions give and take.
//! - Golden bytes pin all of it. A change needs a new `STORE_VERSION`, and a migration.

pub mod identity;
pub mod journal;
pub mod ring;
pub mod slab;

#[cfg(test)]
mod tests {
    use raid5_core::block::{ChecksumKind, Checksummer, Epoch, Stamp, VolumeId};
    use raid5_core::protocol::{Identity, JournalPlace, ServerUid, SlabId};

    use super::identity::{IdentityRecord, Traits};
    use super::slab::{Area, SlabLayout};
    use super::*;

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// No line of the golden file is ever changed or removed.
    #[test]
    fn stored_bytes_stay() {
        let chain = Stamp { epoch: Epoch(1), counter: 2 };
        let place = JournalPlace { chain, segment: 3, block: 4, blocks: 5 };
        let entry = journal::encode_entry(ServerUid(6 << 64 | 7), place, b"record", 48);
        let ring = |ring: ring::RingShape| format!("{} at {}", ring.name, ring.offset(7));
        let checksummer = Checksummer { volume: VolumeId(9), checksum: ChecksumKind::Md5 };
        let identity = Identity { checksummer, server: ServerUid(10) };
        let record = |traits| postcard::to_stdvec(&IdentityRecord::new(identity, traits)).unwrap();
        let traits = Traits { has_near_tags: true, fast: Some(11), has_lost_records: false };
        let row = |layout: SlabLayout, row| {
            let [tag, block] = [Area::Tags, Area::Data].map(|area| layout.offset(area, row));
            format!("row {row}: tag at {tag}, block at {block}")
        };
        let found = [
            format!("version: {}", record(Traits::default())[0]),
            format!("rings: {}", [ring::IDENTITY, ring::PROMISE, ring::ROOTS].map(ring).join(", ")),
            format!("slot: {}", hex(&ring::encode_slot(258, b"record"))),
            format!("journal: {} at {}", journal::JOURNAL, journal::offset(place, place.block)),
            format!("entry: {}", hex(&entry)),
            format!("slab: {}", SlabLayout::First.name(SlabId(8))),
            row(SlabLayout::First, 1030),
            format!("identity: {}, {}", hex(&record(Traits::default())), hex(&record(traits))),
            format!(
                "fast: {}, {}, {}",
                ring(ring::FAST_PATH),
                identity::fast_name(11),
                ring(ring::LAST_ROOT)
            ),
            format!("second slab: {}", SlabLayout::Second.name(SlabId(8))),
            row(SlabLayout::Second, 126),
            row(SlabLayout::Second, 127),
        ];
        let pinned = include_str!("../../golden/store.txt");
        assert!(
            pinned.lines().eq(&found),
            "this build gives:
{}
",
            found.join(
                "
"
            )
        );
    }
}
