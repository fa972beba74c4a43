//! Real disks and routine care. The public scenarios each need one of the rules in `rules.rs`.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, InodeId};
use raid5_core::maintenance::{Corruption, Scrub, ServerState, VolumeState};
use raid5_core::protocol::BlockPart;
use raid5_tests::harness::{MIB, Pattern};
use raid5_tests::sim::checks::{Verdict, failed, require_sound_stripes, restore_health};
use raid5_tests::sim::{Mount, Shape, World, block_on};
use tokio::time::{Instant, sleep};

use crate::rules::require;
use crate::{create, mount};

pub const SECOND: Duration = Duration::from_secs(1);
/// The machine that is not in the volume.
const BLANK: usize = 4;

async fn world_of(level: Level, servers: usize) -> Arc<World> {
    World::with_blanks(Shape { level, servers, width: None, server_size: 256 << 20 }, 1, 1).await
}

pub async fn store(fs: &Fs, name: &str, length: u64) -> Verdict<InodeId> {
    let file = create(fs, name).await;
    for offset in (0..length).step_by(MIB as usize) {
        let bytes = Pattern(file.0).bytes(offset, MIB.min(length - offset));
        fs.write(Local, file, offset, &bytes).await.map_err(failed("a write"))?;
    }
    fs.commit().await.map(|()| file).map_err(failed("a commit"))
}

pub async fn require_intact(fs: &Fs, file: InodeId, length: u64) -> Verdict {
    fs.drop_cache();
    let bytes = fs.read(file, 0, length as usize).await.map_err(failed("a read"))?;
    require(bytes == Pattern(file.0).bytes(0, length), "the file has other bytes")
}

pub fn state_of(mount: &Mount, server: usize) -> ServerState {
    mount.maintenance.health().servers[server].state
}

pub async fn await_state(mount: &Mount, server: usize, state: ServerState) -> Verdict {
    let start = Instant::now();
    while state_of(mount, server) != state {
        require(
            start.elapsed() < 120 * SECOND,
            &format!("server {server} is never {state}: {:?}", mount.maintenance.health()),
        )?;
        sleep(SECOND / 100).await;
    }
    Ok(())
}

/// Damages a block of the file that is not on server 0.
async fn damage_elsewhere(mount: &Mount, fs: &Fs, file: InodeId, from: u64) {
    for offset in (from..).step_by(4096) {
        let (block, _) = fs.locate(file, offset).await.unwrap().unwrap();
        if mount.maintenance.place(block).unwrap().server != ServerId(0) {
            let corruption = Corruption { part: BlockPart::Data, parity: false, force: false };
            mount.maintenance.corrupt(block, corruption).await.unwrap();
            return;
        }
    }
}

/// Starts to replace server 0, over a link that makes it take a while.
pub async fn begin_replacement(world: &World, mount: &Mount, blank: usize) -> Verdict {
    world.limit_bandwidth(blank, Some(200_000));
    mount
        .maintenance
        .start_repair(ServerId(0), Some(blank.to_string()))
        .await
        .map_err(failed("replacing"))?;
    sleep(SECOND).await;
    require(state_of(mount, 0) == ServerState::Rebuilding, "the copy is over already")
}

pub async fn unreadable_sectors_in_every_file() -> Verdict {
    let world = world_of(Level::Five, 4).await;
    let (first, fs) = mount(&world).await;
    let file = store(&fs, "file", 2 * MIB).await?;
    world.disks[0].spoil_sectors(1, true);
    let connections = world.connections();
    store(&fs, "more", MIB).await?;
    first.maintenance.scrub(Scrub::default(), |_| {}).await.map_err(failed("a scrub"))?;
    require(world.connections() == connections, "the server was dropped")?;
    require_sound_stripes(&first.maintenance).await?;

    drop(first);
    world.cut_power(0);
    world.disks[0].spoil_sectors(1, true);
    world.start(0);
    let (second, fs) = mount(&world).await;
    restore_health(&world, &second.maintenance, false).await?;
    world.kill(1);
    require_intact(&fs, file, 2 * MIB).await
}

pub async fn slabs_lost_under_a_stopped_server() -> Verdict {
    for is_mounted in [true, false] {
        let world = world_of(Level::Five, 4).await;
        let (mut current, mut fs) = mount(&world).await;
        let file = store(&fs, "file", 40 * MIB).await?;
        if !is_mounted {
            fs.close().await.unwrap();
        }
        world.kill(0);
        world.disks[0].lose_files();
        world.start(0);
        if !is_mounted {
            (current, fs) = mount(&world).await;
        }
        // The next ping shows that it has restarted.
        sleep(SECOND).await;
        restore_health(&world, &current.maintenance, false).await?;
        world.kill(1);
        require_intact(&fs, file, 40 * MIB).await?;
    }
    Ok(())
}

