//! Zones move while a slow server has yet to store what is queued for it.

use std::sync::Arc;

use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, InodeId, LossTracker};
use raid5_core::maintenance::{Corruption, ServerState};
use raid5_core::protocol::BlockPart;
use raid5_tests::harness::MIB;
use raid5_tests::sim::checks::{Verdict, failed, restore_health};
use raid5_tests::sim::{Mount, Shape, World, block_on};
use tokio::time::{Instant, sleep};

use crate::care::{SECOND, await_state, require_intact, state_of, store};
use crate::mount;
use crate::rules::require;

/// Returns once the file's stripes can be written again.
pub async fn delete(fs: &Fs, name: &str, file: InodeId) {
    fs.unlink(Local, InodeId::ROOT, name.as_bytes()).await.unwrap();
    fs.forget(file, 1);
    for _ in 0..3 {
        fs.commit().await.unwrap();
        sleep(SECOND).await;
    }
}

/// Commits then go on without server 0, which works through its queue for long.
fn slow_down(world: &World) {
    world.stall(0, 4 * SECOND);
    world.limit_bandwidth(0, Some(500_000));
}

/// Returns a file with a damaged block, in a stripe of which server 0 has yet to store its part.
async fn damage_ahead_of_a_slow_server() -> (Arc<World>, Mount, Arc<Fs>, InodeId) {
    let world = crate::world(Level::Five, 4, 256 << 20).await;
    let (mount, fs) = mount(&world).await;
    slow_down(&world);
    let filler = store(&fs, "filler", 60 * MIB).await.unwrap();
    let file = store(&fs, "file", MIB).await.unwrap();
    delete(&fs, "filler", filler).await;
    let mut blocks = Vec::new();
    for offset in [0, 4096] {
        blocks.push(fs.locate(file, MIB / 2 + offset).await.unwrap().unwrap().0);
    }
    blocks.retain(|block| mount.maintenance.place(*block).unwrap().server != ServerId(0));
    let corruption = Corruption { part: BlockPart::Data, parity: false, force: true };
    mount.maintenance.corrupt(blocks[0], corruption).await.unwrap();
    (world, mount, fs, file)
}

#[test]
fn move_waits_for_the_slow_server_that_a_damaged_stripe_needs() {
    block_on(async {
        let (world, mount, fs, file) = damage_ahead_of_a_slow_server().await;
        mount.maintenance.remove_servers(&[ServerId(0)], fs.usage().used / 4096).await.unwrap();
        assert_eq!(state_of(&mount, 0), ServerState::Behind);
        restore_health(&world, &mount.maintenance, true).await.unwrap();
        assert_eq!(mount.maintenance.health().servers.len(), 3);
        require_intact(&fs, file, MIB).await.unwrap();
    });
}

#[test]
fn file_leaves_the_list_of_lost_ones_when_the_slow_server_has_caught_up() {
    block_on(async {
        let (_world, mount, fs, file) = damage_ahead_of_a_slow_server().await;
        let tracker = LossTracker::start(fs.clone(), mount.maintenance.clone());
        let has_losses = || tracker.with_known(Default::default()).count > 0;
        assert!(require_intact(&fs, file, MIB).await.is_err());
        tracker.catch_up().await;
        assert!(has_losses());
        await_state(&mount, 0, ServerState::Online).await.unwrap();
        sleep(10 * SECOND).await;
        assert!(!has_losses());
    });
}

#[test]
fn metadata_that_a_slow_mirror_has_yet_to_store_is_not_cut_out() {
    block_on(async {
        let world = crate::world(Level::One, 2, 256 << 20).await;
        let (_mount, fs) = mount(&world).await;
        slow_down(&world);
        store(&fs, "file", 30 * MIB).await.unwrap();
        world.disks[1].spoil_sectors(1, true);
        fs.drop_cache();
        let refusal = fs.drop_lost(None).await.err().expect("it is refused").to_string();
        assert!(refusal.contains("server 0"), "{refusal}");
    });
}

/// At some of these moments, server 1 is cut off just as the move reads from it. Server 0 has then
/// answered with an old write, and catches up while the move waits.
pub async fn mirror_catches_up_after_it_has_answered() -> Verdict {
    for quarters in 16..28 {
        let shape = Shape { level: Level::One, servers: 2, width: None, server_size: 40 << 20 };
        let world = World::with_blanks(shape, 2, 1).await;
        let (mount, fs) = mount(&world).await;
        let maintenance = &mount.maintenance;
        // The file takes the stripes of this one, which are the first to move.
        let spacer = store(&fs, "spacer", 3 * MIB).await?;
        slow_down(&world);
        let filler = store(&fs, "filler", fs.usage().free).await?;
        delete(&fs, "spacer", spacer).await;
        let file = store(&fs, "file", 2 * MIB).await?;
        delete(&fs, "filler", filler).await;

        for server in ["2", "3"] {
            maintenance.add_servers(server.to_owned(), false).await.map_err(failed("adding"))?;
        }
        // It is refused until both have joined.
        let (old, start) = ([ServerId(0), ServerId(1)], Instant::now());
        while maintenance.remove_servers(&old, fs.usage().used / 4096).await.is_err() {
            require(start.elapsed() < 10 * SECOND, "the removal is refused")?;
            sleep(SECOND / 100).await;
        }
        world.delay(1, SECOND / 2);
        sleep(SECOND / 4 * quarters).await;
        world.cut(None, 1);
        sleep(3 * SECOND).await;
        world.limit_bandwidth(0, None);
        sleep(60 * SECOND).await;
        world.join(None, 1);
        restore_health(&world, maintenance, true).await?;
        require_intact(&fs, file, 2 * MIB).await?;
    }
    Ok(())
}
