//! A volume that receives a stream with spoilt records and right checksums. If it takes that, it is promoted and used.
#![no_main]

use bytes::Bytes;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::Fs;
use raid5_core::fs::backup::stream::{Decoder, Encoder, Record};
use raid5_core::fs::backup::{Receiver, SendRequest, Sender};
use raid5_core::tree::{Entry, Value};
use raid5_fuzz::edit::Edit;
use raid5_fuzz::volume::{OPTIONS, ROOT, exercise, exercise_history, new_array, populate};

fn spoil(record: &mut Record, edit: &Edit) {
    let entry = |key: Bytes, bytes| Entry { key, value: Value { bytes, extents: Vec::new() } };
    let mut spoilt = match record.clone() {
        Record::Put(key, value) => entry(key, value),
        other => entry(Bytes::new(), postcard::to_stdvec(&other).unwrap().into()),
    };
    edit.apply(&mut spoilt);
    match record {
        Record::Put(key, value) => (*key, *value) = (spoilt.key, spoilt.value.bytes),
        other => postcard::from_bytes(&spoilt.value.bytes).into_iter().for_each(|new| *other = new),
    }
}

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, Edit)>| {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let source = Fs::open(new_array(1).await, OPTIONS).await.unwrap();
        let made = populate(&source).await;
        source.copy(Local, (made[1].1, 0), (made[1].1, 1 << 20), 8192).await.unwrap();
        source.take_snapshot(b"sent").await.unwrap();
        let request = SendRequest { name: "sent".into(), ..SendRequest::default() };
        let (mut sender, mut decoder) =
            (Sender::start(source.clone(), request).await.unwrap(), Decoder::default());
        while let Some(bytes) = sender.next().await.unwrap() {
            decoder.feed(&bytes);
        }
        let mut records = Vec::from_iter(std::iter::from_fn(|| decoder.take().unwrap()));
        for (index, edit) in edits.iter().take(16) {
            let index = usize::from(*index) % records.len();
            spoil(&mut records[index].0, edit);
        }
        let (mut encoder, fs) =
            (Encoder::new(), Fs::open(new_array(3).await, OPTIONS).await.unwrap());
        records.iter().for_each(|(record, data)| encoder.put(record, std::slice::from_ref(data)));
        let mut receiver = Receiver::new(fs.clone(), false);
        if receiver.push(&encoder.take()).await.is_ok()
            && receiver.finish(async { Ok(()) }).await.is_ok()
        {
            fs.promote().await.unwrap();
            for name in [&b"missing"[..]].into_iter().chain(made.iter().map(|(name, _)| *name)) {
                exercise(&fs, name, fs.lookup(ROOT, name).await.map_or(ROOT, |attr| attr.inode))
                    .await;
            }
            exercise_history(&fs).await;
        } else {
            assert!(!edits.is_empty() && fs.snapshots().is_empty() && !fs.is_replica());
        }
        fs.commit().await.unwrap();
        assert_eq!(fs.audit().await.unwrap().miscounted, 0);
        [source, fs].iter().for_each(|fs| fs.array().stop());
    });
});
