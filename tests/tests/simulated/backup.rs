//! Streams between two volumes: against the model, through crashes, and from a sender that lies.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::backup::stream::{Decoder, Encoder, Record};
use raid5_core::fs::backup::{BackupError, Received, Receiver, SendRequest, Sender};
use raid5_core::fs::{Compression, Creator, Fs, FsError, InodeId, Kind, NewInode, RenameMode};
use raid5_tests::model::{self, Contents, Mix, Model, Operation};
use raid5_tests::sim::{Shape, World, block_on, checks};
use tokio::time::timeout;

use crate::{create, mount, world};

const ROOT: InodeId = InodeId::ROOT;

async fn other_world() -> Arc<World> {
    World::new(Shape { level: Level::One, servers: 2, width: None, server_size: 96 << 20 }, 2).await
}

async fn stream(fs: &Arc<Fs>, request: SendRequest) -> Vec<u8> {
    let (mut sender, mut bytes) = (Sender::start(fs.clone(), request).await.unwrap(), Vec::new());
    while let Some(piece) = sender.next().await.unwrap() {
        bytes.extend(piece);
    }
    bytes
}

fn request(from: Option<&'static str>, name: &'static str) -> SendRequest {
    SendRequest { from: from.map(Bytes::from), name: name.into(), ..SendRequest::default() }
}

async fn receive(fs: &Arc<Fs>, bytes: &[u8]) -> Result<Received, BackupError> {
    let mut receiver = Receiver::new(fs.clone(), false);
    for piece in bytes.chunks(50_000) {
        receiver.push(piece).await?;
    }
    receiver.finish(async { Ok(()) }).await
}

/// The live files and the trash.
async fn present(fs: &Fs) -> Contents {
    let mut contents = model::survey(fs).await.unwrap();
    contents.retain(|path, _| path.first() != Some(&model::SNAPSHOTS));
    contents
}

#[test]
fn replica_shows_one_whole_snapshot_through_every_cut_and_crash() {
    let (mut resumed, mut crashed) = (0, 0);
    for seed in 0..8 {
        println!("seed {seed}");
        block_on(async {
            let (mut random, near, far) =
                (Rng::with_seed(seed), world(Level::Five, 4, 64 << 20).await, other_world().await);
            let ((_mount, source), (mut mounted, mut replica)) =
                (mount(&near).await, mount(&far).await);
            let (names, file_size) = [(12, 1_200_000), (150, 10_000)][seed as usize % 2];
            let (mut model, mix) = (
                Model::with_trash(seed & 4 != 0),
                Mix { names, file_size, snapshots: if seed & 2 != 0 { 3 } else { 0 } },
            );
            let (mut from, mut shown) = (None::<Bytes>, present(&replica).await);
            for round in 0..10 {
                for _ in 0..random.usize(..150) {
                    source.keep_trash(model.keeps_trash().then_some(Duration::MAX));
                    let operation = Operation::random(&mut random, &model, mix);
                    assert_eq!(
                        model::perform(&source, &operation).await.map(drop),
                        model.apply(&operation)
                    );
                }
                let name = Bytes::from(format!("sent-{round}"));
                source.take_snapshot(&name).await.unwrap();
                let expected = present(&source).await;
                let compressions = [None, Some(Compression::Lz4), Some(Compression::Zstd)];
                source.set_compression(compressions[(seed as usize + round / 4) % 3]);
                while replica.backup_state(false).replica.is_none_or(|it| it.snapshot.name != name)
                {
                    replica.set_compression(compressions[(seed as usize / 2 + round / 5) % 3]);
                    assert_eq!(model::difference(&shown, &present(&replica).await), None);
                    let after = replica.backup_state(false).incoming.map(|it| it.after);
                    resumed += usize::from(after.as_ref().is_some_and(|key| !key.is_empty()));
                    let bytes = stream(
                        &source,
                        SendRequest {
                            from: from.clone(),
                            name: name.clone(),
                            after,
                            ..SendRequest::default()
                        },
                    )
                    .await;
                    match random.u8(..3) {
                        0 => {
                            let cut = random.usize(..bytes.len());
                            assert_eq!(
                                receive(&replica, &bytes[..cut]).await.unwrap_err(),
                                BackupError::CutShort(cut as u64)
                            );
                        }
                        1 => {
                            crashed += usize::from(
                                timeout(
                                    Duration::from_millis(random.u64(..40)),
                                    receive(&replica, &bytes),
                                )
                                .await
                                .is_err(),
                            );
                            drop(mounted);
                            far.servers().for_each(|server| far.cut_power(server));
                            far.servers().for_each(|server| far.start(server));
                            (mounted, replica) = mount(&far).await;
                        }
                        _ => _ = receive(&replica, &bytes).await.unwrap(),
                    }
                }
                assert_eq!(model::difference(&expected, &present(&replica).await), None);
                checks::require_right_owners(&replica).await.unwrap();
                for fs in [&source, &replica] {
                    if let Some(old) = &from {
                        fs.delete_snapshot(old).await.unwrap();
                    }
                }
                (from, shown) = (Some(name), expected);
            }
            let refused = replica.create(
                Local,
                ROOT,
                Some(b"new"),
                NewInode::new(Kind::File, 0),
                Creator::default(),
            );
            assert_eq!(refused.await, Err(FsError::ReadOnly));
            replica.promote().await.unwrap();
            // The replica lacks the model's own snapshots.
            for _ in 0..if mix.snapshots == 0 { 200 } else { 0 } {
                replica.keep_trash(model.keeps_trash().then_some(Duration::MAX));
                let operation = Operation::random(&mut random, &model, mix);
                assert_eq!(
                    model::perform(&replica, &operation).await.map(drop),
                    model.apply(&operation),
                    "{operation:?}"
                );
            }
            checks::require_right_owners(&replica).await.unwrap();
        });
    }
    assert!(resumed > 10 && crashed > 3, "{resumed} {crashed}");
}

