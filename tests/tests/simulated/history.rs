//! Snapshots, shared blocks and the trash: the cases that need a large tree, a full volume or weeks.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, FsError, InodeId, Schedule, SetAttr, Time};
use raid5_core::safety::{Bug, plant};
use raid5_tests::sim::{block_on, checks};
use tokio::time::{sleep, timeout};

use crate::{create, mount, world};

const ROOT: InodeId = InodeId::ROOT;
const MIB: usize = 1 << 20;

/// Makes a file that is not held.
async fn put(fs: &Fs, name: &str, data: &[u8]) -> InodeId {
    let file = create(fs, name).await;
    assert_eq!(fs.write(Local, file, 0, data).await, Ok(data.len()));
    fs.forget(file, 1);
    file
}

/// Writes from the start of a file until the volume is full, or up to `limit`. Returns how far.
async fn write_all_that_fits(fs: &Fs, file: InodeId, limit: u64) -> u64 {
    let mut size = 0;
    while size < limit {
        match fs.write(Local, file, size, &[7; 64 << 10]).await {
            Ok(written) => size += written as u64,
            Err(error) => {
                assert_eq!(error, FsError::NoSpace);
                break;
            }
        }
    }
    size
}

/// Files of 2,000 bytes lie in the tree, so that it has hundreds of nodes.
async fn grow_tree(fs: &Fs) -> Vec<String> {
    let names = Vec::from_iter((0..1500).map(|number| format!("file{number}")));
    for (number, name) in names.iter().enumerate() {
        put(fs, name, &vec![number as u8; if number % 10 == 0 { 9000 } else { 2000 }]).await;
    }
    names
}

async fn freed(fs: &Arc<Fs>) {
    let done = async {
        while fs.snapshots_being_freed() > 0 {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(Duration::from_secs(600), done).await.expect("the space is freed");
}

#[test]
fn journal_starts_at_the_right_commit_while_a_snapshot_is_being_freed() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (first, fs) = mount(&world).await;
        let names = grow_tree(&fs).await;
        fs.take_snapshot(b"old").await.unwrap();
        for name in names {
            fs.unlink(Local, ROOT, name.as_bytes()).await.unwrap();
        }
        plant(Some(Bug::FailRelease));
        fs.delete_snapshot(b"old").await.unwrap();
        fs.commit().await.unwrap();
        sleep(Duration::from_secs(5)).await;
        put(&fs, "replayed", b"synced").await;
        fs.sync().await.unwrap();
        drop(first);

        let (_second, fs) = mount(&world).await;
        sleep(Duration::from_secs(5)).await;
        plant(None);
        assert_eq!(fs.snapshots_being_freed(), 1, "it is freed in too few steps");
        let (_, commits) = fs.changes_and_commits();
        put(&fs, "logged", b"synced").await;
        fs.sync().await.unwrap();
        assert_eq!(fs.changes_and_commits().1, commits, "the journal has refused a record");
    });
}

#[test]
fn deleted_snapshot_is_freed_in_steps_across_crashes() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (mut mounted, mut fs) = mount(&world).await;
        let (empty, names) = (fs.usage(), grow_tree(&fs).await);
        fs.take_snapshot(b"old").await.unwrap();
        let (gone, kept) = names.split_at(1200);
        for name in gone {
            fs.unlink(Local, ROOT, name.as_bytes()).await.unwrap();
        }
        fs.delete_snapshot(b"old").await.unwrap();
        for _ in 0..5 {
            drop(mounted);
            world.servers().for_each(|server| world.cut_power(server));
            world.servers().for_each(|server| world.start(server));
            (mounted, fs) = mount(&world).await;
            assert_eq!(fs.snapshots_being_freed(), 1, "it is freed in too few steps");
        }
        // This looks at a commit in which the snapshot is partly freed.
        checks::require_right_owners(&fs).await.unwrap();
        freed(&fs).await;

        // Whatever was freed by mistake is overwritten.
        let filler = create(&fs, "filler").await;
        write_all_that_fits(&fs, filler, u64::MAX).await;
        fs.commit().await.unwrap();
        fs.forget(filler, 1);
        fs.unlink(Local, ROOT, b"filler").await.unwrap();
        fs.drop_cache();
        for (number, name) in (gone.len()..).zip(kept) {
            let file = fs.lookup(ROOT, name.as_bytes()).await.unwrap().inode;
            assert_eq!(fs.read(file, 0, 2000).await.unwrap(), [number as u8; 2000]);
            fs.forget(file, 1);
            fs.unlink(Local, ROOT, name.as_bytes()).await.unwrap();
        }
        let end = fs.settled_usage().await;
        assert_eq!((end.used, end.inodes), (empty.used, empty.inodes));
        // A zone for metadata that is still in use keeps its size, and so its extra parity.
        assert!(end.total >= empty.total - empty.total / 50, "{end:?} of {empty:?}");
    });
}

