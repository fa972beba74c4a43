//! Pins the messages between mounts.

use bytes::Bytes;

use super::call::{Action, Answer, Call, Handle, Version};
use super::delegation::{
    Deferred, Delegated, DelegatedInode, DelegationRequest, PlacedWrite, Purpose, WriteBehind,
};
use super::lead::Lead;
use super::lease::{Grant, Terms};
use super::lock::{Lock, LockKind, LockOwner};
use super::messages::{
    CallRequest, Introduction, Joining, LeaderRefusal, LeaderReply, LeaderRequest, MountId,
    RequestBody,
};
use super::mount_record::{GivenLock, MountNote, MountRecord, Place};
use super::service::MOUNT_PROTOCOL;
use crate::array::{BlockMap, LoanTerms, ServerExtents};
use crate::block::Position;
use crate::format::{Layout, ServerId, ZoneClass, ZoneId};
use crate::fs::{
    Applied, CallId, Creator, FsError, Inode, InodeFlags, InodeId, Kind, Remover, RenameMode,
    SetAttr, Time, Usage, Whence, XattrMode,
};
use crate::golden::{CHECKSUMMER, Golden, birth, stamp};
use crate::protocol::{ServerUid, SlabId, Span};

const LOCK: Lock =
    Lock { owner: LockOwner::Flock(2), kind: LockKind::Shared, first: 3, last: 4, pid: 5 };

const APPLIED: Applied = Applied {
    outcome: 1,
    sequence: 2,
    time: Time { secs: 3, nanos: 4 },
    basis: 5,
    is_private: true,
};

fn actions() -> Vec<Action> {
    let (name, id) = (|| Bytes::from("name"), InodeId(9));
    let (kind, by, target) = (Kind::Fifo, Creator::default(), "target".into());
    let (value, mode, groups) = ("value".into(), XattrMode::Replace, Some(vec![3]));
    vec![
        Action::Lookup(name()),
        Action::Attributes,
        Action::SetAttributes(SetAttr::default()),
        Action::ReadLink,
        Action::Create { name: Some(name()), kind, mode: 1, device: 2, target, by },
        Action::Link { directory: id, name: name() },
        Action::Remove { name: name(), as_directory: true, by: Remover(2) },
        Action::Rename { name: name(), to: (id, "to".into()), mode: RenameMode::Exchange },
        Action::Open,
        Action::Close,
        Action::Read { offset: 2, length: 3, directly: true },
        Action::Write { offset: 2, data: "data".into(), appends: true },
        Action::Copy { from: (id, 1), to: 2, length: 3 },
        Action::Allocate { bytes: (2, 3), keep_size: true, zero: false },
        Action::Punch { offset: 1, length: 2 },
        Action::Seek { offset: 2, whence: Whence::Hole },
        Action::Sync,
        Action::Bounds,
        Action::List { cookies: 1..2, limit: 3 },
        Action::Usage,
        Action::Xattr(name()),
        Action::XattrNames,
        Action::SetXattr { name: name(), value, mode, groups },
        Action::RemoveXattr(name()),
        Action::TestLock(LOCK),
        Action::SetLock { lock: LOCK, waits: false },
        Action::Birth,
        Action::SetFlags { flags: InodeFlags::APPEND_ONLY, may_protect: true },
    ]
}

fn answers() -> Vec<Answer> {
    let attr = Inode::new(Kind::File, 0o644, (1, 2), Time::default()).attr(InodeId(3));
    let version = Version { epoch: stamp(0).epoch, number: 2 };
    let extents = ServerExtents {
        server: ServerUid(1),
        address: "host:8000".to_owned(),
        spans: vec![Span { slab: SlabId(2), row: 3, count: 4 }],
        blocks: vec![(5, Position(6), birth(7))],
    };
    vec![
        Answer::Done,
        Answer::Attr(attr),
        Answer::Missing { is_exclusive: true },
        Answer::Opened { attr, version, was_shared: true },
        Answer::Data("data".into()),
        Answer::BlockMap(BlockMap { checksummer: CHECKSUMMER, servers: vec![extents] }, 8..9),
        Answer::Written { offset: 1, length: 2 },
        Answer::Offset(1),
        Answer::Bounds { parent: InodeId(1), next_cookie: 2 },
        Answer::Entries(Vec::new()),
        Answer::Usage(Usage { total: 1, used: 2, free: 3, inodes: 4 }),
        Answer::Names(vec![b"name".to_vec()]),
        Answer::Locked(version),
        Answer::Conflict(LOCK),
        Answer::Born(attr, Some(Time { secs: 4, nanos: 5 })),
    ]
}

fn delegated() -> Delegated {
    let inode = DelegatedInode {
        id: InodeId(1),
        inode: Inode::new(Kind::File, 0o644, (1, 2), Time::default()),
        extras: Default::default(),
        has_acl: true,
        version: Version { epoch: stamp(0).epoch, number: 2 },
        content: Some("data".into()),
    };
    Delegated {
        inodes: vec![inode],
        names: vec![("name".into(), Some(InodeId(3)))],
        numbers: 4..5,
        room: 6,
        sequence: 7,
        time: Time { secs: 8, nanos: 9 },
        keeps_access_times: false,
    }
}

fn loan() -> LoanTerms {
    let (slab, class, servers) = (SlabId(1), ZoneClass::Data, vec![ServerId(2), ServerId(3)]);
    let layout =
        Layout { slab, class, parity: 1, rotates: true, servers, blocks: 4, unallocated: 0 };
    LoanTerms {
        checksummer: CHECKSUMMER,
        stamp: stamp(5),
        zone: ZoneId(6),
        layout: layout.into(),
        rows: vec![7],
        servers: vec![(ServerUid(8), "host:8000".to_owned())],
    }
}

