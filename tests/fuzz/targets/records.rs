//! The filesystem over a tree with spoilt records: inodes, names, chunks, attributes and the
//! superblock. They are committed through the array, so every checksum is right.
#![no_main]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arbitrary::Arbitrary;
use bytes::Bytes;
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
use raid5_core::tree::{Entry, Nodes, Tree, Value, Visit};
use raid5_fuzz::MemoryServers;

const ROOT: InodeId = InodeId::ROOT;
/// A key begins with its table and its inode.
const KEY_PREFIX: usize = 9;
const ATTRIBUTE: (&[u8], &[u8]) = (b"user.a", b"value");
const OPTIONS: Options = Options {
    cache_bytes: 1 << 20,
    access: Access { is_read_only: false, times: AccessTimes::All },
    owner: (0, 0),
    clock: Time::default,
};

#[derive(Arbitrary, Debug)]
enum Edit<'a> {
    /// Replaces one field of a record. Nearly every field is a varint.
    Field(u8, Number),
    Bytes(u8, &'a [u8]),
    /// Copies a record to another number of the same table and inode.
    Key(Number),
}

/// A little less than a power of two.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Number {
    bits: u8,
    less: u8,
}

impl Number {
    fn get(self) -> u64 {
        (1u128 << (self.bits % 65)).wrapping_sub(self.less.into()) as u64
    }
}

fn splice(record: &mut Bytes, field: u8, with: &[u8]) {
    let mut fields: Vec<_> = record.split_inclusive(|byte| byte & 0x80 == 0).collect();
    fields.push(&[]);
    let index = usize::from(field) % fields.len();
    fields[index] = with;
    *record = fields.concat().into();
}

impl Edit<'_> {
    fn apply(&self, Entry { key, value }: &mut Entry) {
        match *self {
            Edit::Field(field, number) => {
                splice(&mut value.bytes, field, &postcard::to_stdvec(&number.get()).unwrap());
            }
            Edit::Bytes(field, bytes) => {
                splice(&mut value.bytes, field, &bytes[..bytes.len().min(64)])
            }
            Edit::Key(number) if key.len() >= KEY_PREFIX => {
                *key = [&key[..KEY_PREFIX], &number.get().to_be_bytes()].concat().into();
            }
            Edit::Key(_) => {}
        }
    }
}

async fn new_array() -> Arc<Array> {
    let (dialer, addresses) = (Arc::new(MemoryServers::default()), ["a", "b"].map(String::from));
    let plan = VolumePlan { shape: Default::default(), checksum: ChecksumKind::Xxh3, seed: 1 };
    create_volume(&*dialer, &addresses, plan).await.unwrap();
    let (addresses, io_timeout) = (addresses.into(), Duration::from_secs(2));
    let (spare_after, assume_lost) = (Duration::MAX, Vec::new());
    let settings = ArraySettings {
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

async fn populate(fs: &Fs) -> Vec<(&'static [u8], InodeId)> {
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

async fn spoil(array: &Arc<Array>, edits: &[(u8, Edit<'_>)]) {
    let (nodes, superblock) = (Nodes::new(array.clone(), 1 << 20), array.trees());
    let (tree, counters) = postcard::take_from_bytes::<Tree>(&superblock).unwrap();
    // The superblock's counters go under the empty key, which the tree never holds.
    let counters = Value { bytes: Bytes::copy_from_slice(counters), extents: Vec::new() };
    let mut records = BTreeMap::from([(Bytes::new(), counters)]);
    let collect = |visit: Visit<'_>| {
        if let Visit::Entry(entry) = visit {
            records.insert(entry.key, entry.value);
        }
        true
    };
    nodes.walk(&tree, &[]..&[u8::MAX], collect).await.unwrap();
    for (record, edit) in edits.iter().take(16) {
        let (key, value) = records.iter().nth(usize::from(*record) % records.len()).unwrap();
        let mut entry = Entry { key: key.clone(), value: value.clone() };
        edit.apply(&mut entry);
        records.insert(entry.key, entry.value);
    }
    let counters = records.pop_first().unwrap().1.bytes;
    let changes: Vec<_> = records.into_iter().map(|(key, value)| (key, Some(value))).collect();
    let mut txn = array.begin().await;
    let tree = nodes.merge(&mut txn, &tree, &changes).await.unwrap();
    let superblock = [&postcard::to_stdvec(&tree).unwrap()[..], &counters].concat();
    txn.commit(superblock.into()).await.unwrap();
}

/// Any call may fail. None may panic or hang.
async fn exercise(fs: &Fs, name: &[u8], id: InodeId) {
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

async fn exercise_history(fs: &Fs) {
    let _ = fs.list_trash(b"", 1 << 20).await;
    let _ = fs.undelete(b"", None, drop).await;
    let _ = fs.empty_trash().await;
    let _ = fs.roll_back(b"sound", b"spoilt").await;
    let _ = fs.roll_back(b"spoilt", b"again").await;
    let _ = fs.list(InodeId::SNAPSHOTS, 0..u64::MAX, 100).await;
    let _ = fs.delete_snapshot(b"sound").await;
}

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, Edit)>| {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let array = new_array().await;
        // The first filesystem stays idle from here on, so the second has the array to itself.
        let made = populate(&Fs::open(array.clone(), OPTIONS).await.unwrap()).await;
        spoil(&array, &edits).await;
        if let Ok(fs) = Fs::open(array.clone(), OPTIONS).await {
            for (name, id) in [(&b"missing"[..], ROOT)].into_iter().chain(made) {
                exercise(&fs, name, id).await;
            }
            exercise_history(&fs).await;
            let _ = fs.close().await;
        }
        array.stop();
    });
});