async fn directory(fs: &Fs, parent: InodeId, name: &[u8]) -> InodeId {
    fs.create(Local, parent, Some(name), NewInode::new(Kind::Directory, 0o755), Creator::default())
        .await
        .unwrap()
        .inode
}

fn records(bytes: &[u8]) -> Vec<(Record, Bytes)> {
    let mut decoder = Decoder::default();
    decoder.feed(bytes);
    std::iter::from_fn(|| decoder.take().unwrap()).collect()
}

fn encode<'a>(records: impl IntoIterator<Item = &'a (Record, Bytes)>) -> Bytes {
    let mut encoder = Encoder::new();
    records.into_iter().for_each(|(record, data)| encoder.put(record, std::slice::from_ref(data)));
    encoder.take()
}

#[test]
fn stream_with_right_checksums_and_any_record_missing_is_refused() {
    block_on(async {
        let ((_near, source), (_far, replica)) = (
            mount(&world(Level::Five, 4, 64 << 20).await).await,
            mount(&other_world().await).await,
        );
        let (folder, tiny, large) = (
            directory(&source, ROOT, b"folder").await,
            create(&source, "tiny").await,
            create(&source, "large").await,
        );
        source.write(Local, tiny, 0, b"text").await.unwrap();
        source.write(Local, large, 0, &[1; 9000]).await.unwrap();
        source.link(Local, large, folder, b"link").await.unwrap();
        source.keep_trash(Some(Duration::MAX));
        source.unlink(Local, ROOT, b"tiny").await.unwrap();
        source.take_snapshot(b"a").await.unwrap();
        let all = records(&stream(&source, request(None, "a")).await);
        for missing in 0..all.len() {
            let stream = encode(all[..missing].iter().chain(&all[missing + 1..]));
            let error = receive(&replica, &stream).await.unwrap_err();
            assert!(
                matches!(error, BackupError::Unsound(_) | BackupError::CutShort(_)),
                "{error} for {:?}",
                all[missing].0
            );
            assert!(replica.snapshots().is_empty() && !replica.is_replica());
        }
        receive(&replica, &encode(&all)).await.unwrap();
        checks::require_right_owners(&replica).await.unwrap();
    });
}

