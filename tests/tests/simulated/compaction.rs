//! Closing the gaps within stripes, under snapshots, copies and streams.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::backup::{SendRequest, Sender};
use raid5_core::fs::{Compression, Fs, FsError, InodeId, SNAPSHOTS_NAME};
use raid5_core::safety::{Bug, plant};
use raid5_tests::model::pattern;
use raid5_tests::sim::{block_on, checks};
use tokio::time::{sleep, timeout};

use crate::{create, mount, world};

const BLOCK: usize = 4096;

/// Fills so many hundredths of the volume with one file, and makes holes of half of its blocks.
async fn perforate(fs: &Fs, percent: usize) -> (InodeId, Vec<u8>) {
    let (file, blocks) =
        (create(fs, "file").await, fs.usage().free as usize / BLOCK * percent / 100);
    let (mut random, mut contents) = (Rng::with_seed(1), pattern(0, blocks * BLOCK));
    assert_eq!(fs.write(Local, file, 0, &contents).await, Ok(contents.len()));
    fs.commit().await.unwrap();
    for (index, block) in contents.chunks_mut(BLOCK).enumerate().filter(|_| random.bool()) {
        fs.punch_hole(Local, file, (index * BLOCK) as u64, BLOCK as u64).await.unwrap();
        block.fill(0);
    }
    fs.commit().await.unwrap();
    (file, contents)
}

async fn read(fs: &Fs, path: &[&[u8]]) -> Vec<u8> {
    let mut id = InodeId::ROOT;
    for name in path {
        id = fs.lookup(id, name).await.unwrap().inode;
    }
    fs.read(id, 0, usize::MAX).await.unwrap()
}

fn compact(fs: &Arc<Fs>) -> impl Future<Output = u64> + use<> {
    let own = fs.clone();
    let task = fs.array().spawn(async move { own.compact(|_| {}).await.unwrap() });
    async { task.await.unwrap().unwrap() }
}

#[test]
fn shrink_that_fits_only_without_its_gaps_is_carried_out() {
    for (servers, level) in [(5, Level::Five), (4, Level::One)] {
        block_on(async {
            let world = world(Level::Five, servers, 32 << 20).await;
            let (mount, fs) = mount(&world).await;
            let (_, contents) = perforate(&fs, 99).await;
            fs.take_snapshot(b"held").await.unwrap();
            let used = fs.usage().used / BLOCK as u64;
            match level {
                Level::Five => {
                    mount.maintenance.remove_servers(&[ServerId(1)], used).await.unwrap()
                }
                level => mount.maintenance.reshape(level, None, None, used).await.unwrap(),
            }
            mount.maintenance.await_reshape(|_| {}).await.unwrap();
            checks::require_sound_stripes(&mount.maintenance).await.unwrap();
            checks::require_right_owners(&fs).await.unwrap();
            fs.drop_cache();
            assert!(read(&fs, &[b"file"]).await == contents);
            assert!(read(&fs, &[SNAPSHOTS_NAME, b"held", b"file"]).await == contents);
        });
    }
}

