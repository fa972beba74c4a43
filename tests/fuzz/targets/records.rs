//! The filesystem over a tree with spoilt records: inodes, names, chunks, attributes and the
//! superblock. They are committed through the array, so every checksum is right.
#![no_main]

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use raid5_core::array::Array;
use raid5_core::fs::Fs;
use raid5_core::tree::{Entry, Nodes, Tree, Value, Visit};
use raid5_fuzz::edit::Edit;
use raid5_fuzz::volume::{OPTIONS, ROOT, exercise, exercise_history, new_array, populate};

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

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, Edit)>| {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let array = new_array(1).await;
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
