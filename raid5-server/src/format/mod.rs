//! Every byte of a data directory: the names of its files, and what lies where in each.
//!
//! Invariants:
//! - Nothing here does I/O. The store reads and writes what these functions give and take.
//! - Golden bytes pin all of it. A change needs a new `STORE_VERSION`, and a migration.

pub mod journal;
pub mod ring;
pub mod slab;

/// The version of the directory's layout, kept with the identity.
pub const STORE_VERSION: u32 = 1;

#[cfg(test)]
mod tests {
    use raid5_core::block::{Epoch, Stamp};
    use raid5_core::protocol::{JournalPlace, ServerUid, SlabId};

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
        let found = [
            format!("version: {STORE_VERSION}"),
            format!("rings: {}", [ring::IDENTITY, ring::PROMISE, ring::ROOTS].map(ring).join(", ")),
            format!("slot: {}", hex(&ring::encode_slot(258, b"record"))),
            format!("journal: {} at {}", journal::JOURNAL, journal::offset(place, place.block)),
            format!("entry: {}", hex(&entry)),
            format!("slab: {}", slab::name(SlabId(8))),
            format!(
                "row 1030: tag at {}, block at {}",
                slab::TAGS.offset(1030),
                slab::DATA.offset(1030)
            ),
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