pub async fn second_fault_during_a_replacement() -> Verdict {
    for (level, servers, dies) in
        [(Level::Five, 4, false), (Level::Five, 4, true), (Level::One, 2, true)]
    {
        let world = world_of(level, servers).await;
        let (first, fs) = mount(&world).await;
        let file = store(&fs, "file", 12 * MIB).await?;
        if !dies {
            damage_elsewhere(&first, &fs, file, 11 * MIB).await;
        }
        begin_replacement(&world, &first, servers).await?;
        require(first.maintenance.health().spare_failures == 1, "redundancy was given up")?;
        let during = store(&fs, "during", 100_000).await?;
        if dies {
            world.kill(1);
            require_intact(&fs, file, 12 * MIB).await?;
            store(&fs, "after", 100_000).await?;
        }
        await_state(&first, 0, ServerState::Online).await?;
        world.kill(0);
        require_intact(&fs, file, 12 * MIB).await?;
        require_intact(&fs, during, 100_000).await?;
    }
    Ok(())
}

pub async fn disk_stalls_under_a_writer() -> Verdict {
    let world = world_of(Level::Five, 4).await;
    let (mount, fs) = mount(&world).await;
    let connections = world.connections();
    for round in 0..3 {
        world.stall(2, 3 * SECOND);
        let start = Instant::now();
        while start.elapsed() < 4 * SECOND {
            let began = Instant::now();
            store(&fs, &format!("{round}-{:?}", start.elapsed()), 100_000).await?;
            require(began.elapsed() <= 2 * SECOND, "the writer paused for too long")?;
            sleep(SECOND / 10).await;
        }
        require(mount.maintenance.health().state == VolumeState::Healthy, "it is not whole again")?;
    }
    require(world.connections() == connections, "the server was dropped")?;
    require_sound_stripes(&mount.maintenance).await
}

pub async fn link_of_one_megabit() -> Verdict {
    let world = world_of(Level::Five, 4).await;
    let (mount, fs) = mount(&world).await;
    let connections = world.connections();
    world.servers().for_each(|server| world.limit_bandwidth(server, Some(125_000 / 4)));
    let start = Instant::now();
    let file = store(&fs, "file", 8 * MIB).await?;
    // With parity, the link needs 90 s.
    require(start.elapsed() < 100 * SECOND, "the write took longer than the link")?;
    require_intact(&fs, file, 8 * MIB).await?;
    require(mount.maintenance.health().state == VolumeState::Healthy, "a server fell behind")?;
    require(world.connections() == connections, "a server was dropped")
}

pub async fn catch_up_that_is_interrupted_again_and_again() -> Verdict {
    for remounts in [false, true] {
        let world = world_of(Level::Five, 4).await;
        let (mut current, fs) = mount(&world).await;
        world.kill(0);
        store(&fs, "file", 240 * MIB).await?;
        // Even checking what has been done takes longer than the time between two interruptions.
        world.delay(0, SECOND / 3);
        let mut interruptions = 0;
        while current.maintenance.health().state != VolumeState::Healthy {
            interruptions += 1;
            require(interruptions < 40, "the catch-up does not end")?;
            world.kill(0);
            world.start(0);
            if remounts {
                drop(current);
                current = world.mount(&[]).await.unwrap();
            }
            sleep(12 * SECOND).await;
        }
        require(interruptions > 2, "it was hardly interrupted")?;
        require_sound_stripes(&current.maintenance).await?;
    }
    Ok(())
}

#[test]
fn server_that_returns_while_a_spare_is_rebuilt_supplies_what_parity_cannot() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (mount, fs) = mount(&world).await;
        let file = store(&fs, "file", 12 * MIB).await.unwrap();
        mount.maintenance.add_servers(BLANK.to_string(), true).await.unwrap();
        damage_elsewhere(&mount, &fs, file, 11 * MIB).await;
        world.limit_bandwidth(BLANK, Some(100_000));
        world.kill(0);
        await_state(&mount, 0, ServerState::Rebuilding).await.unwrap();
        world.start(0);
        await_state(&mount, 0, ServerState::Online).await.unwrap();
        world.kill(0);
        require_intact(&fs, file, 12 * MIB).await.unwrap();
    });
}

