//! A server that starts on any files, and is sent any requests.
#![no_main]

use std::sync::Arc;

use arbitrary::Arbitrary;
use raid5_core::block::{
    BLOCK_SIZE, Birth, ChecksumKind, Checksummer, Epoch, Position, Stamp, VolumeId,
};
use raid5_core::protocol::{Blocks, Identity, Put, Reply, Request, ServerUid, SlabId, Span};
use raid5_fuzz::MemoryDisk;
use raid5_server::{Client, Disk, Store};

const IDENTITY: Identity = Identity {
    checksummer: Checksummer { volume: VolumeId(1), checksum: ChecksumKind::Xxh3 },
    server: ServerUid(1),
};
/// Names, and the size of a slot for those that are rings.
const FILES: [(&str, u64); 6] = [
    ("raid5.identity", 4096),
    ("raid5.promise", 4096),
    ("raid5.roots", 1 << 20),
    ("raid5.slab.0", 48),
    ("raid5.slab.1.v2", 4096),
    ("other", 1),
];

#[derive(Arbitrary, Debug)]
enum Step<'a> {
    Scribble {
        file: u8,
        slot: u8,
        bytes: &'a [u8],
    },
    /// Writes a slot of a ring with a right checksum.
    Forge {
        file: u8,
        slot: u8,
        sequence: u64,
        record: &'a [u8],
    },
    Restart,
    /// Formats the server if it is blank, and attaches with what it says of itself.
    Attach,
    /// Puts blocks with right checksums.
    Put {
        slab: u8,
        row: u32,
        count: u8,
        counter: u8,
    },
    Request(&'a [u8]),
}

fn write(disk: &MemoryDisk, file: u8, slot: u8, bytes: &[u8]) {
    let (name, slot_size) = FILES[usize::from(file) % FILES.len()];
    disk.open(name, true).unwrap().write_at(bytes, u64::from(slot % 4) * slot_size).unwrap();
}

fn attach(client: &Client) {
    let _ = client.handle(Request::Format(IDENTITY));
    if let Ok(Reply::Greeting(greeting)) = client.handle(Request::Hello) {
        let _ =
            client.handle(Request::Attach(greeting.identity.unwrap_or(IDENTITY), greeting.promise));
    }
}

fn put(span: Span, counter: u8) -> Request {
    let (stamp, data) = (Stamp { epoch: Epoch(1), counter: counter.into() }, [counter; BLOCK_SIZE]);
    let tag = IDENTITY.checksummer.tag(&data, Birth(stamp), stamp, Position(0)).to_bytes();
    let count = span.count as usize;
    let blocks = Blocks { tags: tag.repeat(count).into(), data: data.repeat(count).into() };
    Request::Put(vec![Put { spans: vec![span], blocks }])
}

libfuzzer_sys::fuzz_target!(|steps: Vec<Step>| {
    let disk = Arc::new(MemoryDisk::default());
    let start = || Store::open(disk.clone()).ok().map(|store| store.client());
    let mut client = start();
    for step in steps.into_iter().take(64) {
        match (step, &client) {
            (Step::Scribble { file, slot, bytes }, _) => write(&disk, file, slot, bytes),
            (Step::Forge { file, slot, sequence, record }, _) => {
                let length = (record.len() as u32).to_le_bytes();
                let rest = [&sequence.to_le_bytes()[..], &length, record].concat();
                let checksum = ChecksumKind::Xxh3.digest(&rest).to_le_bytes();
                write(&disk, file, slot, &[&checksum[..], &rest].concat());
            }
            (Step::Restart, _) | (_, None) => client = start(),
            (Step::Attach, Some(client)) => attach(client),
            (Step::Put { slab, row, count, counter }, Some(client)) => {
                let span = Span { slab: SlabId(slab.into()), row, count: (count % 8).into() };
                let _ = client.handle(put(span, counter));
            }
            (Step::Request(bytes), Some(client)) => {
                let _ = postcard::from_bytes(bytes).map(|request| client.handle(request));
            }
        }
    }
});