fn bodies() -> Vec<RequestBody> {
    let (opens, locks) = (vec![(Handle(3), InodeId(4))], vec![(InodeId(5), LOCK)]);
    let requests = Some([("trash".to_owned(), "7d".to_owned())].into());
    let introduction = Introduction {
        peer: crate::protocol::golden::peer(),
        requests,
        lead: Lead::Never,
        former_locks: vec![(InodeId(6), LOCK)],
    };
    let joining = Joining { leader: MountId(1), name: "name".to_owned(), last: 2, opens, locks };
    let call = Call { inode: InodeId(2), handle: Some(Handle(3)), action: Action::Sync };
    let call_id = Some(CallId { slot: 200, number: 5 });
    let request = CallRequest { call, call_id, is_repeated: true, is_replayable: false };
    vec![
        RequestBody::Join(Box::new(joining.clone())),
        RequestBody::Ready,
        RequestBody::Ping,
        RequestBody::Leave,
        RequestBody::Call(request.clone()),
        RequestBody::Admin("command".into()),
        RequestBody::JoinAs(Box::new(joining), introduction),
        RequestBody::CallOn(request.clone(), Terms { owner: Some(7), may_keep: false }),
        RequestBody::Replay(vec![(request.call, APPLIED)]),
        RequestBody::Delegate(DelegationRequest {
            serial: 1,
            inode: InodeId(2),
            purpose: Purpose::Change,
        }),
        RequestBody::WriteBehind(WriteBehind {
            serial: 1,
            deferred: vec![Deferred::Close(Handle(2))],
            loan: Some(stamp(4)),
            returns: Some(vec![InodeId(3)]),
        }),
        RequestBody::AwaitRecall(1),
        RequestBody::Borrow(1),
    ]
}

#[test]
fn stored_and_transmitted_bytes_stay() {
    let mut golden = Golden::default();
    golden.value("opening", (MOUNT_PROTOCOL.magic, MOUNT_PROTOCOL.version));
    golden
        .value("request", LeaderRequest { mount: MountId(5), session: 6, body: RequestBody::Ping });
    golden.variants("body of a request", bodies());
    golden.value("request for a description", LeaderRequest::describe(MountId(5)));
    golden.variants("action", actions());
    golden.variants("answer", answers());
    golden.variants("owner of a lock", [LockOwner::Fcntl(2), LockOwner::Flock(3)]);
    golden.variants("kind of lock", [LockKind::Unlocked, LockKind::Shared, LockKind::Exclusive]);
    golden.variants("wish to lead", [Lead::Prefer, Lead::Auto, Lead::Never]);
    let name = || "name".into();
    golden.variants(
        "purpose of a delegation",
        [
            Purpose::Change,
            Purpose::Create { name: name(), numbers: 2 },
            Purpose::Remove { name: name() },
            Purpose::Read { ahead: 3 },
        ],
    );
    let (call, id) = (Call { inode: InodeId(2), handle: None, action: Action::Sync }, InodeId(3));
    golden.variants(
        "deferred call",
        [
            Deferred::Change { call, applied: APPLIED, unlinked: Some(id) },
            Deferred::Open(Handle(2), id),
            Deferred::Close(Handle(2)),
            Deferred::Access(id, Time { secs: 4, nanos: 5 }),
            Deferred::Placed(PlacedWrite {
                inode: id,
                applied: APPLIED,
                head: "head".into(),
                blocks: 2,
                tail: "tail".into(),
            }),
        ],
    );
    let replies = [
        LeaderReply::Done,
        LeaderReply::Welcome { was_present: true, since: 2, keeps_trash: false },
        LeaderReply::Pong { durable: 1, place: 2, inode_base: 3 },
        LeaderReply::Served { answer: Err(FsError::Exists), change: 3, durable: 4 },
        LeaderReply::Admin("answer".into()),
        LeaderReply::Description(crate::protocol::golden::peer()),
        LeaderReply::Leased {
            answer: Ok(Answer::Done),
            change: 3,
            durable: 4,
            grants: vec![Grant { name: true, attributes: false, no_xattrs: true }],
            applied: Some(APPLIED),
        },
        LeaderReply::Joined {
            was_present: true,
            since: 2,
            unlocked: vec![InodeId(3)],
            is_overtaken: false,
            sequence: 4,
            room: 5,
        },
        LeaderReply::Replayed { made: 2, is_gone: true },
        LeaderReply::Delegated(Some(Box::new(delegated()))),
        LeaderReply::Lent(Some(Box::new(loan()))),
        LeaderReply::Taken { change: 2, durable: 3, is_recalled: true },
        LeaderReply::LentUnlessCompressible(Box::new(loan())),
    ];
    golden.variants("reply", replies);
    use LeaderRefusal::{Broken, CutOff, NotJoined, NotLeading, TooMany};
    golden
        .variants("refusal", [Broken("why".to_owned()), NotLeading, CutOff, NotJoined, TooMany(2)]);
    let record = MountRecord { is_present: true, leads: false, since: 2, tenure: 3, rank: 4 };
    golden.value("entry of the mount table", record);
    let given = Some(vec![GivenLock { file: InodeId(4), is_flock: true, is_exclusive: false }]);
    golden.value(
        "note of the mount table",
        MountNote { place: Place::of("name"), time: Time { secs: 2, nanos: 3 }, given },
    );
    golden.assert_pinned(include_str!("../../../golden/mount-protocol.txt"));
}
