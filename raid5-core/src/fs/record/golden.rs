//! Pins the bytes that the filesystem stores, and the values of its calls.

use super::calls::{Creator, DirEntry, RenameMode, SetAttr, Usage, Whence, XattrMode};
use super::chunk::{Chunk, Delta, Slot};
use super::dirent::{CookieEntry, NameEntry};
use super::error::FsError;
use super::extras::{Extras, InodeFlags};
use super::inode::{Inode, InodeId, Kind, Time};
use super::journal::{BatchRecord, KeyChange};
use super::keys::Table;
use super::losses::{Losses, LostFile};
use super::quota::{Accounting, Amount, Quota, Subject};
use super::reports::{
    Audit, DamagedFiles, FileExtent, SnapshotInfo, TrashEntry, TrashListing, Undeleted,
};
use super::snapshot::{Head, Label, Period, Snapshot};
use super::superblock::{Counters, Superblock};
use super::trash::{Removed, Remover, TrashCounters};
use crate::array::ArrayError;
use crate::format::{Extent, ServerId, VirtualBlock};
use crate::golden::{Golden, birth};
use crate::tree::{Tree, Value};

fn time(secs: i64) -> Time {
    Time { secs, nanos: 999 }
}

fn extent(start: u64) -> Extent {
    Extent { start: VirtualBlock(start), len: 1, birth: birth(2) }
}

fn inode() -> Inode {
    Inode {
        kind: Kind::Symlink,
        mode: 0o4751,
        uid: 1,
        gid: 2,
        links: 3,
        size: 4,
        blocks: 5,
        device: 6,
        accessed: time(-7),
        modified: time(8),
        changed: time(9),
        inline: false,
        trimming: true,
        xattr_names: 10,
        xattr_values: 11,
        era: 12,
        trashed: 13,
        generation: 14,
        parent: InodeId(15),
        next_cookie: 16,
        next_child: 17,
        extras: Extras::default(),
    }
}

fn stored(golden: &mut Golden) {
    use Table::{Body, Cookie, Name, Orphan, Trash, Xattr};
    let tables =
        [Table::Inode, Name, Cookie, Body, Xattr, Table::Chunk, Orphan, Trash, Table::Superblock];
    golden.bytes("keys", &tables.map(|table| table.numbered(InodeId(258), 772)).concat());
    golden.value("inode", inode());
    let extras = Extras { born: Some(time(18)), flags: InodeFlags::APPEND_ONLY, project: None };
    let stored = postcard::to_stdvec(&Inode { extras, ..inode() }.stored()).unwrap();
    golden.bytes("inode with extras", &stored);
    assert_eq!(Inode::decode(&stored).unwrap().extras, extras);
    let extras = Extras { project: Some(InodeId(300)), ..extras };
    let stored = postcard::to_stdvec(&Inode { extras, ..inode() }.stored()).unwrap();
    golden.bytes("inode with a project", &stored);
    assert_eq!(Inode::decode(&stored).unwrap().extras, extras);
    let (limit, used) = (Amount { bytes: 1, files: 2 }, Amount { bytes: 3, files: 4 });
    golden.value("quota", Quota { limit, used, born: Some(time(5)), within: Some(InodeId(6)) });
    golden.value("accounting", Accounting { inode_base: 1, round: 2, counted_below: InodeId(3) });
    let subjects = [Subject::Directory(InodeId(300)), Subject::User(2), Subject::Group(3)];
    golden.variants("subject", subjects);
    golden.bytes("quota keys", &subjects.map(Subject::key).concat());
    use Kind::{BlockDevice, CharDevice, Directory, Fifo, File, Socket, Symlink};
    golden.variants("kind", [File, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice]);
    golden.value("entry by name", NameEntry { inode: InodeId(1), cookie: 2 });
    golden.value("entry by cookie", CookieEntry { inode: InodeId(1), name: "name".into() });
    let (directory, name, inode, by) = (InodeId(1), "name".into(), InodeId(2), Remover(3));
    let removed = Removed { directory, name, inode, by, time: 4, expires: 5, bytes: 6 };
    golden.value("entry of the trash", removed);

    let mut delta = Delta::reserving(1 << 100);
    delta.append(1, Slot::Zeros);
    delta.append(2, Slot::Page("page".into()));
    delta.append(3, Slot::Stored(extent(30)));
    let Value { bytes, extents } =
        Chunk::default().with(&delta, &mut [Slot::Stored(extent(20))].into_iter()).unwrap();
    golden.value("chunk", (bytes, extents));
    let (compression, extents) = (super::Compression::Zstd, vec![extent(40)]);
    let record = super::Record { compression, holds: 0b1100, skip: 41, length: 42, extents };
    let mut clone = Delta::default();
    clone.append(1, Slot::Stored(extent(30)));
    clone.append(35, Slot::Compressed(record.into(), 3));
    let Value { bytes, extents } = Chunk::default().with(&clone, &mut std::iter::empty()).unwrap();
    golden.value("chunk with a record", (bytes, extents));
    golden.variants(
        "change",
        [KeyChange::Put("put".into()), KeyChange::Delete, KeyChange::Chunk(delta)],
    );
    let trash = TrashCounters { next: 4, entries: 5, bytes: 6 };
    let counters = Counters { next_inode: 1, inodes: 2, reserved: 3, trash };
    golden.value(
        "journal record",
        BatchRecord { counters, changes: vec![(vec![7], KeyChange::Delete)] },
    );

    let catalog = Head { tree: Tree(vec![extent(7)]), serial: 8, inode_base: 9 };
    let own_keys = super::superblock::SuperblockKeys([(vec![9, 10], "entry".into())].into());
    golden.value(
        "superblock",
        Superblock { tree: Tree(vec![extent(11)]), counters, catalog, own_keys },
    );
    golden.bytes("key of a setting", &super::superblock::SuperblockKeys::setting("trash"));
    let mut clock = super::trash::TrashClock::default();
    clock.advance(std::time::Duration::from_millis(7), 8, trash);
    golden.value("clock of the trash", clock);
    let file = LostFile { path: "path".into(), is_rooted: true, offset: 4, block: VirtualBlock(5) };
    let stripes = vec![VirtualBlock(2)..VirtualBlock(3), VirtualBlock(8)..VirtualBlock(9)];
    golden.value(
        "losses",
        Losses {
            stripes,
            files: vec![file],
            file_count: 6,
            is_partial: false,
            nodes: 7,
            is_unsearched: true,
        },
    );
    golden.variants("period", [Period::Hourly, Period::Daily, Period::Weekly]);
    let label =
        Label { serial: 7, name: "name".into(), time: time(8), period: Some(Period::Daily) };
    let (left_from, tree) = (Some("key".into()), Tree(vec![extent(9)]));
    golden.value(
        "snapshot",
        Snapshot { label, counters, left_from, tree, lineage: Default::default() },
    );
}

