//! Changes of level and of servers that depend on where the free space lies.

use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::protocol::Features;
use raid5_tests::harness::MIB;
use raid5_tests::sim::checks::{require_sound_stripes, restore_health};
use raid5_tests::sim::{Shape, World, block_on};
use tokio::time::sleep;

use crate::care::{SECOND, require_intact, store};
use crate::{create, mount, world};

const STRIPE: usize = 9 * 4096;
const HOLE: usize = STRIPE - 4096;

#[test]
fn full_volume_with_one_live_block_a_stripe_becomes_mirrors() {
    block_on(async {
        let world = world(Level::Five, 10, 4 << 20).await;
        let (mount, fs) = mount(&world).await;
        let (file, stripes) = (create(&fs, "file").await, fs.usage().free as usize / STRIPE - 1);
        let mut contents = vec![1; stripes * STRIPE];
        fs.write(Local, file, 0, &contents).await.unwrap();
        fs.commit().await.unwrap();
        for start in (0..contents.len()).step_by(STRIPE) {
            fs.punch_hole(Local, file, start as u64, HOLE as u64).await.unwrap();
            contents[start..][..HOLE].fill(0);
        }
        fs.commit().await.unwrap();

        mount.maintenance.reshape(Level::One, None, None, fs.usage().used / 4096).await.unwrap();
        mount.maintenance.await_reshape(|_| {}).await.unwrap();
        require_sound_stripes(&mount.maintenance).await.unwrap();
        fs.drop_cache();
        assert!(fs.read(file, 0, usize::MAX).await.unwrap() == contents);
    });
}

/// After an upgrade, the first zone gets a third mirror by itself, on server 2.
#[test]
fn zone_does_not_move_onto_an_empty_server_that_is_being_removed() {
    for step in 0..60 {
        block_on(async {
            let shape =
                Shape { level: Level::One, servers: 6, width: None, server_size: 256 << 20 };
            let world = World::with_features(shape, 0, 1, Features::NONE).await;
            let (mount, fs) = mount(&world).await;
            let (maintenance, leaving) = (&mount.maintenance, ServerId(2));
            let file = store(&fs, "file", MIB / 8).await.unwrap();
            let (block, _) = fs.locate(file, 0).await.unwrap().unwrap();
            world.delay(0, SECOND / 8);
            maintenance.activate(Features::KNOWN);
            maintenance.save_records().await.unwrap();
            sleep(SECOND / 20 * step).await;
            maintenance.remove_servers(&[leaving], fs.usage().used / 4096).await.unwrap();
            for _ in 0..400 {
                let place = maintenance.place(block).unwrap();
                let is_used = place.server == leaving || place.parity_servers.contains(&leaving);
                assert!(!is_used || maintenance.health().servers.len() == 6, "at step {step}");
                sleep(SECOND / 20).await;
            }
            restore_health(&world, maintenance, true).await.unwrap();
            assert_eq!(maintenance.health().servers.len(), 5);
            require_intact(&fs, file, MIB / 8).await.unwrap();
        });
    }
}