#[test]
fn snapshot_can_be_deleted_after_overwrites_and_removals_have_taken_all_they_may() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let (empty, mut names) = (fs.usage(), grow_tree(&fs).await);
        let (old, new) = (create(&fs, "old").await, create(&fs, "new").await);
        let size = write_all_that_fits(&fs, old, 12 << 20).await;
        fs.take_snapshot(b"all").await.unwrap();
        put(&fs, "later", &[1; 9000]).await;
        write_all_that_fits(&fs, new, u64::MAX).await;
        assert!(write_all_that_fits(&fs, old, size).await < size);
        // Every seventh, so that each removal copies a node and frees none.
        let mut refused = None;
        for index in (0..names.len()).rev().step_by(7) {
            refused = fs.unlink(Local, ROOT, names[index].as_bytes()).await.err();
            if refused.is_some() {
                break;
            }
            names.remove(index);
        }
        assert_eq!(refused, Some(FsError::NoSpace));
        // These need less room than a removal, and so take what is left.
        for name in names.iter().step_by(7).take(30) {
            let file = fs.lookup(ROOT, name.as_bytes()).await.unwrap().inode;
            refused = fs
                .set_attributes(Local, file, SetAttr { size: Some(0), ..<_>::default() })
                .await
                .err();
            fs.forget(file, 1);
        }
        assert_eq!(refused, Some(FsError::NoSpace));
        fs.commit().await.unwrap();

        // A hole in a copy frees nothing and lengthens its map, so it cannot have the last part.
        assert_eq!(fs.punch_hole(Local, new, 4096, 4096).await, Err(FsError::NoSpace));
        fs.unlink(Local, ROOT, b"later").await.unwrap();
        fs.delete_snapshot(b"all").await.unwrap();
        [old, new].into_iter().for_each(|file| fs.forget(file, 1));
        for name in names.iter().map(String::as_str).chain(["old", "new"]) {
            fs.unlink(Local, ROOT, name.as_bytes()).await.unwrap();
        }
        freed(&fs).await;
        // On so full a volume, freeing the files takes longer than `df` waits.
        sleep(Duration::from_secs(30)).await;
        assert_eq!(fs.settled_usage().await, empty);
        checks::require_right_owners(&fs).await.unwrap();
    });
}

#[test]
fn listed_space_is_what_deleting_frees() {
    block_on(async {
        let world = world(Level::Five, 3, 64 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let (file, twin) = (put(&fs, "file", &vec![1; 8 * MIB]).await, create(&fs, "twin").await);
        fs.copy(Local, (file, 0), (twin, 0), u64::MAX).await.unwrap();
        for (name, length) in [("a", 3 * MIB), ("b", MIB), ("c", 2 * MIB), ("d", 0)] {
            fs.take_snapshot(name.as_bytes()).await.unwrap();
            fs.write(Local, file, 0, &vec![2; length]).await.unwrap();
            fs.punch_hole(Local, twin, 0, 3 << 20).await.unwrap();
        }
        fs.commit().await.unwrap();
        for (index, mebibytes) in [(0, 3), (1, 0), (0, 2)] {
            let (used, snapshot) = (fs.settled_usage().await.used, &fs.snapshots()[index]);
            let listed = fs.snapshot_bytes(snapshot.root).await.unwrap();
            fs.delete_snapshot(&snapshot.name).await.unwrap();
            freed(&fs).await;
            assert_eq!(used - fs.usage().used, listed, "{snapshot:?}");
            assert!(listed >> 20 >= mebibytes, "{snapshot:?}: {listed}");
        }
    });
}

#[test]
fn audit_finds_a_wrong_count_of_a_block_that_only_snapshots_hold() {
    for change in [1, -1] {
        block_on(async {
            let world = world(Level::Five, 3, 16 << 20).await;
            let (_mount, fs) = mount(&world).await;
            let file = put(&fs, "file", &[1; 8192]).await;
            fs.take_snapshot(b"a").await.unwrap();
            let block = fs.extents(file, 0).await.unwrap().0[0].extent.slice(0, 1);
            fs.unlink(Local, ROOT, b"file").await.unwrap();
            fs.settled_usage().await;
            checks::require_right_owners(&fs).await.unwrap();
            let mut txn = fs.array().begin().await;
            txn.change_owners(block, change).await.unwrap();
            txn.commit(fs.array().trees()).await.unwrap();
            assert_eq!(fs.audit().await.unwrap().miscounted, 1);
        });
    }
}

#[test]
fn copy_that_is_only_in_the_journal_outlasts_its_source() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (first, fs) = mount(&world).await;
        let source = put(&fs, "source", &vec![1; MIB]).await;
        fs.commit().await.unwrap();
        let (committed, copy) = (fs.array().trees(), create(&fs, "copy").await);
        assert_eq!(fs.copy(Local, (source, 0), (copy, 0), u64::MAX).await, Ok(MIB as u64));
        fs.unlink(Local, ROOT, b"source").await.unwrap();
        sleep(Duration::from_millis(10)).await;
        fs.sync().await.unwrap();
        assert_eq!(fs.array().trees(), committed);
        drop(first);

        let (_second, fs) = mount(&world).await;
        write_all_that_fits(&fs, create(&fs, "filler").await, u64::MAX).await;
        fs.commit().await.unwrap();
        assert!(fs.read(copy, 0, 2 * MIB).await.unwrap() == vec![1; MIB]);
        checks::require_right_owners(&fs).await.unwrap();
    });
}

