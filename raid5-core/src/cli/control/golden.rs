//! Pins the messages between `raid5-admin` and a mount.

use super::{ControlServiceRequest as Ask, ControlServiceResponse as Told, *};
use crate::block::{ChecksumKind, VolumeId};
use crate::encryption::Secret;
use crate::format::{Level, ServerId, VirtualBlock};
use crate::fs::backup::{
    BackupState, Change, ChangeKind, Changes, Incoming, KnownSnapshot, Received, Replica,
    Retention, SendRequest, Sent,
};
use crate::fs::{
    Amount, Amputation, Gaps, Hold, Inode, InodeId, Kind, Limits, Paths, QuotaReport, SnapshotId,
    SpaceUse, Subject, Time, Undeleted, Usage, User,
};
use crate::golden::Golden;
use crate::maintenance::{
    Condition, Corruption, Progress, ServerLoad, ServerState, StripeMember, StripeReport,
    VolumeState,
};
use crate::protocol::BlockPart;

const PROGRESS: Progress = Progress { done: 30, total: 31 };

fn text(text: &str) -> String {
    text.to_owned()
}

fn hold() -> Hold {
    Hold {
        target: VolumeId(1),
        name: text("name"),
        time: Time::default(),
        has_good_copy: true,
        is_pending: false,
    }
}

fn backup_state() -> BackupState {
    let (id, time) = (SnapshotId(2), Time { secs: 3, nanos: 4 });
    let snapshot =
        KnownSnapshot { id, name: "name".into(), time, gaps: Gaps::default(), holds: vec![hold()] };
    BackupState {
        volume: VolumeId(5),
        snapshots: vec![snapshot.clone()],
        replica: Some(Replica { source: VolumeId(6), snapshot, time }),
        incoming: Some(Incoming { id, base: Some(SnapshotId(7)), after: "key".into() }),
    }
}

fn requests() -> Vec<Ask> {
    let (block, inode, id, name) = (VirtualBlock(2), InodeId(3), ServerId(4), || "name".into());
    let corruption = Corruption { part: BlockPart::Data, parity: true, force: false };
    vec![
        Ask::Status {},
        Ask::Stats { reset: true },
        Ask::Settings {},
        Ask::Inspect { block },
        Ask::Corrupt { block, corruption },
        Ask::Locate { inode, offset: 5 },
        Ask::Inode { inode },
        Ask::Offline { id },
        Ask::Online { id },
        Ask::Start { job: Job::Remove { id } },
        Ask::Follow { job: JobId(5) },
        Ask::Unmount {},
        Ask::Snapshots {},
        Ask::SnapshotBytes { root: inode },
        Ask::TakeSnapshot { name: name() },
        Ask::DeleteSnapshot { name: name() },
        Ask::RollBack { name: name() },
        Ask::Trash { top: name() },
        Ask::Undelete { path: name(), to: Some("to".into()) },
        Ask::EmptyTrash {},
        Ask::Describe {},
        Ask::Report {},
        Ask::Set { name: text("name"), value: Some(text("value")), confirmed: true },
        Ask::Upgrade {},
        Ask::DropLost { token: Some(7) },
        Ask::HandOver { to: Some(text("to")) },
        Ask::Resume { job: Job::Remove { id: ServerId(2) } },
        Ask::ReportLostPages { mount: text("mount"), cause: text("cause") },
        Ask::OfflineAll { ids: vec![id] },
        Ask::TrashOf { user: User { uid: 1, groups: vec![2] }, top: name() },
        Ask::UndeleteAs {
            user: User { uid: 1, groups: vec![2] },
            path: name(),
            to: Some("to".into()),
        },
        Ask::Changes { from: name(), to: Some("to".into()) },
        Ask::StartSend {
            request: SendRequest {
                from: Some("from".into()),
                name: name(),
                after: Some("key".into()),
                whole: Gaps::default(),
            },
        },
        Ask::Pull { id: TransferId(2) },
        Ask::CancelSend { id: TransferId(2) },
        Ask::StartReceive { makes_replica: true },
        Ask::Push { id: TransferId(2), bytes: name() },
        Ask::EndReceive { id: TransferId(2) },
        Ask::AbortReceive {},
        Ask::BackupState {},
        Ask::SnapshotPresent { anew: true },
        Ask::Hold { name: name(), hold: hold() },
        Ask::ForgetTarget { target: text("target") },
        Ask::SettleReplica {
            id: SnapshotId(2),
            time: Time::default(),
            retention: Retention { hourly: 3, daily: 4, weekly: 5 },
        },
        Ask::Promote {},
        Ask::SetQuota {
            subject: Subject::User(2),
            limits: Some(Limits { bytes: Some(3), files: Some(4) }),
        },
        Ask::Quotas {},
        Ask::SpaceUse {},
        Ask::FreedBy { names: vec![name()] },
        Ask::ChangeKey { secret: Secret::Passphrase("words".to_owned()) },
    ]
}

