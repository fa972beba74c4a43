//! What a rival that failed to take the volume leaves behind.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::block::Epoch;
use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::maintenance::ServerState;
use raid5_core::protocol::{Claimant, Promise, Reply, Request};
use raid5_tests::sim::{Shape, World, block_on};
use tokio::time::sleep;

use crate::{create, mount};

/// Takes one server's promise of a newer epoch, and goes away.
async fn outbid_on(world: &Arc<World>, server: usize) {
    let (_, settings) = world.settings(&[]);
    let connection = settings.dialer.dial(&settings.addresses[server]).await.unwrap();
    let Ok(Reply::Greeting(greeting)) = connection.call(Request::Hello).await else {
        panic!("the server does not greet");
    };
    let promise = Promise { epoch: Epoch(greeting.promise.epoch.0 + 1), claimant: Claimant(1) };
    connection.call(Request::Attach(greeting.identity.unwrap(), promise)).await.unwrap();
}

#[test]
fn moving_on_to_a_new_epoch_leaves_no_healthy_server_behind() {
    let shape = Shape { level: Level::Five, servers: 4, width: None, server_size: 64 << 20 };
    for seed in 0..20 {
        block_on(async {
            let world = World::new(shape, seed).await;
            let (mount, fs) = mount(&world).await;
            let (file, epoch) = (create(&fs, "file").await, mount.maintenance.health().epoch);
            world.cut(Some(mount.id), 0);
            sleep(Duration::from_secs(6)).await;
            outbid_on(&world, 0).await;
            world.join(Some(mount.id), 0);

            for round in 0..200 {
                fs.write(Local, file, 0, &[round; 20_000]).await.unwrap();
                fs.commit().await.unwrap();
                for server in &mount.maintenance.health().servers[1..] {
                    assert_eq!(server.state, ServerState::Online, "seed {seed}: {server:?}");
                }
            }
            assert!(
                mount.maintenance.health().epoch > epoch,
                "seed {seed}: the rival went unnoticed"
            );
        });
    }
}
