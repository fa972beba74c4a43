//! A small volume in memory, and calls that try whatever has become of it.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::array::Array;
use raid5_core::block::ChecksumKind;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{
    Access, AccessTimes, Creator, Fs, InodeId, Kind, NewInode, Options, RenameMode, SetAttr, Time,
    Whence, XattrMode,
};
use raid5_core::maintenance::Maintenance;
use raid5_core::memory::MemoryBudget;
use raid5_core::servers::{ArraySettings, VolumePlan, create_volume};

use crate::MemoryServers;

pub const ROOT: InodeId = InodeId::ROOT;
const ATTRIBUTE: (&[u8], &[u8]) = (b"user.a", b"value");
pub const OPTIONS: Options = Options {
    cache_bytes: 1 << 20,
    access: Access { is_read_only: false, times: AccessTimes::All },
    owner: (0, 0),
    clock: Time::default,
};

pub async fn new_array(seed: u128) -> Arc<Array> {
    let (dialer, addresses) = (Arc::new(MemoryServers::default()), ["a", "b"].map(String::from));
    let plan = VolumePlan {
        shape: Default::default(),
        checksum: ChecksumKind::Xxh3,
        seed,
        key_slot: None,
    };
    create_volume(&*dialer, &addresses, plan).await.unwrap();
    let (addresses, io_timeout) = (addresses.into(), Duration::from_secs(2));
    let (spare_after, assume_lost) = (Duration::MAX, Vec::new());
    let settings = ArraySettings {
        key: None,
        requires_encryption: false,
        dialer,
        addresses,
        io_timeout,
        memory: MemoryBudget::AMPLE,
        spare_after,
        assume_lost,
        seed: 2,
    };
    Maintenance::open(settings).await.unwrap().array().clone()
}

pub async fn populate(fs: &Fs) -> Vec<(&'static [u8], InodeId)> {
    let mut made = Vec::new();
    for (name, new, size) in [
        (&b"tiny"[..], NewInode::new(Kind::File, 0o644), 10),
        (b"large", NewInode::new(Kind::File, 0o644), 9000),
        (b"directory", NewInode::new(Kind::Directory, 0o755), 0),
        (b"link", NewInode { target: b"tiny", ..NewInode::new(Kind::Symlink, 0o777) }, 0),
    ] {
        let id = fs.create(Local, ROOT, Some(name), new, Creator::default()).await.unwrap().inode;
        fs.write(Local, id, 0, &vec![1; size]).await.unwrap();
        fs.set_xattr(Local, id, ATTRIBUTE, XattrMode::Any, |_| true).await.unwrap();
        made.push((name, id));
    }
    fs.keep_trash(Some(Duration::MAX));
    fs.link(Local, made[0].1, made[2].1, b"removed").await.unwrap();
    fs.unlink(Local, made[2].1, b"removed").await.unwrap();
    fs.take_snapshot(b"sound").await.unwrap();
    made
}

/// Any call may fail. None may panic or hang.
pub async fn exercise(fs: &Fs, name: &[u8], id: InodeId) {
    let size = fs.attributes(id).await.map_or(0, |attr| attr.size);
    let _ = fs.list(id, 0..u64::MAX, 100).await;
    let _ = fs.read_link(id).await;
    let _ = fs.extents(id, 0).await;
    for offset in [0, size.saturating_sub(1)] {
        let _ = fs.read(id, offset, 10_000).await;
        let _ = fs.seek(id, offset, Whence::Hole).await;
        let _ = fs.punch_hole(Local, id, offset, 5).await;
    }
    let _ = fs.xattr_names(id).await;
    let _ = fs.set_xattr(Local, id, ATTRIBUTE, XattrMode::Any, |_| true).await;
    let _ = fs.copy(Local, (id, 0), (id, 1 << 20), 10_000).await;
    let _ = fs.write(Local, id, size, b"more").await;
    let _ = fs.allocate(Local, id, (20_000, 5000), false, false).await;
    let _ = fs
        .set_attributes(Local, id, SetAttr { size: Some(5), mode: Some(0), ..<_>::default() })
        .await;
    let _ =
        fs.create(Local, id, Some(b"new"), NewInode::new(Kind::Directory, 0), <_>::default()).await;
    let _ = fs.link(Local, id, ROOT, b"other").await;
    let _ = fs.rename(Local, (ROOT, name), (ROOT, b"moved"), RenameMode::Replace).await;
    let _ = fs.unlink(Local, ROOT, b"moved").await;
    fs.usage();
}

pub async fn exercise_history(fs: &Fs) {
    let _ = fs.list_trash(b"", 1 << 20).await;
    let _ = fs.undelete(b"", None, drop).await;
    let _ = fs.empty_trash().await;
    let _ = fs.roll_back(b"sound", b"spoilt").await;
    let _ = fs.roll_back(b"spoilt", b"again").await;
    let _ = fs.list(InodeId::SNAPSHOTS, 0..u64::MAX, 100).await;
    let _ = fs.delete_snapshot(b"sound").await;
}
