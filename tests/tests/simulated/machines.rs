//! Volumes whose disks share machines.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::InodeId;
use raid5_core::maintenance::{ServerState, VolumeState};
use raid5_core::protocol::Features;
use raid5_tests::sim::checks::{Verdict, failed, restore_health};
use raid5_tests::sim::{self, Shape, World, block_on};
use tokio::time::{Instant, sleep};

use crate::{create, mount};

const RUNS: u64 = 40;

/// The last `blanks` are not in the volume.
async fn on_hosts(level: Level, hosts: impl IntoIterator<Item = u8>, blanks: usize) -> Arc<World> {
    let hosts = Vec::from_iter(hosts.into_iter().map(Some));
    let shape = Shape { level, servers: hosts.len() - blanks, width: None, server_size: 64 << 20 };
    World::on_hosts(shape, &hosts, 1, Features::KNOWN).await
}

#[test]
fn volume_survives_every_fault_of_a_whole_machine() {
    let (_, tally) =
        sim::campaign_of(sim::simulate_machines, 0, None, |runs, _| runs < RUNS).unwrap();
    println!("{tally:?}");
    assert!(
        tally.hosts_struck > RUNS && tally.in_reshape > RUNS && tally.takeovers > 0,
        "{tally:?}"
    );
}

pub async fn leader_dies_with_each_machine_after_each_sync() -> Verdict {
    for (level, host) in
        [Level::Five, Level::Six].into_iter().flat_map(|it| [(it, 0), (it, 1), (it, 2)])
    {
        let world = on_hosts(level, (0..9).map(|disk| disk / 3), 0).await;
        let (first, fs) = mount(&world).await;
        let names = ["a", "b", "c", "d", "e"];
        for name in names {
            create(&fs, name).await;
            fs.sync().await.unwrap();
        }
        drop(first);
        (3 * host..3 * host + 3).for_each(|disk| world.wipe(disk));
        let (_second, fs) = mount(&world).await;
        for name in names {
            fs.lookup(InodeId::ROOT, name.as_bytes())
                .await
                .map_err(failed("finding a synced file"))?;
        }
    }
    Ok(())
}

#[test]
fn spare_waits_a_day_for_a_machine_and_is_chosen_by_its_own() {
    block_on(async {
        let world = on_hosts(Level::Five, [0, 0, 1, 1, 2, 2, 1, 0], 2).await;
        let (mount, fs) = mount(&world).await;
        create(&fs, "file").await;
        fs.commit().await.unwrap();
        let maintenance = &mount.maintenance;
        maintenance.set_spare_after(Duration::from_secs(60));
        for spare in ["6", "7"] {
            maintenance.add_servers(spare.to_owned(), true).await.unwrap();
        }
        let spares = || {
            let servers = maintenance.health().servers.into_iter();
            Vec::from_iter(servers.filter(|it| it.state == ServerState::Spare).map(|it| it.address))
        };
        [2, 3].into_iter().for_each(|disk| world.kill(disk));
        sleep(Duration::from_secs(600)).await;
        // Its second disk mounts late.
        world.start(2);
        sleep(Duration::from_secs(30)).await;
        world.start(3);
        restore_health(&world, maintenance, true).await.unwrap();
        assert_eq!(spares(), ["6", "7"]);

        world.kill(0);
        sleep(Duration::from_secs(90)).await;
        assert_eq!(spares(), ["6"]);
        assert_eq!(maintenance.health().survives.machines, 1);
    });
}

#[test]
fn among_40_disks_a_commit_waits_for_none_that_it_does_not_write() {
    block_on(async {
        let world = on_hosts(Level::Five, (0..40).map(|disk| disk / 8), 0).await;
        let (mount, fs) = mount(&world).await;
        create(&fs, "first").await;
        fs.commit().await.unwrap();
        let used = mount.maintenance.occupancy();
        let idle = Vec::from_iter((0..40).filter(|id| !used.contains_key(&ServerId(*id as u16))));
        assert!(idle.len() >= 30);
        idle.iter().for_each(|disk| world.stall(*disk, Duration::from_secs(3)));
        let start = Instant::now();
        create(&fs, "second").await;
        fs.commit().await.unwrap();
        assert!(start.elapsed() < Duration::from_millis(500), "{:?}", start.elapsed());
        assert_eq!(mount.maintenance.health().state, VolumeState::Healthy);
    });
}

