//! Pins the bytes that the array stores.

use std::sync::Arc;

use bytes::Bytes;

use super::address::{ServerId, VirtualBlock, ZoneId};
use super::config::{ArrayConfig, Contact, Member, QuorumChange, Role, ScrubCursor};
use super::extensions::{Extension, Extensions};
use super::geometry::Level;
use super::journal_record::JournalRecord;
use super::layout::{Layout, Row, SlotKind, SlotRef, ZoneClass};
use super::root::{Contents, JournalRef, PageRef, Root, Staged};
use super::space_map::SpaceMap;
use super::stripe;
use super::zone::Zone;
use crate::block::{BLOCK_SIZE, ChecksumKind, Checksummer};
use crate::golden::{CHECKSUMMER, Golden, birth, stamp};
use crate::protocol::{Features, ServerUid, SlabId};

fn layout() -> Layout {
    let servers = [4, 0, 1, 3].map(ServerId).into();
    Layout {
        slab: SlabId(7),
        class: ZoneClass::Data,
        parity: 2,
        rotates: true,
        servers,
        blocks: 600,
        unallocated: 1,
    }
}

fn root() -> Root {
    let member = |number: u8| Member {
        offline: number == 1,
        behind_since: Some(stamp(11)),
        rebuild_from: Some(ZoneId(12)),
        holds: stamp(13),
        ..Member::new(ServerUid(number.into()), format!("host{number}:8000"), 1 << 40)
    };
    let slot = SlotRef { second: true, bytes: 14, birth: birth(15) };
    let config = ArrayConfig {
        checksummer: CHECKSUMMER,
        level: Level::Six,
        width_limit: 9,
        members: (0..5).map(member).collect(),
        quorum_parity: 2,
        change: Some(QuorumChange::Admit(ServerId(4))),
        reshaping: true,
        scrub: Some(ScrubCursor { zone: ZoneId(16), deep: false }),
        shrink_allowance: 17,
        contact: Some(Contact { mount: 18, addresses: vec!["desk:19".to_owned()] }),
        features: Features::NONE,
        extensions: Extensions::default(),
        machines: Default::default(),
        key_slot: None,
    };
    Root {
        stamp: stamp(1),
        config,
        contents: Contents {
            pages: vec![PageRef { host: layout().into(), slot }],
            trees: "trees".into(),
            next_slab: 20,
            staged: vec![Staged { zone: ZoneId(21), row: 22, stamp: stamp(23) }],
            refilled: [(ZoneId(24), stamp(25))].into(),
            settled: stamp(26),
            journal: Some(JournalRef { chain: stamp(27), first: 28, blocks: 29 }),
        },
    }
}

