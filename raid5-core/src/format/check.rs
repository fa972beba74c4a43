//! What is checked of a commit before its root is published.
//!
//! There is no way back from a root that counts, so a bug must not get that far. Each check takes the
//! very bytes that are to be stored, and reads them as the next mount would.

use super::root::Root;
use super::space_map::SpaceMap;
use super::zone::Zone;
use crate::protocol::{EncodedRoot, MAX_ROOT_SIZE};

/// Says what is wrong with something that was about to be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inconsistency(pub &'static str);

fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Inconsistency> {
    if holds { Ok(()) } else { Err(Inconsistency(otherwise)) }
}

/// Whether `encoded` is the root `next`, and may follow `committed`.
pub fn check_root(
    committed: &Root,
    next: &Root,
    encoded: &EncodedRoot,
) -> Result<(), Inconsistency> {
    ensure(encoded.body.len() <= MAX_ROOT_SIZE, "the root is larger than a server keeps")?;
    ensure(Root::decode(encoded).as_ref() == Ok(next), "the root does not decode again")?;
    ensure(next.stamp > committed.stamp, "the root is no newer than the last")?;
    let (old, new) = (&committed.config, &next.config);
    ensure(new.checksummer == old.checksummer, "the root is of another volume")?;
    ensure(new.members.len() >= old.members.len(), "the root frees the number of a server")?;
    ensure(new.features.contains(old.features), "the root lacks a feature that is in use")?;
    ensure(
        new.key_slot.is_some() == old.key_slot.is_some(),
        "the root gains or loses the volume key",
    )?;
    let (old, new) = (&committed.contents, &next.contents);
    ensure(new.next_slab >= old.next_slab, "the root frees the number of a slab")?;
    ensure(new.pages.len() >= old.pages.len(), "the root lacks a page of the zone table")
}

/// Whether `encoded` is the page of these zones, in a volume that has had so many `members`.
pub fn check_page(zones: &[Zone], encoded: &[u8], members: usize) -> Result<(), Inconsistency> {
    let decoded = Zone::decode_page(encoded, members);
    ensure(decoded.as_deref() == Some(zones), "a page of the zone table does not decode again")
}

/// Whether `encoded` is a space map that agrees with its zone's entry in the table.
pub fn check_map(zone: &Zone, encoded: &[u8]) -> Result<(), Inconsistency> {
    let map = SpaceMap::decode(encoded, zone.layout.blocks);
    let live = map.ok_or(Inconsistency("a space map does not decode again"))?.live;
    ensure(live.count() == zone.live, "a zone's count of live blocks differs from its space map")?;
    ensure(live.end() <= zone.blocks_reached(), "a space map holds a block that was never written")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::VolumeId;
    use crate::format::config::ArrayConfig;
    use crate::format::layout::{Layout, SlotRef, ZoneClass};
    use crate::format::root::PageRef;
    use crate::format::{Level, ServerId};
    use crate::protocol::{Features, SlabId};

    fn zone() -> Zone {
        let servers = [0, 1, 2].map(ServerId).into();
        let layout = Layout {
            slab: SlabId(1),
            class: ZoneClass::Data,
            parity: 1,
            rotates: true,
            servers,
            blocks: 64,
            unallocated: 0,
        };
        Zone { written_rows: 4, live: 3, ..Zone::new(layout) }
    }

    fn verdict(checked: Result<(), Inconsistency>) -> &'static str {
        checked.map_or_else(|Inconsistency(what)| what, |()| "sound")
    }

    #[test]
    fn root_that_could_not_be_mounted_or_that_forgets_something_is_caught() {
        let mut committed = Root::new(ArrayConfig::sample(Level::Five, &[1 << 30; 4]));
        committed.config.features = Features::KNOWN;
        let slot = SlotRef { second: false, bytes: 1, birth: Default::default() };
        committed.contents.pages.push(PageRef { host: zone().layout, slot });
        type Slip = fn(&mut Root);
        let slips: [(Slip, &str); _] = [
            (|_| {}, "sound"),
            (|root| root.contents.trees = vec![0; MAX_ROOT_SIZE].into(), "larger"),
            (|root| root.config.quorum_parity = 3, "decode"),
            (|root| root.stamp.counter = 0, "no newer"),
            (|root| root.config.checksummer.volume = VolumeId(9), "another volume"),
            (|root| root.config.members.truncate(3), "number of a server"),
            (|root| root.config.features = Features::NONE, "lacks a feature"),
            (|root| root.contents.next_slab = 0, "number of a slab"),
            (|root| root.contents.pages.clear(), "lacks a page"),
        ];
        for (slip, words) in slips {
            let mut next = committed.clone();
            next.stamp.counter += 1;
            slip(&mut next);
            let found = verdict(check_root(&committed, &next, &next.encode()));
            assert!(found.contains(words), "{found}, and not {words}");
        }
    }

    #[test]
    fn page_that_could_not_be_loaded_is_caught() {
        let check = |zone: Zone, members| {
            let zones = [zone];
            verdict(check_page(&zones, &Zone::encode_page(&zones), members))
        };
        assert_eq!(check(zone(), 3), "sound");
        assert!(check(zone(), 2).contains("decode"));
        assert!(check(Zone { live: 9, ..zone() }, 3).contains("decode"));
    }

    #[test]
    fn map_that_disagrees_with_its_zone_is_caught() {
        for (live, words) in
            [(5..8, "sound"), (4..8, "count"), (6..9, "never"), (99..102, "decode")]
        {
            let mut map = SpaceMap::default();
            map.set_run(live, 2);
            let found = verdict(check_map(&zone(), &map.encode()));
            assert!(found.contains(words), "{found}, and not {words}");
        }
    }
}