fn transmitted(golden: &mut Golden) {
    let attr = inode().attr(InodeId(18));
    golden.value("entry of a listing", DirEntry { name: "name".into(), cookie: 19, attr });
    let set = SetAttr {
        mode: Some(1),
        uid: Some(2),
        gid: Some(3),
        size: Some(4),
        accessed: Some(time(5)),
        modified: Some(time(6)),
        drop_privileges: true,
    };
    golden.value("attributes to set", set);
    golden.value("creator", Creator { uid: 1, gid: 2, umask: 3 });
    golden.value("usage", Usage { total: 1, used: 2, free: 3, inodes: 4 });
    let whiteout = RenameMode::Whiteout { uid: 2, gid: 3, replaces: true };
    golden.variants(
        "rename",
        [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange, whiteout],
    );
    golden.variants("whence", [Whence::Data, Whence::Hole]);
    golden.variants("xattr mode", [XattrMode::Any, XattrMode::Create, XattrMode::Replace]);

    golden.value("extent of a file", FileExtent { offset: 3, extent: extent(4) });
    golden.value("audit", Audit { miscounted: 1, lost_nodes: 2 });
    let files = vec![b"path".to_vec()];
    golden.value("damaged files", DamagedFiles { files, more_files: true, lost_nodes: 2 });
    let (name, period) = ("name".into(), Some(Period::Weekly));
    golden.value("listed snapshot", SnapshotInfo { name, time: time(3), period, root: InodeId(4) });
    let entry = TrashEntry { path: "path".into(), attr, time: time(20), by: Remover(21) };
    golden.value("listed trash", TrashListing { entries: vec![entry], more: 22 });
    golden.value("undeleted", Undeleted { restored: 1, taken: 2, earlier: 3 });
}

fn errors(golden: &mut Golden) {
    use FsError::*;
    let of_array = [
        ArrayError::Lost(VirtualBlock(1), "why".to_owned()),
        ArrayError::Damaged(VirtualBlock(2)),
        ArrayError::Deposed,
        ArrayError::Full,
        ArrayError::TimedOut,
        ArrayError::Halted("why".to_owned()),
        ArrayError::OutOfReach(ServerId(3)),
        ArrayError::LacksServers,
        ArrayError::Salvage,
    ];
    golden.variants("error of the array", of_array);
    let errors = [
        NotFound,
        Stale,
        Exists,
        NotDirectory,
        IsDirectory,
        NotEmpty,
        NameTooLong,
        Invalid,
        FileTooLarge,
        NoSpace,
        TooManyLinks,
        NotPermitted,
        Denied,
        ReadOnly,
        NoAttribute,
        AttributeName,
        AttributeTooLarge,
        Unsupported,
        PastEnd,
        Busy,
        StateLost,
        InDoubt,
        NoLeader,
        Deadlock,
        TooManyLocks,
        Damaged,
        Array(ArrayError::Full),
        WrongReply,
        Interrupted,
        OverQuota,
        OtherProject,
    ];
    golden.variants("error", errors);
}

#[test]
fn stored_and_transmitted_bytes_stay() {
    let mut golden = Golden::default();
    stored(&mut golden);
    transmitted(&mut golden);
    errors(&mut golden);
    golden.assert_pinned(include_str!("../../../golden/filesystem.txt"));
}