#[test]
fn replacement_outlasts_a_crash_and_is_given_up_if_the_new_server_dies() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (first, fs) = mount(&world).await;
        let file = store(&fs, "file", 12 * MIB).await.unwrap();
        begin_replacement(&world, &first, BLANK).await.unwrap();
        let during = store(&fs, "during", 100_000).await.unwrap();
        drop(first);
        let (second, fs) = mount(&world).await;
        assert_eq!(second.maintenance.health().servers[0].replaces.as_deref(), Some("0"));

        world.kill(BLANK);
        await_state(&second, 0, ServerState::Online).await.unwrap();
        assert_eq!(second.maintenance.health().servers[0].address, "0");
        world.kill(1);
        require_intact(&fs, file, 12 * MIB).await.unwrap();
        require_intact(&fs, during, 100_000).await.unwrap();
    });
}

#[test]
fn disks_that_spin_up_one_after_another_are_all_waited_for() {
    block_on(async {
        let world = world_of(Level::Five, 3).await;
        let (mount, fs) = mount(&world).await;
        [6, 8, 10]
            .into_iter()
            .enumerate()
            .for_each(|(server, time)| world.stall(server, time * SECOND));
        store(&fs, "file", MIB).await.unwrap();
        assert_eq!(mount.maintenance.health().state, VolumeState::Healthy);
    });
}

#[test]
fn check_of_a_sound_server_gives_up_no_redundancy() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (mount, fs) = mount(&world).await;
        store(&fs, "file", 12 * MIB).await.unwrap();
        world.delay(0, SECOND / 2);
        mount.maintenance.start_repair(ServerId(0), None).await.unwrap();
        sleep(SECOND).await;
        let health = mount.maintenance.health();
        assert!(health.spare_failures == 1 && health.servers[0].progress.is_some(), "{health:?}");
        let (stripes, _) = mount.maintenance.await_repair(ServerId(0), |_| {}).await.unwrap();
        assert!(stripes >= 1024);
    });
}

#[test]
fn removal_that_lost_its_room_ends_once_files_are_deleted() {
    block_on(async {
        let world = World::new(
            Shape { level: Level::Five, servers: 4, width: None, server_size: 32 << 20 },
            1,
        )
        .await;
        let (mount, fs) = mount(&world).await;
        store(&fs, "kept", 8 * MIB).await.unwrap();
        // The move waits for this server, while the volume is filled.
        world.kill(1);
        await_state(&mount, 1, ServerState::Unreachable).await.unwrap();
        mount.maintenance.remove_servers(&[ServerId(3)], fs.usage().used / 4096).await.unwrap();
        let filler = store(&fs, "filler", fs.usage().free).await.unwrap();
        fs.unlink(Local, InodeId::ROOT, b"filler").await.unwrap();
        fs.forget(filler, 1);
        world.start(1);
        restore_health(&world, &mount.maintenance, true).await.unwrap();
        assert_eq!(mount.maintenance.health().servers.len(), 3);
    });
}

#[test]
fn server_that_is_offline_is_read_for_its_replacement() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (mount, fs) = mount(&world).await;
        let file = store(&fs, "file", 4 * MIB).await.unwrap();
        damage_elsewhere(&mount, &fs, file, 3 * MIB).await;
        mount.maintenance.take_offline(&[ServerId(0)]).await.unwrap();
        sleep(2 * SECOND).await;
        mount.maintenance.start_repair(ServerId(0), Some(BLANK.to_string())).await.unwrap();
        sleep(5 * SECOND).await;
        assert_eq!(state_of(&mount, 0), ServerState::Online);
        world.kill(0);
        require_intact(&fs, file, 4 * MIB).await.unwrap();
    });
}

#[test]
fn old_server_that_returns_after_the_rebuild_gives_what_parity_could_not() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (first, fs, file) = rebuild_with_a_loss(&world).await;
        fs.close().await.unwrap();
        drop(first);

        let (second, fs) = mount(&world).await;
        world.start(0);
        sleep(10 * SECOND).await;
        world.kill(0);
        require_intact(&fs, file, 4 * MIB).await.unwrap();
        require_sound_stripes(&second.maintenance).await.unwrap();
    });
}