#[test]
fn records_are_not_replayed_without_the_commit_that_they_build_on() {
    for rolls_back in [false, true] {
        block_on(async {
            let world = world(Level::Five, 3, 16 << 20).await;
            let (first, fs) = mount(&world).await;
            fs.take_snapshot(b"empty").await.unwrap();
            let backups = Vec::from_iter(world.disks.iter().map(|disk| disk.backup()));
            let source = put(&fs, "source", &[1; 8192]).await;
            let commit = async {
                if rolls_back { fs.roll_back(b"empty", b"saved").await } else { fs.commit().await }
            };
            // A sync during the commit completes its segment, so a replay goes on to the next.
            let sync = async {
                tokio::task::yield_now().await;
                fs.sync().await
            };
            assert_eq!(tokio::join!(biased; commit, sync), (Ok(()), Ok(())));
            let later = create(&fs, "later").await;
            if !rolls_back {
                assert_eq!(fs.copy(Local, (source, 0), (later, 0), 8192).await, Ok(8192));
            }
            fs.sync().await.unwrap();
            drop(first);
            for (server, backup) in backups.into_iter().enumerate() {
                world.cut_power(server);
                world.disks[server].lose_roots(backup);
                world.start(server);
            }

            let (_second, fs) = mount(&world).await;
            let listed = fs.list(ROOT, 0..u64::MAX, 10).await.unwrap();
            assert_eq!(Vec::from_iter(listed.into_iter().map(|entry| entry.name)), ["source"]);
            assert_eq!(fs.read(source, 0, MIB).await.unwrap(), [1; 8192]);
            fs.commit().await.unwrap();
            checks::require_right_owners(&fs).await.unwrap();
        });
    }
}

#[test]
fn schedule_keeps_the_newest_of_each_period_and_leaves_others_alone() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (_mount, fs) = mount(&world).await;
        fs.take_snapshot(b"hourly-by-hand").await.unwrap();
        let schedule = Schedule { hourly: 3, daily: 2, weekly: 2 };
        // Twice an hour, up to 01:30 on Tuesday, 20 January 1970.
        for half_hours in 0..19 * 48 + 4 {
            fs.follow_schedule(schedule, Time { secs: half_hours * 1800, nanos: 0 }).await.unwrap();
        }
        let names = Vec::from_iter(fs.snapshots().into_iter().map(|snapshot| snapshot.name));
        let expected = [
            "hourly-by-hand",
            "weekly-1970-01-12",
            "daily-1970-01-19",
            "weekly-1970-01-19",
            "hourly-1970-01-19T23",
            "hourly-1970-01-20T00",
            "daily-1970-01-20",
            "hourly-1970-01-20T01",
        ];
        assert_eq!(names, expected);
    });
}

#[test]
fn trash_keeps_a_name_for_its_time_across_mounts() {
    block_on(async {
        let world = world(Level::Five, 3, 16 << 20).await;
        let (first, fs) = mount(&world).await;
        let empty = fs.usage();
        fs.keep_trash(Some(Duration::from_secs(3600)));
        put(&fs, "file", &vec![1; MIB]).await;
        fs.unlink(Local, ROOT, b"file").await.unwrap();
        fs.sync().await.unwrap();
        drop(first);

        // This mount has no trash of its own.
        let (second, fs) = mount(&world).await;
        assert_eq!(fs.expire_trash(Duration::from_secs(3000), None).await, Ok(0));
        fs.close().await.unwrap();
        drop(second);

        let (_third, fs) = mount(&world).await;
        assert_eq!(fs.expire_trash(Duration::from_secs(599), None).await, Ok(0));
        assert!(fs.settled_usage().await.used > MIB as u64);
        assert_eq!(fs.expire_trash(Duration::from_secs(1), None).await, Ok(1));
        assert_eq!(fs.settled_usage().await, empty);
    });
}
