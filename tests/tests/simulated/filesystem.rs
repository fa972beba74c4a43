//! The filesystem against a model, and the cases that a model of small files does not reach.

use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Compression, FsError, InodeId, Kind, MAX_FILE_SIZE, SetAttr, Whence};
use raid5_core::maintenance::Corruption;
use raid5_core::protocol::BlockPart;
use raid5_tests::model::{self, Mix, Model, Operation};
use raid5_tests::sim::{block_on, checks};
use tokio::time::{sleep, timeout};

use crate::{create, mount, world};

#[test]
fn filesystem_matches_its_model() {
    for seed in 0..24 {
        block_on(async {
            let (mut random, world) = (Rng::with_seed(seed), world(Level::Five, 4, 64 << 20).await);
            let (mut mounted, mut fs) = mount(&world).await;
            let (mut model, empty) = (Model::with_trash(seed & 4 != 0), fs.usage());
            let (names, file_size) = [(12, 1_200_000), (150, 10_000)][seed as usize % 2];
            let mix = Mix { names, file_size, snapshots: if seed & 2 != 0 { 4 } else { 0 } };
            for step in 0..1500 {
                fs.keep_trash(model.keeps_trash().then_some(Duration::MAX));
                let compressions = [Some(Compression::Lz4), Some(Compression::Zstd), None];
                fs.set_compression(compressions[step / 200 % 3].filter(|_| seed >= 16));
                let operation = Operation::random(&mut random, &model, mix);
                let outcome = model::perform(&fs, &operation).await.map(drop);
                assert_eq!(
                    outcome,
                    model.apply(&operation),
                    "seed {seed}, step {step}: {operation:?}"
                );
                match random.u8(..100) {
                    // Leaves a commit under way, so that there are two layers of changes.
                    0..=9 => _ = timeout(Duration::from_millis(1), fs.commit()).await,
                    10..=14 => sleep(Duration::from_millis(5)).await,
                    15 => {
                        fs.close().await.unwrap();
                        (mounted, fs) = mount(&world).await;
                    }
                    16..=18 => {
                        let found = model::survey(&fs).await.unwrap();
                        assert_eq!(
                            model::difference(&model.contents(), &found),
                            None,
                            "seed {seed}, step {step}"
                        );
                    }
                    19 => checks::require_right_owners(&fs).await.unwrap(),
                    _ => {}
                }
            }
            checks::require_whole(&fs, &mounted.maintenance, &model).await.unwrap();
            for snapshot in fs.snapshots() {
                fs.delete_snapshot(&snapshot.name).await.unwrap();
            }
            for (path, file) in model.live_contents().into_iter().skip(1).rev() {
                model::perform(
                    &fs,
                    &Operation::Remove { path, as_directory: file.kind == Kind::Directory },
                )
                .await
                .unwrap();
            }
            for name in fs.xattr_names(InodeId::ROOT).await.unwrap() {
                fs.remove_xattr(Local, InodeId::ROOT, &name).await.unwrap();
            }
            fs.empty_trash().await.unwrap();
            assert_eq!(fs.settled_usage().await, empty, "seed {seed}");
            drop(mounted);
        });
    }
}

/// Far enough apart for each block to be in a chunk of its own.
const STRIDE: u64 = 1 << 30;

