//! How long applications wait for servers that hang, on the simulated clock.

use std::time::Duration;

use raid5_core::array::ArrayError;
use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, InodeId};
use raid5_tests::sim::{IO_TIMEOUT, World, block_on};
use tokio::time::Instant;

use crate::{create, mount, world};

/// The time that 20 rounds of writing, syncing and reading take.
async fn rounds(fs: &Fs, file: InodeId) -> Duration {
    let start = Instant::now();
    for round in 0..20 {
        fs.write(Local, file, 0, &[round; 100_000]).await.unwrap();
        fs.sync().await.unwrap();
        assert_eq!(fs.read(file, 0, 100_000).await.unwrap(), [round; 100_000]);
    }
    start.elapsed()
}

#[test]
fn hung_or_slow_servers_cost_one_pause_of_two_seconds() {
    let faults: [fn(&World, usize); 2] = [
        |world, server| world.cut(None, server),
        |world, server| world.delay(server, Duration::from_secs(10)),
    ];
    for (level, servers) in [(Level::One, 2), (Level::Five, 4), (Level::Six, 5)] {
        for fault in faults {
            block_on(async {
                let world = world(level, servers, 64 << 20).await;
                let (_mount, fs) = mount(&world).await;
                let file = create(&fs, "file").await;
                let healthy = rounds(&fs, file).await;
                (0..level.parity()).for_each(|server| fault(&world, server));
                let pause = rounds(&fs, file).await.saturating_sub(healthy);
                assert!(pause <= Duration::from_secs(2), "{level:?}: {pause:?}");
            });
        }
    }
}

#[test]
fn disk_that_pauses_does_not_hold_up_the_replay_of_the_journal() {
    block_on(async {
        let world = world(Level::Five, 4, 64 << 20).await;
        let (first, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        fs.write(Local, file, 0, b"synced").await.unwrap();
        fs.sync().await.unwrap();
        drop(first);
        world.stall(0, Duration::from_secs(100));
        let (_second, fs) = mount(&world).await;
        assert_eq!(fs.read(file, 0, 100).await.unwrap(), &b"synced"[..]);
    });
}

#[test]
fn replay_waits_for_a_slow_disk_while_a_record_is_missing() {
    block_on(async {
        let world = world(Level::Five, 4, 64 << 20).await;
        let (first, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        fs.commit().await.unwrap();
        for round in 0..20 {
            fs.write(Local, file, round * 8192, &[round as u8; 8192]).await.unwrap();
            fs.sync().await.unwrap();
        }
        drop(first);
        world.disks[1].rot(1);
        world.stall(0, Duration::from_secs(8));
        let (_second, fs) = mount(&world).await;
        let expected = Vec::from_iter((0..20).flat_map(|round| [round; 8192]));
        assert!(fs.read(file, 0, usize::MAX).await.unwrap() == expected);
    });
}

#[test]
fn calls_fail_after_the_timeout_and_resume_with_the_buffered_data() {
    block_on(async {
        let world = world(Level::Five, 4, 64 << 20).await;
        let (first, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        (0..2).for_each(|server| world.cut_power(server));
        fs.write(Local, file, 0, &[7; 50_000]).await.unwrap();
        for _ in 0..2 {
            let start = Instant::now();
            assert_eq!(fs.sync().await, Err(ArrayError::TimedOut.into()));
            assert_eq!(start.elapsed(), IO_TIMEOUT);
        }
        (0..2).for_each(|server| world.start(server));
        fs.sync().await.unwrap();
        drop(first);
        let (_second, fs) = mount(&world).await;
        assert_eq!(fs.read(file, 0, 60_000).await.unwrap(), [7; 50_000]);
    });
}

#[test]
fn timeout_with_enough_servers_up_names_the_one_that_is_needed() {
    block_on(async {
        let world = world(Level::Five, 5, 64 << 20).await;
        let (_mount, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        world.kill(1);
        fs.write(Local, file, 0, &[7; 500_000]).await.unwrap();
        fs.commit().await.unwrap();
        world.kill(3);
        world.start(1);
        let read = fs.read(file, 0, 500_000).await;
        assert_eq!(read.unwrap_err(), ArrayError::OutOfReach(ServerId(3)).into());
        world.start(3);
        assert!(fs.read(file, 0, 500_000).await.unwrap() == [7; 500_000]);
    });
}