#[test]
fn compaction_gives_up_while_a_deleted_snapshot_cannot_be_freed() {
    block_on(async {
        let world = world(Level::Five, 4, 32 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let names = Vec::from_iter((0..1500).map(|number| format!("small{number}")));
        for name in &names {
            let file = create(&fs, name).await;
            fs.write(Local, file, 0, &[1; 2000]).await.unwrap();
            fs.forget(file, 1);
        }
        fs.take_snapshot(b"old").await.unwrap();
        for name in &names {
            fs.unlink(Local, InodeId::ROOT, name.as_bytes()).await.unwrap();
        }
        perforate(&fs, 60).await;
        plant(Some(Bug::FailRelease));
        fs.delete_snapshot(b"old").await.unwrap();
        sleep(Duration::from_secs(5)).await;
        create(&fs, "later").await;
        fs.commit().await.unwrap();
        let ended = timeout(Duration::from_secs(600), fs.compact(|_| {})).await;
        plant(None);
        assert_eq!(ended, Ok(Err(FsError::NoSpace)));
    });
}

#[test]
fn what_is_shared_stays_shared_wherever_a_crash_falls() {
    block_on(async {
        let world = world(Level::Five, 4, 32 << 20).await;
        let (mut mounted, mut fs) = mount(&world).await;
        let (file, old) = perforate(&fs, 60).await;
        fs.take_snapshot(b"old").await.unwrap();
        // The snapshot then has other leaves, with most of the same blocks.
        let mut new = old.clone();
        for offset in (0..new.len()).step_by(1 << 20) {
            fs.write(Local, file, offset as u64, b"new").await.unwrap();
            new[offset..][..3].copy_from_slice(b"new");
        }
        fs.set_compression(Some(Compression::Lz4));
        for name in 0..600 {
            fs.write(Local, create(&fs, &name.to_string()).await, 0, &pattern(name, 9000))
                .await
                .unwrap();
        }
        fs.commit().await.unwrap();
        fs.copy(Local, (file, 0), (create(&fs, "copy").await, 0), u64::MAX).await.unwrap();
        fs.commit().await.unwrap();
        let (gaps, live, mut crashes) = (fs.array().gaps(), fs.array().space().live, 0);
        while timeout(Duration::from_millis(100 + 50 * crashes), compact(&fs)).await.is_err() {
            drop(mounted);
            world.servers().for_each(|server| world.cut_power(server));
            world.servers().for_each(|server| world.start(server));
            ((mounted, fs), crashes) = (mount(&world).await, crashes + 1);
            checks::require_right_owners(&fs).await.unwrap();
        }
        assert!(
            crashes > 0 && fs.array().gaps() < gaps / 10,
            "{crashes} crashes, {} of {gaps}",
            fs.array().gaps()
        );
        assert!(fs.array().space().live <= live + 64, "{:?}, after {live}", fs.array().space());
        checks::require_right_owners(&fs).await.unwrap();
        fs.drop_cache();
        assert!(read(&fs, &[b"file"]).await == new && read(&fs, &[b"copy"]).await == new);
        assert!(read(&fs, &[SNAPSHOTS_NAME, b"old", b"file"]).await == old);
        for name in 0..600 {
            assert!(read(&fs, &[name.to_string().as_bytes()]).await == pattern(name, 9000));
        }
    });
}

#[test]
fn no_block_moves_under_a_stream_and_the_next_stream_is_no_larger() {
    block_on(async {
        let world = world(Level::Five, 4, 16 << 20).await;
        let (_mount, fs) = mount(&world).await;
        perforate(&fs, 60).await;
        fs.take_snapshot(b"first").await.unwrap();
        let request =
            |name: &'static str| SendRequest { name: name.into(), ..SendRequest::default() };
        let (sender, gaps) =
            (Sender::start(fs.clone(), request("first")).await.unwrap(), fs.array().gaps());
        let compacted = compact(&fs);
        sleep(Duration::from_secs(30)).await;
        assert_eq!(fs.array().gaps(), gaps);
        drop(sender);
        assert!(compacted.await > gaps * BLOCK as u64 * 9 / 10);
        fs.take_snapshot(b"second").await.unwrap();
        let request = SendRequest { from: Some("first".into()), ..request("second") };
        assert!(Sender::start(fs.clone(), request).await.unwrap().estimate() < 1000);
    });
}

/// No block can move for as long as the result is kept.
async fn stream_of_an_empty_snapshot(fs: &Arc<Fs>) -> Sender {
    fs.take_snapshot(b"empty").await.unwrap();
    let request = SendRequest { name: "empty".into(), ..SendRequest::default() };
    Sender::start(fs.clone(), request).await.unwrap()
}

#[test]
fn compaction_stops_waiting_for_a_stream_when_commits_fail() {
    block_on(async {
        let world = world(Level::Five, 4, 16 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let _stream = stream_of_an_empty_snapshot(&fs).await;
        let (file, _) = perforate(&fs, 60).await;
        let halt = async {
            sleep(Duration::from_secs(30)).await;
            fs.write(Local, file, 0, &[1; 1 << 20]).await.unwrap();
            plant(Some(Bug::MiscountZone));
            let error = fs.commit().await.unwrap_err();
            plant(None);
            error
        };
        let (ended, error) =
            tokio::join!(timeout(Duration::from_secs(600), fs.compact(|_| {})), halt);
        assert_eq!(ended, Ok(Err(error)));
    });
}

#[test]
fn shrink_that_a_stream_keeps_from_closing_gaps_uses_the_room_of_deleted_files() {
    block_on(async {
        let world = world(Level::Five, 5, 32 << 20).await;
        let (mount, fs) = mount(&world).await;
        let _stream = stream_of_an_empty_snapshot(&fs).await;
        let (file, _) = perforate(&fs, 99).await;
        let used = fs.usage().used / BLOCK as u64;
        mount.maintenance.remove_servers(&[ServerId(1)], used).await.unwrap();
        sleep(Duration::from_secs(30)).await;
        assert!(mount.maintenance.health().reshape.is_some());
        fs.unlink(Local, InodeId::ROOT, b"file").await.unwrap();
        fs.forget(file, 1);
        sleep(Duration::from_secs(60)).await;
        assert!(mount.maintenance.health().reshape.is_none());
    });
}