#[test]
fn second_replacement_reads_the_first_if_the_server_before_that_is_dead() {
    block_on(async {
        let shape = Shape { level: Level::Five, servers: 4, width: None, server_size: 256 << 20 };
        let world = World::with_blanks(shape, 2, 1).await;
        let (mount, fs) = mount(&world).await;
        store(&fs, "file", 12 * MIB).await.unwrap();
        world.kill(0);
        sleep(SECOND).await;
        begin_replacement(&world, &mount, BLANK).await.unwrap();
        begin_replacement(&world, &mount, BLANK + 1).await.unwrap();
        assert_eq!(mount.maintenance.health().servers[0].replaces, Some(BLANK.to_string()));
    });
}

#[test]
fn replacement_whose_disk_fills_up_gives_its_place_back() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (mount, fs) = mount(&world).await;
        let file = store(&fs, "file", 12 * MIB).await.unwrap();
        begin_replacement(&world, &mount, BLANK).await.unwrap();
        world.disks[BLANK].fill_up();
        await_state(&mount, 0, ServerState::Online).await.unwrap();
        assert_eq!(mount.maintenance.health().servers[0].address, "0");
        world.kill(1);
        require_intact(&fs, file, 12 * MIB).await.unwrap();
    });
}

#[test]
fn old_disk_that_dies_under_its_server_no_longer_counts_as_redundancy() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (mount, fs) = mount(&world).await;
        let file = store(&fs, "file", 48 * MIB).await.unwrap();
        begin_replacement(&world, &mount, BLANK).await.unwrap();
        assert_eq!(mount.maintenance.health().spare_failures, 1);
        world.disks[0].spoil_sectors(1, true);
        sleep(40 * SECOND).await;
        let health = mount.maintenance.health();
        assert_eq!((health.servers[0].state, health.spare_failures), (ServerState::Rebuilding, 0));
        assert!(mount.maintenance.take_offline(&[ServerId(1)]).await.is_err());
        await_state(&mount, 0, ServerState::Online).await.unwrap();
        require_intact(&fs, file, 48 * MIB).await.unwrap();
    });
}

#[test]
fn server_that_was_replaced_while_behind_takes_its_place_back() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (mount, fs) = mount(&world).await;
        let file = store(&fs, "file", 12 * MIB).await.unwrap();
        mount.maintenance.take_offline(&[ServerId(0)]).await.unwrap();
        store(&fs, "missed", MIB).await.unwrap();
        begin_replacement(&world, &mount, BLANK).await.unwrap();
        world.kill(BLANK);
        await_state(&mount, 0, ServerState::Online).await.unwrap();
        world.kill(1);
        require_intact(&fs, file, 12 * MIB).await.unwrap();
    });
}

/// Server 0 is rebuilt onto the first blank one while it is away, and a block of the file is lost.
async fn rebuild_with_a_loss(world: &Arc<World>) -> (Mount, Arc<Fs>, InodeId) {
    let (mount, fs) = mount(world).await;
    let file = store(&fs, "file", 4 * MIB).await.unwrap();
    damage_elsewhere(&mount, &fs, file, 3 * MIB).await;
    world.kill(0);
    sleep(SECOND).await;
    mount.maintenance.start_repair(ServerId(0), Some(BLANK.to_string())).await.unwrap();
    await_state(&mount, 0, ServerState::Online).await.unwrap();
    assert!(require_intact(&fs, file, 4 * MIB).await.is_err());
    (mount, fs, file)
}

#[test]
fn old_server_that_is_needed_is_remembered_through_a_second_replacement() {
    block_on(async {
        let shape = Shape { level: Level::Five, servers: 4, width: None, server_size: 256 << 20 };
        let world = World::with_blanks(shape, 2, 1).await;
        let (mount, fs, file) = rebuild_with_a_loss(&world).await;
        mount.maintenance.start_repair(ServerId(0), Some((BLANK + 1).to_string())).await.unwrap();
        mount.maintenance.await_repair(ServerId(0), |_| {}).await.unwrap();
        world.start(0);
        sleep(10 * SECOND).await;
        world.kill(0);
        require_intact(&fs, file, 4 * MIB).await.unwrap();
    });
}

#[test]
fn loss_that_a_rebuild_found_outlives_a_crash_before_its_files_are_named() {
    block_on(async {
        let world = world_of(Level::Five, 4).await;
        let (first, ..) = rebuild_with_a_loss(&world).await;
        first.maintenance.await_repair(ServerId(0), |_| {}).await.unwrap();
        drop(first);
        assert!(mount(&world).await.0.maintenance.has_unrecorded_losses());
    });
}
