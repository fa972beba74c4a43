//! Pins the bytes of a stream, and tries the decoder on damaged ones.

use super::*;
use crate::fs::record::{Hold, Lineage, Standing};
use crate::golden::Golden;

const FILE: InodeId = InodeId(64);
const TIME: Time = Time { secs: 1 << 31, nanos: 7 };

fn gaps() -> Gaps {
    let mut gaps = Gaps::default();
    gaps.add((FILE, 300)..=(FILE, 400));
    gaps
}

fn records() -> Vec<Record> {
    let header = Header {
        source: VolumeId(1 << 100),
        id: SnapshotId(2),
        name: "new".into(),
        time: TIME,
        period: Some(Period::Daily),
        base: Some((SnapshotId(1), "old".into())),
        next_inode: 128,
        next_trash: 5,
        after: Some("a".into()),
        whole: gaps(),
        gaps: Gaps::default(),
    };
    let shares = vec![Share { first: 9, count: 2, is_of_base: true, source: (InodeId(65), 700) }];
    vec![
        Record::Header(Box::new(header)),
        Record::Delete(Table::Name.key(InodeId::ROOT, b"name").into()),
        Record::Put(Table::Body.key(FILE, &[]).into(), "text".into()),
        Record::Chunk(ChunkChange {
            holes: 1,
            reserved: 2,
            lost: 4,
            unread: 8,
            shares,
            ..ChunkChange::of((FILE, 3))
        }),
        Record::End,
    ]
}

fn encode(records: &[Record]) -> Vec<u8> {
    let mut encoder = Encoder::new();
    records.iter().for_each(|record| encoder.put(record, &[]));
    encoder.take().into()
}

fn decode(bytes: &[u8], piece: usize) -> Result<Vec<Record>> {
    let (mut decoder, mut records) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(piece) {
        decoder.feed(piece);
        while let Some((record, _)) = decoder.take()? {
            records.push(record);
        }
    }
    decoder.finish().map(|()| records)
}

#[test]
fn bytes_stay() {
    let mut golden = Golden::default();
    golden.bytes("stream", &encode(&records()));
    let hold = Hold {
        target: VolumeId(3),
        name: "nas:/a".to_owned(),
        time: TIME,
        has_good_copy: true,
        is_pending: false,
    };
    let lineage = Lineage {
        id: Some(SnapshotId(2)),
        is_received: true,
        gaps: gaps(),
        holds: vec![hold],
        ..Lineage::default()
    };
    golden.value("lineage", lineage);
    let incoming = Standing::Incoming { base: Some(SnapshotId(1)), after: "a".into() };
    golden.variants(
        "standing",
        [Standing::Kept, incoming, Standing::Shown { source: VolumeId(3), time: TIME }],
    );
    golden.value("identity", SnapshotId::of(&(VolumeId(3), 4u64, TIME)));
    golden.assert_pinned(include_str!("../../../../golden/stream.txt"));
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    let bytes = encode(&records());
    for piece in [1, 7, bytes.len()] {
        assert_eq!(decode(&bytes, piece), Ok(records()));
    }
    for at in 0..bytes.len() {
        assert_eq!(decode(&bytes[..at], 5), Err(BackupError::CutShort(at as u64)));
        for bit in 0..8 {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1 << bit;
            let error = decode(&damaged, 5).unwrap_err();
            assert!(
                matches!(
                    error,
                    BackupError::Damaged(_) | BackupError::NotAStream | BackupError::Version(_)
                ),
                "{error}"
            );
        }
    }
    assert!(decode(&[&bytes[..], &[0]].concat(), 5).is_err());
}

#[test]
fn record_that_no_volume_could_have_sent_is_refused() {
    let chunk = ChunkChange::of((FILE, 0));
    let share = Share { first: 0, count: 1, is_of_base: true, source: (FILE, 0) };
    let sharing = |share| Record::Chunk(ChunkChange { shares: vec![share], ..chunk.clone() });
    let name = |name: &[u8]| Record::Delete(Table::Name.key(InodeId::ROOT, name).into());
    for record in [
        name(b".."),
        name(b"a/b"),
        name(SNAPSHOTS_NAME),
        Record::Put(Table::Superblock.key(FILE, b"trash").into(), "off".into()),
        Record::Put(Table::Chunk.numbered(FILE, 0).into(), Bytes::new()),
        Record::Put(Table::Inode.key(FILE, &[]).into(), "?".into()),
        Record::Put(Table::Body.key(InodeId::SNAPSHOTS, &[]).into(), "?".into()),
        Record::Chunk(ChunkChange { holes: 1, reserved: 1, ..chunk.clone() }),
        Record::Chunk(ChunkChange { written: 1, ..chunk.clone() }),
        Record::Chunk(ChunkChange::of((FILE, u64::MAX))),
        sharing(Share { first: 127, count: 2, ..share }),
        sharing(Share { source: (FILE, u64::MAX), ..share }),
        sharing(Share { is_of_base: false, source: (FILE, 128), ..share }),
        records().remove(0),
    ] {
        let stream = encode(&[records().remove(0), record.clone(), Record::End]);
        assert!(matches!(decode(&stream, 99), Err(BackupError::Unsound(_))), "{record:?}");
    }
    let Record::Header(mut header) = records().remove(0) else { panic!("the header comes first") };
    header.time.secs = i64::MIN;
    assert!(matches!(decode(&encode(&[Record::Header(header)]), 99), Err(BackupError::Unsound(_))));
}