fn status() -> Status {
    let load = |first| Load { requests: first, bytes_read: first + 1, bytes_written: first + 2 };
    let server = ServerStatus {
        id: ServerId(10),
        address: text("host:8000"),
        state: ServerState::Behind,
        size: 11,
        used: 12,
        unusable: 13,
        leaving: true,
        load: load(14),
        load_per_second: load(17),
        checksum_errors: 20,
        progress: Some(PROGRESS),
        advice: Some(text("advice")),
        version: Some(text("takes no bytes")),
        machine: Some(text("nor does this")),
        witness: true,
    };
    let job = RunningJob {
        kind: text("kind"),
        server: Some(ServerId(21)),
        title: text("title"),
        progress: PROGRESS,
        seconds_left: Some(22),
    };
    Status {
        mount: text("/mnt"),
        state: VolumeState::Rebuilding,
        role: MountRole::Follower,
        level: 5,
        spare_failures: 3,
        space: Usage { total: 6, used: 7, free: 8, inodes: 9 },
        servers: vec![server],
        mounts: vec![MountStatus { name: text("name"), role: MountRole::Leader, version: None }],
        jobs: vec![job],
        advice: vec![text("more advice")],
        events: vec![Event {
            time: text("now"),
            severity: Severity::Error,
            message: text("event"),
        }],
        lost_file_count: 23,
        ..Status::default()
    }
}

fn settings() -> SettingsReport {
    SettingsReport {
        volume: text("volume"),
        format_version: 2,
        level: 3,
        width: 4,
        data_blocks: 5,
        parity_blocks: 6,
        block_size: 7,
        checksum: ChecksumKind::Xxh3,
        epoch: 8,
        zones: 9,
        servers: vec![text("host:8000")],
        cache: 10,
        io_timeout_seconds: 11.5,
        read_only: true,
        pid: 12,
        log: Some("/log".into()),
    }
}

fn stripe() -> StripeReport {
    let member = StripeMember {
        server: ServerId(2),
        block: Some(VirtualBlock(3)),
        condition: Condition::Ok,
        slab: 4,
        row: 5,
        birth: Some(text("birth")),
        stamp: Some(text("stamp")),
        checksum: Some(text("checksum")),
    };
    StripeReport { members: vec![member], recoverable: false, data: Some("data".into()) }
}