/// Each of two streams moves one directory into the other. Together they balance every count.
#[test]
fn directories_that_hold_each_other_are_refused() {
    block_on(async {
        let ((_near, source), (_far, replica)) = (
            mount(&world(Level::Five, 4, 64 << 20).await).await,
            mount(&other_world().await).await,
        );
        let (p, q) = (directory(&source, ROOT, b"p").await, directory(&source, ROOT, b"q").await);
        let (x, y) = (directory(&source, p, b"x").await, directory(&source, q, b"y").await);
        let (in_x, in_y) = (directory(&source, x, b"in").await, directory(&source, y, b"in").await);
        source.take_snapshot(b"a").await.unwrap();
        receive(&replica, &stream(&source, request(None, "a")).await).await.unwrap();
        source.rename(Local, (p, b"x"), (in_y, b"x"), RenameMode::Replace).await.unwrap();
        source.roll_back(b"a", b"b").await.unwrap();
        let find = async |path: &[&str]| {
            let mut id = ROOT;
            for name in path {
                id = source.lookup(id, name.as_bytes()).await.unwrap().inode;
            }
            id
        };
        assert_ne!(find(&["p", "x", "in"]).await, in_x);
        source
            .rename(
                Local,
                (find(&["q"]).await, b"y"),
                (find(&["p", "x", "in"]).await, b"y"),
                RenameMode::Replace,
            )
            .await
            .unwrap();
        source.take_snapshot(b"c").await.unwrap();
        let (one, other) = (
            records(&stream(&source, request(Some("a"), "b")).await),
            records(&stream(&source, request(Some("a"), "c")).await),
        );
        let mut both =
            Vec::from_iter(one.iter().chain(&other).filter(|(record, _)| record.key().is_some()));
        both.sort_by_key(|(record, _)| record.key());
        let looping = encode(one.first().into_iter().chain(both).chain(one.last()));
        assert_eq!(
            receive(&replica, &looping).await.unwrap_err(),
            BackupError::Unsound("its directories form a loop")
        );
        assert_eq!(replica.snapshots().len(), 1);
    });
}

#[test]
fn name_that_a_rollback_has_given_to_another_kind_of_file_arrives() {
    block_on(async {
        let ((_near, source), (_far, replica)) = (
            mount(&world(Level::Five, 4, 64 << 20).await).await,
            mount(&other_world().await).await,
        );
        source.take_snapshot(b"empty").await.unwrap();
        create(&source, "same").await;
        source.roll_back(b"empty", b"a").await.unwrap();
        directory(&source, ROOT, b"same").await;
        source.take_snapshot(b"b").await.unwrap();
        for request in [request(None, "a"), request(Some("a"), "b")] {
            receive(&replica, &stream(&source, request).await).await.unwrap();
        }
        assert_eq!(replica.lookup(ROOT, b"same").await.unwrap().kind, Kind::Directory);
    });
}

#[test]
fn stream_that_does_not_fit_leaves_a_volume_that_works() {
    block_on(async {
        let ((_near, source), (_far, replica)) = (
            mount(&world(Level::Five, 4, 64 << 20).await).await,
            mount(&other_world().await).await,
        );
        let file = create(&source, "file").await;
        for mib in 0..110 {
            source.write(Local, file, mib << 20, &vec![1; 1 << 20]).await.unwrap();
        }
        source.take_snapshot(b"a").await.unwrap();
        let free = replica.settled_usage().await.free;
        assert_eq!(
            receive(&replica, &stream(&source, request(None, "a")).await).await.unwrap_err(),
            FsError::NoSpace.into()
        );
        assert_eq!(replica.abort_receiving().await, Ok(true));
        tokio::time::sleep(Duration::from_secs(30)).await;
        assert!(replica.usage().free + (1 << 20) > free && replica.commit_failure().is_none());
        checks::require_right_owners(&replica).await.unwrap();
    });
}