/// Fourteen servers each have a root written when they have caught up, beside one that is slow.
#[test]
fn news_of_many_servers_does_not_hold_up_a_mount() {
    sim::simulate_machines(197657649688394, None).unwrap();
}

#[test]
fn disk_that_is_copied_to_a_neighbours_machine_is_lost_with_that() {
    block_on(async {
        let world = on_hosts(Level::Five, [0, 0, 1, 1, 2, 2, 1], 1).await;
        let (mount, fs) = mount(&world).await;
        create(&fs, "file").await;
        fs.commit().await.unwrap();
        let maintenance = &mount.maintenance;
        maintenance.start_repair(ServerId(0), Some("6".to_owned())).await.unwrap();
        world.stall(6, Duration::from_millis(500));
        let health = maintenance.health();
        assert_eq!(health.servers[0].state, ServerState::Rebuilding);
        assert_eq!((health.survives.disks, health.survives.machines), (1, 0));
        restore_health(&world, maintenance, true).await.unwrap();
        maintenance.await_reshape(|_| {}).await.unwrap();
        assert_eq!(maintenance.health().survives.machines, 1);
    });
}

#[test]
fn spare_that_leaves_too_few_machines_for_the_data_does_not_fill_the_volume() {
    block_on(async {
        let world = on_hosts(Level::Five, [0, 1, 2, 1], 1).await;
        let (mount, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        let write = async |mibs: std::ops::Range<u64>| {
            for mib in mibs {
                fs.write(Local, file, mib << 20, &vec![1; 1 << 20]).await.unwrap();
            }
            fs.commit().await.unwrap();
        };
        write(0..72).await;
        world.kill(0);
        mount.maintenance.start_repair(ServerId(0), Some("3".to_owned())).await.unwrap();
        mount.maintenance.await_repair(ServerId(0), |_| {}).await.unwrap();
        let stalled = mount.maintenance.await_reshape(|_| {}).await.unwrap_err().to_string();
        assert!(stalled.contains("reshape --survive disk"), "{stalled}");
        write(72..80).await;
    });
}

#[test]
fn without_its_witness_a_pair_of_disks_can_lose_neither() {
    block_on(async {
        let world = on_hosts(Level::One, [0, 1, 2], 1).await;
        let (mount, _fs) = mount(&world).await;
        mount.maintenance.add_witness("2".to_owned()).await.unwrap();
        mount.maintenance.await_reshape(|_| {}).await.unwrap();
        assert_eq!(mount.maintenance.health().survives.disks, 1);
        world.kill(2);
        sleep(Duration::from_secs(30)).await;
        assert_eq!(mount.maintenance.health().survives.disks, 0);
    });
}

#[test]
fn witness_that_answers_after_the_others_is_behind_only_when_it_is_long_overdue() {
    block_on(async {
        let world = on_hosts(Level::One, [0, 1, 2], 1).await;
        let (mount, fs) = mount(&world).await;
        mount.maintenance.add_witness("2".to_owned()).await.unwrap();
        mount.maintenance.await_reshape(|_| {}).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        let witness = || mount.maintenance.health().servers[2].state;
        for (name, stall, after) in [("a", 1, ServerState::Online), ("b", 8, ServerState::Behind)] {
            world.stall(2, Duration::from_secs(stall));
            create(&fs, name).await;
            fs.commit().await.unwrap();
            assert_eq!(witness(), ServerState::Online);
            assert_eq!(mount.maintenance.health().survives.machines, 1);
            sleep(Duration::from_secs(6)).await;
            assert_eq!(witness(), after);
        }
    });
}