fn responses() -> Vec<Told> {
    let (server, block) = (ServerId(2), VirtualBlock(3));
    let load = ServerLoad {
        id: server,
        requests: 3,
        blocks_read: 4,
        blocks_written: 5,
        checksum_errors: 6,
    };
    let attr = Inode::new(Kind::File, 0o644, (1, 2), Time::default()).attr(InodeId(3));
    vec![
        Told::Status(status()),
        Told::Stats(vec![load]),
        Told::Settings(settings()),
        Told::Inspect(Ok(stripe())),
        Told::Corrupt(Ok(server)),
        Told::Locate(Ok(Location {
            block,
            server,
            parity_servers: vec![ServerId(4)],
            inline: true,
        })),
        Told::Inode(Ok(InodeReport { attr, extents: Vec::new(), more_extents: true })),
        Told::Offline(Ok(())),
        Told::Online(Err(Failure::new(Failure::FAILED, "why"))),
        Told::Start(Ok(JobId(2))),
        Told::Follow(Ok(JobState::Running(PROGRESS))),
        Told::Unmount(Ok(())),
        Told::Snapshots(SnapshotList { snapshots: Vec::new(), being_freed: 2 }),
        Told::SnapshotBytes(Some(2)),
        Told::TakeSnapshot(Ok(())),
        Told::DeleteSnapshot(Ok(())),
        Told::RollBack(Ok("name".into())),
        Told::Trash(Ok(Trash { is_on: true, listing: Default::default() })),
        Told::Undelete(Ok(Undeleted::default())),
        Told::EmptyTrash(Ok(2)),
        Told::Describe(crate::protocol::golden::peer()),
        Told::Report(text("{}")),
        Told::Set(Ok(())),
        Told::Upgrade(Ok(vec![text("feature")])),
        Told::DropLost(Ok(Amputation {
            nodes: 1,
            token: 2,
            dropped: Paths { first: vec!["dropped".into()], count: 3 },
            found: Paths { first: Vec::new(), count: 4 },
            reset: Paths { first: Vec::new(), count: 5 },
            untraced: 6,
            loses_snapshots: true,
            last_hopes: vec![text("address")],
        })),
        Told::HandOver(Ok(text("name"))),
        Told::Resume(Ok(JobId(3))),
        Told::ReportLostPages(()),
        Told::OfflineAll(Ok(())),
        Told::TrashOf(Ok(Trash { is_on: true, listing: Default::default() })),
        Told::UndeleteAs(Ok(Undeleted::default())),
        Told::Changes(Ok(Changes {
            changes: vec![Change {
                change: ChangeKind::Renamed,
                kind: Kind::File,
                path: "to".into(),
                from: Some("from".into()),
            }],
            is_partial: true,
        })),
        Told::StartSend(Ok((TransferId(2), 3))),
        Told::Pull(Ok(Pulled::End(Sent {
            bytes: 2,
            lost_bytes: 3,
            lost_files: vec!["path".into()],
        }))),
        Told::CancelSend(()),
        Told::StartReceive(Ok(TransferId(2))),
        Told::Push(Ok(())),
        Told::EndReceive(Ok(Received {
            name: "name".into(),
            bytes: 2,
            saved: Some("saved".into()),
            lost_files: vec!["path".into()],
            has_gaps: true,
        })),
        Told::AbortReceive(Ok(true)),
        Told::BackupState(Ok((backup_state(), true))),
        Told::SnapshotPresent(Ok("name".into())),
        Told::Hold(Ok(())),
        Told::ForgetTarget(Ok(())),
        Told::SettleReplica(Ok(vec!["name".into()])),
        Told::Promote(Ok("name".into())),
        Told::SetQuota(Ok(())),
        Told::Quotas(Ok(vec![QuotaReport {
            subject: Subject::Directory(InodeId(2)),
            path: Some("path".into()),
            limit: Amount { bytes: 3, files: 4 },
            used: Some(Amount { bytes: 5, files: 6 }),
        }])),
        Told::SpaceUse(Ok((
            SpaceUse {
                files: 1,
                trash: 2,
                snapshots: 3,
                metadata: 4,
                preallocated: 5,
                free: 6,
                reserve: 7,
                size: 8,
            },
            [(9, Amount { bytes: 10, files: 11 })].into(),
        ))),
        Told::FreedBy(Ok(2)),
        Told::ChangeKey(Ok(())),
    ]
}

fn jobs(golden: &mut Golden) {
    let id = ServerId(2);
    let jobs = [
        Job::Repair { id, to: Some(text("to")) },
        Job::Scrub { deep: true, dry_run: false },
        Job::Add { address: text("host:8000"), spare: true },
        Job::Remove { id },
        Job::Reshape { level: Level::Six, width: Some(4) },
        Job::AddWitness { address: text("host:8000") },
        Job::RemoveAll { ids: vec![id] },
        Job::Survive {
            survive: crate::format::Survive::Machine,
            level: Level::Six,
            width: Some(4),
        },
        Job::Trim,
        Job::Compact,
        Job::Replace { id, from: text("from"), to: text("to") },
    ];
    golden.variants("job", jobs);
    let findings = Findings {
        added: Some(id),
        stripes: 3,
        damaged: vec![(ServerId(4), 5)],
        repaired: 6,
        lost_stripes: 7,
        damaged_files: Default::default(),
        skipped: vec![ServerId(8)],
        audit: Some(Default::default()),
    };
    golden.variants("state of a job", [JobState::Running(PROGRESS), JobState::Done(findings)]);
}

fn states(golden: &mut Golden) {
    use ServerState::{Behind, Blank, Foreign, Offline, Online, Rebuilding, Spare, Unreachable};
    let states = [Online, Unreachable, Offline, Behind, Blank, Foreign, Rebuilding, Spare];
    golden.variants("state of a server", states);
    use VolumeState::{Degraded, Healthy, Unavailable};
    golden.variants(
        "state of a volume",
        [Healthy, Degraded, VolumeState::Rebuilding, Unavailable, VolumeState::Damaged],
    );
    use Condition::{Damaged, Stale};
    golden.variants("condition", [Condition::Ok, Damaged, Stale, Condition::Unreachable]);
    golden.variants("role", [MountRole::Leader, MountRole::Follower]);
    golden.variants("severity", [Severity::Info, Severity::Warning, Severity::Error]);
}

#[test]
fn transmitted_bytes_stay() {
    let mut golden = Golden::default();
    golden.value("opening", (CONTROL_PROTOCOL.magic, CONTROL_PROTOCOL.version));
    golden.variants("request", requests());
    golden.variants("response", responses());
    golden.value("failure with a code", Failure::new(Failure::LOST, "why"));
    golden.value("events in a root", status().events);
    jobs(&mut golden);
    states(&mut golden);
    golden.assert_pinned(include_str!("../../../golden/control-protocol.txt"));
}