#[test]
fn stored_bytes_stay() {
    let mut golden = Golden::default();
    assert_eq!(Root::decode(&root().encode()), Ok(root()));
    golden.bytes("root", &root().encode().body);
    let for_metadata = Layout { class: ZoneClass::Metadata, parity: 3, ..layout() };
    let stored = postcard::to_stdvec(&for_metadata).unwrap();
    assert_eq!(postcard::from_bytes(&stored), Ok(for_metadata));
    golden.bytes("layout for metadata", &stored);
    let mut busy = root();
    busy.config.features = Features::METADATA_PARITY;
    busy.config.extensions.set(Extension::Recount, &30_u64);
    busy.config.extensions.set(Extension::Rewrite, &31_u64);
    golden.bytes("root with chores", &busy.encode().body);
    let mut extended = root();
    extended.config.features = Features::SETTINGS;
    use Extension::{BadBlocks, Events, LastRollback, LastScrub, Losses, TrashClock, Usage};
    let tags = [Events, BadBlocks, LastScrub, LastRollback, Losses, Usage, TrashClock];
    tags.into_iter()
        .zip(100_u8..)
        .for_each(|(tag, record)| _ = extended.config.extensions.set(tag, &record));
    assert_eq!(Root::decode(&extended.encode()), Ok(extended.clone()));
    golden.bytes("root with a feature and extensions", &extended.encode().body);
    let mut spread = root();
    let config = &mut spread.config;
    config.members.push(Member { role: Role::Witness, ..config.members[0].clone() });
    let machine = |id: ServerId| (id, format!("nas{}", id.0 / 2).parse().unwrap());
    config.machines.reported = config.listed().map(machine).collect();
    (config.features, config.machines.survive) = (Features::MACHINES, super::Survive::Machine);
    config.machines.counted = config.due_domains();
    config.machines.witness = Some(ServerId(5));
    config.begin_change(QuorumChange::Domains);
    assert_eq!(Root::decode(&spread.encode()), Ok(spread.clone()));
    golden.bytes("root with machines", &spread.encode().body);
    let mut gaps = super::gaps::Gaps::everywhere(Some(stamp(2)));
    gaps.clear(super::address::VirtualBlock(3)..super::address::VirtualBlock(4));
    let predecessor = super::config::Predecessor {
        member: root().config.members[1].clone(),
        was_whole: true,
        is_needed: false,
        earlier: None,
    };
    golden
        .value("new losses", (Extension::NewLosses as u16, vec![VirtualBlock(1)..VirtualBlock(2)]));
    golden.value("gaps", (Extension::Gaps as u16, vec![(ServerUid(1), gaps)]));
    golden
        .value("predecessors", (Extension::Predecessors as u16, vec![(ServerUid(1), predecessor)]));
    golden.value("bad blocks", super::health_records::BadBlocks(vec![(ServerUid(1), 2)]));
    let scrub = super::health_records::LastScrub {
        finished: 1,
        stripes: 2,
        damaged: 3,
        repaired: 4,
        lost_stripes: 5,
    };
    golden.value("last scrub", Some(scrub));
    golden.variants("level", [Level::One, Level::Four, Level::Five, Level::Six]);
    let roles =
        [Role::Active, Role::Leaving, Role::Joining, Role::Spare, Role::Removed, Role::Witness];
    golden.variants("role", roles);
    let changes = [
        QuorumChange::Admit(ServerId(1)),
        QuorumChange::Dismiss(ServerId(2)),
        QuorumChange::Parity(3),
        QuorumChange::Domains,
    ];
    golden.variants("change of quorums", changes);

    let map = Some(SlotRef { second: false, bytes: 5, birth: birth(6) });
    let layout = Arc::new(layout());
    let zone =
        Zone { layout, written_rows: 40, live: 30, free_stripes: 200, latest: stamp(4), map };
    golden.value("table page", vec![zone.clone()]);
    let mut map = SpaceMap::default();
    map.set_run(3..20, 1);
    map.set_run(5..12, 4);
    map.unallocated.set(30, true);
    golden.bytes("space map", &map.encode());
    let record =
        JournalRecord { index: 1, closes: true, follows_commit: false, payload: "changes".into() };
    golden.bytes("journal record", &record.encode());

    let slots = [SlotKind::SpaceMap, SlotKind::TablePage];
    let rows = slots.map(|kind| [false, true].map(|second| zone.layout.slot_row(kind, second)));
    golden.value("rows of the slots", rows);
    let row = Row { zone: ZoneId(2), layout: zone.layout, row: 17 };
    golden.value("servers of a stripe", Vec::from_iter(row.cells().map(|cell| cell.server)));
    for checksum in [ChecksumKind::Xxh3, ChecksumKind::Md5] {
        let column = |fill: u8| (birth(fill.into()), Bytes::from(vec![fill; BLOCK_SIZE]));
        let columns = vec![column(0x53), column(0xca)];
        let image =
            stripe::encode(&Checksummer { checksum, ..CHECKSUMMER }, &row, stamp(3), columns);
        let tags = Vec::from_iter(image.iter().flat_map(|block| block.tag.to_bytes()));
        golden.bytes(&format!("tags of a stripe under {checksum}"), &tags);
    }
    golden.assert_pinned(include_str!("../../golden/array.txt"));
}
