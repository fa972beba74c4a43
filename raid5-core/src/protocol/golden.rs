//! Pins the messages between a mount and a block server.

use std::time::Duration;

use bytes::BytesMut;
use tarpc::{ClientMessage, Response};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::ServerCodec;
use super::*;
use crate::block::{Epoch, Position};
use crate::golden::{CHECKSUMMER, Golden, stamp};

const IDENTITY: Identity = Identity { checksummer: CHECKSUMMER, server: ServerUid(1) };
const PROMISE: Promise = Promise { epoch: Epoch(2), claimant: Claimant(3) };

fn blocks() -> Blocks {
    Blocks { tags: "tags".into(), data: "data".into() }
}

fn root() -> EncodedRoot {
    EncodedRoot { stamp: stamp(4), body: "root".into() }
}

fn requests() -> Vec<Request> {
    let spans = || vec![Span { slab: SlabId(1), row: 2, count: 3 }];
    let place = JournalPlace { chain: stamp(1), segment: 2, block: 3, blocks: 4 };
    vec![
        Request::Hello,
        Request::Format(IDENTITY),
        Request::Attach(IDENTITY, PROMISE),
        Request::Ping,
        Request::Get(spans()),
        Request::Check { spans: spans(), verify_from: stamp(4) },
        Request::Put(vec![Put { spans: spans(), blocks: blocks() }]),
        Request::Flush,
        Request::PutRoot(root()),
        Request::Damage { slab: SlabId(2), row: 3, part: BlockPart::Checksum },
        Request::Log(place, "record".into()),
        Request::ReadLog(place),
        Request::ListSlabs,
        Request::DropSlabs(vec![SlabId(2)]),
        Request::GetUnfenced(spans()),
        Request::Inventory,
        Request::Trouble,
        Request::PutLent(stamp(5), Put { spans: spans(), blocks: blocks() }),
        Request::FlushLent(stamp(5)),
        Request::Reserve(spans()[0]),
        Request::UseNearTags,
        Request::CheckJournal { reads_all: true },
        Request::MendJournal,
        Request::Select("/disk".to_owned()),
    ]
}

pub fn peer() -> PeerInfo {
    PeerInfo { version: "version".to_owned(), revision: ProtocolRevision(2), features: Features(3) }
}

fn replies() -> Vec<Reply> {
    let disk_space = DiskSpace { size: 5, disk_free: 6, disk: 7 };
    let (identity, root) = (Some(IDENTITY), Some(root()));
    let greeting =
        Greeting { identity, blank: false, promise: PROMISE, leased: true, root, disk_space };
    vec![
        Reply::Done,
        Reply::Greeting(Box::new(greeting)),
        Reply::DiskSpace(disk_space),
        Reply::Blocks(blocks()),
        Reply::Checked(vec![None, Some(TagSummary { position: Position(2), stamp: stamp(3) })]),
        Reply::Records(Records { records: vec!["record".into()], next: 2, unreadable: true }),
        Reply::Slabs(vec![SlabId(2)]),
        Reply::Description(ServerInfo { peer: peer(), machine: "nas1".parse().ok() }),
        Reply::Inventory(vec![(SlabId(2), 3)]),
        Reply::Trouble(Some("why".to_owned())),
        Reply::Superseded,
        Reply::LostRecords(true),
    ]
}

/// The envelope is tarpc's, so an upgrade of that crate could change it.
fn frames(golden: &mut Golden) {
    let mut codec = ServerCodec::<BlockServiceRequest, BlockServiceResponse>::default();
    let trace = ([1_u8; 16], 2_u64, 0_u8);
    let call = BlockServiceRequest::Call { request: Request::Flush };
    let body = postcard::to_stdvec(&(0_u8, Duration::from_secs(9), trace, 77_u64, call)).unwrap();
    let frame = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
    golden.bytes("frame of a request", &frame);
    let Ok(Some(ClientMessage::Request(request))) = codec.decode(&mut frame[..].into()) else {
        panic!("the frame does not decode")
    };
    assert!(matches!(request.message, BlockServiceRequest::Call { request: Request::Flush }));

    let message = Ok(BlockServiceResponse::Call(Err(Refusal::NotBlank)));
    let mut frame = BytesMut::new();
    codec.encode(Response { request_id: request.id, message }, &mut frame).unwrap();
    golden.bytes("frame of a reply", &frame);
}

#[test]
fn transmitted_bytes_stay() {
    let mut golden = Golden::default();
    golden.value("opening", (BLOCK_PROTOCOL.magic, BLOCK_PROTOCOL.version));
    frames(&mut golden);
    golden.variants("request", requests());
    golden.value("request for a description", Request::describe());
    golden.variants("reply", replies());
    golden.variants("part of a block", [BlockPart::Data, BlockPart::Checksum]);
    let refusals = [
        Refusal::Fenced(Epoch(2)),
        Refusal::NotAttached,
        Refusal::WrongIdentity,
        Refusal::NotBlank,
        Refusal::Malformed("why".to_owned()),
        Refusal::Disk("why".to_owned()),
        Refusal::Full,
        Refusal::Disks(vec!["/disk".to_owned()]),
        Refusal::NoSuchDisk,
        Refusal::NotMounted("why".to_owned()),
    ];
    golden.variants("refusal", refusals);
    golden.assert_pinned(include_str!("../../golden/block-protocol.txt"));
}
