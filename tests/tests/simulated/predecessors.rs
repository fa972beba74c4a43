//! A place changes hands while the server that leaves it holds a write which the others have missed.

use std::sync::Arc;

use raid5_core::format::{Level, ServerId};
use raid5_core::fs::{Fs, InodeId, LossTracker};
use raid5_core::maintenance::ServerState;
use raid5_tests::harness::MIB;
use raid5_tests::sim::checks::{Verdict, failed, require_sound_stripes, restore_health};
use raid5_tests::sim::{Mount, Shape, World, block_on};
use tokio::time::sleep;

use crate::care::{SECOND, await_state, begin_replacement, require_intact, state_of, store};
use crate::late_writes::delete;
use crate::mount;

const SHAPES: [(Level, usize); 2] = [(Level::One, 2), (Level::Five, 3)];

/// Server 0 is being replaced. The file was written meanwhile, and server 1 has yet to get it.
struct Scene {
    world: Arc<World>,
    mount: Mount,
    fs: Arc<Fs>,
    file: InodeId,
    replacement: usize,
    blank: usize,
}

impl Scene {
    async fn new((level, servers): (Level, usize)) -> Scene {
        let shape = Shape { level, servers, width: None, server_size: 24 << 20 };
        let world = World::with_blanks(shape, 2, 1).await;
        let (mount, fs) = mount(&world).await;
        LossTracker::start(fs.clone(), mount.maintenance.clone());
        store(&fs, "kept", 6 * MIB).await.unwrap();
        // Each free stripe then holds an old write, on which the servers agree.
        let filler = store(&fs, "filler", fs.usage().free).await.unwrap();
        delete(&fs, "filler", filler).await;
        sleep(30 * SECOND).await;

        begin_replacement(&world, &mount, servers).await.unwrap();
        mount.maintenance.take_offline(&[ServerId(1)]).await.unwrap();
        let file = store(&fs, "file", MIB).await.unwrap();
        world.stall(1, 2 * SECOND);
        mount.maintenance.bring_online(ServerId(1)).await.unwrap();
        Scene { world, mount, fs, file, replacement: servers, blank: servers + 1 }
    }

    async fn give_place_to(&self, server: usize) -> Verdict {
        assert_eq!(state_of(&self.mount, 1), ServerState::Behind);
        let repair = self.mount.maintenance.start_repair(ServerId(0), Some(server.to_string()));
        repair.await.map_err(failed("replacing"))
    }

    async fn await_rebuilds(&self) {
        for server in [0, 1] {
            await_state(&self.mount, server, ServerState::Online).await.unwrap();
        }
    }

    async fn bring_replacement_back(&self) {
        self.world.limit_bandwidth(self.replacement, None);
        self.world.start(self.replacement);
        sleep(60 * SECOND).await;
    }

    async fn require_file_without_replacement(&self) {
        self.world.kill(self.replacement);
        require_intact(&self.fs, self.file, MIB).await.unwrap();
        require_sound_stripes(&self.mount.maintenance).await.unwrap();
    }
}

#[test]
fn write_outlives_going_back() {
    for shape in SHAPES {
        block_on(async {
            let scene = Scene::new(shape).await;
            scene.give_place_to(0).await.unwrap();
            scene.await_rebuilds().await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn next_replacement_waits_until_the_server_that_came_back_has_the_write() {
    for shape in SHAPES {
        block_on(async {
            let scene = Scene::new(shape).await;
            scene.give_place_to(0).await.unwrap();
            let refusal = scene.give_place_to(scene.blank).await.unwrap_err();
            assert!(refusal.contains("is still being copied"), "{refusal}");
            scene.await_rebuilds().await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn replacement_that_is_away_after_going_back_is_read_when_it_returns() {
    for shape in SHAPES {
        block_on(async {
            let scene = Scene::new(shape).await;
            scene.give_place_to(0).await.unwrap();
            scene.world.kill(scene.replacement);
            scene.await_rebuilds().await;
            scene.bring_replacement_back().await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn replacement_that_returns_between_two_mounts_is_read() {
    for shape in SHAPES {
        block_on(async {
            let mut scene = Scene::new(shape).await;
            scene.give_place_to(0).await.unwrap();
            scene.world.kill(scene.replacement);
            scene.await_rebuilds().await;
            scene.fs.close().await.unwrap();
            drop(scene.mount);
            scene.world.limit_bandwidth(scene.replacement, None);
            scene.world.start(scene.replacement);
            (scene.mount, scene.fs) = mount(&scene.world).await;
            sleep(60 * SECOND).await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn replacement_that_keeps_dropping_out_is_not_compared_for_ever() {
    block_on(async {
        let scene = Scene::new(SHAPES[0]).await;
        scene.give_place_to(0).await.unwrap();
        for _ in 0..200 {
            sleep(2 * SECOND).await;
            scene.world.kill(scene.replacement);
            scene.world.start(scene.replacement);
        }
        let server = &scene.mount.maintenance.health().servers[0];
        assert!(server.progress.is_none() && server.state == ServerState::Online, "{server:?}");
        assert_eq!(server.replaces, Some(scene.replacement.to_string()));
    });
}

#[test]
fn replacement_that_is_replaced_while_away_is_read_when_it_returns() {
    for shape in SHAPES {
        block_on(async {
            let scene = Scene::new(shape).await;
            scene.world.kill(scene.replacement);
            sleep(SECOND).await;
            scene.give_place_to(scene.blank).await.unwrap();
            scene.await_rebuilds().await;
            scene.bring_replacement_back().await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn move_of_mirrors_waits_for_the_replacement_that_is_away() {
    block_on(async {
        let scene = Scene::new(SHAPES[0]).await;
        scene.give_place_to(0).await.unwrap();
        scene.world.kill(scene.replacement);
        scene.await_rebuilds().await;
        let maintenance = &scene.mount.maintenance;
        maintenance.add_servers(scene.blank.to_string(), false).await.unwrap();
        sleep(5 * SECOND).await;
        maintenance.remove_servers(&[ServerId(1)], scene.fs.usage().used / 4096).await.unwrap();
        sleep(30 * SECOND).await;
        scene.bring_replacement_back().await;
        restore_health(&scene.world, maintenance, true).await.unwrap();
        assert_eq!(maintenance.health().servers.len(), 2);
        scene.require_file_without_replacement().await;
    });
}

#[test]
fn replacement_that_is_away_is_forgotten_once_no_file_needs_it() {
    for shape in SHAPES {
        block_on(async {
            let scene = Scene::new(shape).await;
            scene.give_place_to(0).await.unwrap();
            scene.world.kill(scene.replacement);
            scene.await_rebuilds().await;
            let absent = || scene.mount.maintenance.health().absent_predecessors;
            sleep(60 * SECOND).await;
            assert_eq!(absent(), [scene.replacement.to_string()]);

            delete(&scene.fs, "file", scene.file).await;
            sleep(60 * SECOND).await;
            assert_eq!(absent(), [""; 0]);
        });
    }
}

#[test]
fn replacement_has_its_vote_on_record_at_once() {
    block_on(async {
        let shape = Shape { level: Level::Five, servers: 3, width: None, server_size: 24 << 20 };
        let world = World::with_blanks(shape, 1, 1).await;
        let (first, fs) = mount(&world).await;
        let file = store(&fs, "file", 6 * MIB).await.unwrap();
        begin_replacement(&world, &first, 3).await.unwrap();
        drop(first);
        world.kill(1);
        require_intact(&mount(&world).await.1, file, 6 * MIB).await.unwrap();
    });
}