#[test]
fn sparse_file_of_many_chunks_is_searched_punched_and_truncated() {
    block_on(async {
        let world = world(Level::Five, 4, 64 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let file = create(&fs, "sparse").await;
        for index in 0..1000 {
            fs.write(Local, file, index * STRIDE, &[1; 4096]).await.unwrap();
        }
        fs.punch_hole(Local, file, 4000, 700 * STRIDE - 3990).await.unwrap();
        assert_eq!(fs.attributes(file).await.unwrap().allocated, 301 * 4096);
        assert_eq!(fs.read(file, 3999, 2).await.unwrap(), [1, 0]);
        assert_eq!(fs.read(file, 700 * STRIDE + 9, 2).await.unwrap(), [0, 1]);
        assert_eq!(fs.seek(file, 4096, Whence::Data).await, Ok(700 * STRIDE));
        assert_eq!(fs.seek(file, 700 * STRIDE, Whence::Hole).await, Ok(700 * STRIDE + 4096));
        let resize = |size| {
            fs.set_attributes(Local, file, SetAttr { size: Some(size), ..SetAttr::default() })
        };
        assert_eq!(resize(10).await.unwrap().allocated, 4096);
        resize(MAX_FILE_SIZE).await.unwrap();
        assert_eq!(fs.read(file, 9, 2).await.unwrap(), [1, 0]);
        assert_eq!(fs.seek(file, 4096, Whence::Data).await, Err(FsError::PastEnd));
        assert_eq!(fs.write(Local, file, MAX_FILE_SIZE - 1, b"ab").await, Ok(1));
        assert_eq!(resize(MAX_FILE_SIZE + 1).await, Err(FsError::FileTooLarge));
    });
}

#[test]
fn file_unlinked_while_open_lives_until_the_crash_and_no_longer() {
    block_on(async {
        let world = world(Level::Five, 3, 64 << 20).await;
        let (first, fs) = mount(&world).await;
        let (empty, file) = (fs.usage(), create(&fs, "open").await);
        for index in 0..600 {
            fs.write(Local, file, index * STRIDE, b"data").await.unwrap();
        }
        fs.unlink(Local, InodeId::ROOT, b"open").await.unwrap();
        assert!(fs.settled_usage().await.used > 600 * 4096);
        assert_eq!(fs.read(file, 599 * STRIDE, 9).await.unwrap(), b"data");
        drop(first);
        let (_second, fs) = mount(&world).await;
        sleep(Duration::from_secs(5)).await;
        assert_eq!(fs.usage(), empty);
    });
}

#[test]
fn reserved_range_can_be_written_on_a_full_volume() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let (reserved, filler) = (create(&fs, "reserved").await, create(&fs, "filler").await);
        fs.allocate(Local, reserved, (0, 12 << 20), false, false).await.unwrap();
        let (promised, mut size) = (fs.usage().free, 0);
        while let Ok(written) = fs.write(Local, filler, size, &[1; 1 << 20]).await {
            size += written as u64;
        }
        assert!(size >= promised);
        for offset in (0..12 << 20).step_by(1 << 20) {
            assert_eq!(fs.write(Local, reserved, offset, &[2; 1 << 20]).await, Ok(1 << 20));
        }
        fs.sync().await.unwrap();
    });
}

#[test]
fn accepted_writes_are_committed_when_a_server_shrinks() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        assert_eq!(fs.write(Local, file, 0, &vec![1; 20 << 20]).await, Ok(20 << 20));
        world.disks[0].resize(6 << 20);
        sleep(Duration::from_secs(1)).await;
        assert_eq!(fs.usage().free, 0);
        fs.commit().await.unwrap();
    });
}

#[test]
fn lost_space_map_costs_its_zone_and_no_more() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (_first, fs) = mount(&world).await;
        let (gone, kept) = (create(&fs, "gone").await, create(&fs, "kept").await);
        fs.write(Local, gone, 0, &vec![1; 10 << 20]).await.unwrap();
        fs.write(Local, kept, 0, &[2; 9000]).await.unwrap();
        fs.close().await.unwrap();

        let (second, fs) = mount(&world).await;
        let extents = fs.extents(gone, 0).await.unwrap().0;
        let zone = extents
            .iter()
            .map(|found| found.extent)
            .find(|extent| extent.start.zone().0 == 1)
            .unwrap();
        // Both slots of the map lie after the zone's data, which the file fills.
        for offset in zone.len..zone.len + 64 {
            for parity in [false, true] {
                let corruption = Corruption { part: BlockPart::Data, parity, force: true };
                let _ =
                    second.maintenance.corrupt(zone.start.zone().block(offset), corruption).await;
            }
        }
        drop(second);

        let (_third, fs) = mount(&world).await;
        fs.unlink(Local, InodeId::ROOT, b"gone").await.unwrap();
        let used = fs.settled_usage().await.used;
        fs.commit().await.unwrap();
        assert_eq!(used / 4096 / u64::from(zone.len), 1);
        assert_eq!(fs.read(kept, 0, 9000).await.unwrap(), [2; 9000]);
    });
}

#[test]
fn sync_of_thousands_of_new_names_needs_no_commit_and_survives_a_crash() {
    block_on(async {
        let world = world(Level::Five, 4, 4 << 30).await;
        let (first, fs) = mount(&world).await;
        fs.commit().await.unwrap();
        let committed = first.array.trees();
        for number in 0..8000 {
            create(&fs, &number.to_string()).await;
        }
        fs.sync().await.unwrap();
        assert_eq!(first.array.trees(), committed);
        drop(first);
        let (_mount, fs) = mount(&world).await;
        assert_eq!(fs.usage().inodes, 8001);
        for number in 0..8000 {
            fs.lookup(InodeId::ROOT, number.to_string().as_bytes()).await.unwrap();
        }
    });
}
