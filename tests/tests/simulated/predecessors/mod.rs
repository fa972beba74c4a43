//! A place changes hands while the server that leaves it holds a write which the others have missed.

mod wandering;

use std::sync::Arc;
use std::time::Duration;

use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, InodeId, LossTracker};
use raid5_core::maintenance::ServerState;
use raid5_tests::harness::MIB;
use raid5_tests::sim::checks::{Verdict, failed, require_sound_stripes, restore_health};
use raid5_tests::sim::{Mount, Shape, World, block_on};
use tokio::time::{Instant, sleep};

use crate::care::{SECOND, await_state, begin_replacement, require_intact, state_of, store};
use crate::late_writes::delete;
use crate::mount;

const SHAPES: [(Level, usize); 2] = [(Level::One, 2), (Level::Five, 3)];
/// The last server gets the write too, and is the only member that shows it.
const WITNESSED: [(Level, usize); 2] = [(Level::Five, 3), (Level::Six, 4)];

/// Server 0 is being replaced. The file was written meanwhile, and server 1 has yet to get it.
struct Scene {
    world: Arc<World>,
    mount: Mount,
    fs: Arc<Fs>,
    tracker: Arc<LossTracker>,
    file: InodeId,
    replacement: usize,
    blank: usize,
}

impl Scene {
    async fn new(shape: (Level, usize)) -> Scene {
        Scene::with(shape, async |_| {}, async |_| {}).await
    }

    /// `before` changes the volume while it is whole, and `meanwhile` when the file has been written.
    /// As many servers miss that as there is parity.
    async fn with(
        (level, servers): (Level, usize),
        before: impl AsyncFnOnce(&Fs),
        meanwhile: impl AsyncFnOnce(&Fs),
    ) -> Scene {
        let shape = Shape { level, servers, width: None, server_size: 24 << 20 };
        let world = World::with_blanks(shape, 2, 1).await;
        let (mount, fs) = mount(&world).await;
        let tracker = LossTracker::start(fs.clone(), mount.maintenance.clone());
        store(&fs, "kept", 6 * MIB).await.unwrap();
        // Each free stripe then holds an old write, on which the servers agree.
        let filler = store(&fs, "filler", fs.usage().free).await.unwrap();
        delete(&fs, "filler", filler).await;
        before(&fs).await;
        sleep(30 * SECOND).await;

        begin_replacement(&world, &mount, servers).await.unwrap();
        let behind = Vec::from_iter((1..).map(ServerId).take(level.parity()));
        mount.maintenance.take_offline(&behind).await.unwrap();
        let file = store(&fs, "file", MIB).await.unwrap();
        meanwhile(&fs).await;
        for server in behind {
            world.stall(server.index(), 2 * SECOND);
            mount.maintenance.bring_online(server).await.unwrap();
        }
        Scene { world, mount, fs, tracker, file, replacement: servers, blank: servers + 1 }
    }

    async fn give_place_to(&self, server: usize) -> Verdict {
        assert_eq!(state_of(&self.mount, 1), ServerState::Behind);
        let repair = self.mount.maintenance.start_repair(ServerId(0), Some(server.to_string()));
        repair.await.map_err(failed("replacing"))
    }

    async fn await_rebuilds(&self) {
        for server in 0..self.replacement {
            await_state(&self.mount, server, ServerState::Online).await.unwrap();
        }
    }

    async fn go_back_without_replacement(&self) {
        self.give_place_to(0).await.unwrap();
        self.world.kill(self.replacement);
        self.await_rebuilds().await;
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
            scene.go_back_without_replacement().await;
            scene.bring_replacement_back().await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn replacement_that_returns_while_the_other_holder_is_away_is_kept_for_it() {
    for (level, servers) in WITNESSED {
        block_on(async {
            let scene = Scene::new((level, servers)).await;
            scene.go_back_without_replacement().await;
            scene.world.kill(servers - 1);
            sleep(30 * SECOND).await;
            scene.bring_replacement_back().await;
            scene.world.start(servers - 1);
            sleep(60 * SECOND).await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn replacement_is_kept_when_it_and_the_other_holder_go_away_together() {
    for pause in (0..=60).step_by(10).map(Duration::from_millis) {
        block_on(async {
            let scene = Scene::new(WITNESSED[0]).await;
            scene.give_place_to(0).await.unwrap();
            scene.world.kill(scene.replacement);
            sleep(pause).await;
            scene.world.kill(2);
            sleep(60 * SECOND).await;
            scene.world.start(2);
            sleep(60 * SECOND).await;
            scene.bring_replacement_back().await;
            scene.require_file_without_replacement().await;
        });
    }
}

#[test]
fn replacement_is_read_though_the_server_that_took_its_place_is_dead_and_replaced() {
    for shape in [SHAPES[0], WITNESSED[0], WITNESSED[1]] {
        for is_being_compared in [false, true] {
            block_on(async {
                let scene = Scene::new(shape).await;
                let (world, maintenance) = (&scene.world, &scene.mount.maintenance);
                scene.go_back_without_replacement().await;
                if is_being_compared {
                    world.limit_bandwidth(scene.replacement, Some(20_000));
                    world.start(scene.replacement);
                    sleep(2 * SECOND).await;
                    assert!(maintenance.health().servers[0].progress.is_some());
                }
                world.kill(0);
                sleep(SECOND).await;
                maintenance.start_repair(ServerId(0), Some(scene.blank.to_string())).await.unwrap();
                scene.await_rebuilds().await;
                world.kill(scene.replacement);
                scene.bring_replacement_back().await;
                scene.require_file_without_replacement().await;
            });
        }
    }
}

#[test]
fn replacement_is_kept_though_the_file_was_found_intact_with_its_help() {
    block_on(async {
        let scene = Scene::new(SHAPES[0]).await;
        scene.go_back_without_replacement().await;
        sleep(60 * SECOND).await;
        scene.world.start(scene.replacement);
        sleep(SECOND).await;
        scene.tracker.walk_soon();
        scene.tracker.catch_up().await;
        assert!(scene.mount.maintenance.health().servers[0].progress.is_some());

        scene.world.kill(scene.replacement);
        sleep(60 * SECOND).await;
        scene.bring_replacement_back().await;
        scene.require_file_without_replacement().await;
    });
}

#[test]
fn replacement_that_returns_between_two_mounts_is_read() {
    for shape in SHAPES {
        block_on(async {
            let mut scene = Scene::new(shape).await;
            scene.go_back_without_replacement().await;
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
        scene.go_back_without_replacement().await;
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
            scene.go_back_without_replacement().await;
            let absent = || scene.mount.maintenance.health().absent_predecessors;
            sleep(60 * SECOND).await;
            assert_eq!(absent(), [scene.replacement.to_string()]);

            delete(&scene.fs, "file", scene.file).await;
            sleep(60 * SECOND).await;
            assert_eq!(absent(), [""; 0]);
        });
    }
}

async fn named(fs: &Fs, name: &str) -> InodeId {
    let file = fs.lookup(InodeId::ROOT, name.as_bytes()).await.unwrap().inode;
    fs.forget(file, 1);
    file
}

#[test]
fn space_map_that_only_the_replacement_had_is_written_again_before_that_is_forgotten() {
    block_on(async {
        let shorten = async |fs: &Fs| {
            let kept = named(fs, "kept").await;
            for offset in (0..6).map(|index| index * MIB) {
                fs.punch_hole(Local, kept, offset, 4096).await.unwrap();
            }
            fs.commit().await.unwrap();
        };
        let scene = Scene::with(SHAPES[0], async |_| {}, shorten).await;
        scene.go_back_without_replacement().await;
        delete(&scene.fs, "file", scene.file).await;
        sleep(120 * SECOND).await;
        assert_eq!(scene.mount.maintenance.health().absent_predecessors, [""; 0]);
        scene.fs.close().await.unwrap();
        drop(scene.mount);
        let (_mount, fs) = mount(&scene.world).await;
        assert_eq!(fs.audit().await, Ok(Default::default()));
    });
}

/// Leaves no whole stripe, so that each write goes into the gaps of the file `sieve`.
async fn perforate(fs: &Fs) {
    let length = fs.usage().free / MIB * MIB;
    let sieve = store(fs, "sieve", length).await.unwrap();
    for offset in (0..length).step_by(8192) {
        fs.punch_hole(Local, sieve, offset, 4096).await.unwrap();
    }
    fs.commit().await.unwrap();
    store(fs, "plug", fs.usage().free - 3 * MIB).await.unwrap();
}

/// Frees the blocks of `sieve` in the file's stripes, which have two data columns.
async fn open_gaps_beside(fs: &Fs, file: InodeId) {
    let stripe = async |file, offset| Some(fs.locate(file, offset).await.ok()??.0.0 / 2);
    let (sieve, mut shared, mut gaps) = (named(fs, "sieve").await, Vec::new(), 0);
    for offset in (0..MIB).step_by(4096) {
        shared.extend(stripe(file, offset).await);
    }
    for offset in (0..48 * MIB).step_by(4096) {
        if stripe(sieve, offset).await.is_some_and(|it| shared.contains(&it)) {
            fs.punch_hole(Local, sieve, offset, 4096).await.unwrap();
            gaps += 1;
        }
    }
    assert!(gaps > 0, "the file is in stripes of its own");
    fs.commit().await.unwrap();
}

#[test]
fn refill_does_not_bury_a_write_of_which_only_a_silent_server_knows() {
    for is_cut in [false, true] {
        block_on(async {
            let scene = Scene::with((Level::Six, 4), perforate, async |_| {}).await;
            scene.go_back_without_replacement().await;
            open_gaps_beside(&scene.fs, scene.file).await;
            let world = &scene.world;
            if is_cut {
                world.cut(None, 3)
            } else {
                world.delay(3, SECOND * 2 / 5)
            }
            // There is no other room, so the commit needs that server.
            let start = Instant::now();
            assert_eq!(store(&scene.fs, "more", MIB).await.is_err(), is_cut);
            assert!(!is_cut || start.elapsed() < 30 * SECOND, "it has read stripes in vain");
            world.delay(3, Duration::ZERO);
            world.join(None, 3);
            scene.bring_replacement_back().await;
            scene.fs.commit().await.unwrap();
            require_intact(&scene.fs, named(&scene.fs, "more").await, MIB).await.unwrap();
            require_intact(&scene.fs, scene.file, MIB).await.unwrap();
        });
    }
}

#[test]
fn move_does_not_bury_a_write_of_which_only_an_offline_server_knows() {
    for (level, servers) in WITNESSED {
        block_on(async {
            let (scene, last) = (Scene::new((level, servers)).await, ServerId(servers as u16 - 1));
            scene.go_back_without_replacement().await;
            let maintenance = &scene.mount.maintenance;
            maintenance.add_servers(scene.blank.to_string(), false).await.unwrap();
            sleep(5 * SECOND).await;
            maintenance.take_offline(&[last]).await.unwrap();
            maintenance.remove_servers(&[last], scene.fs.usage().used / 4096).await.unwrap();
            sleep(60 * SECOND).await;
            maintenance.bring_online(last).await.expect("the removal has waited for it");
            scene.bring_replacement_back().await;
            restore_health(&scene.world, maintenance, true).await.unwrap();
            assert_eq!(maintenance.health().servers.len(), servers);
            require_intact(&scene.fs, scene.file, MIB).await.unwrap();
        });
    }
}

#[test]
fn refill_asks_the_two_replacements_that_alone_have_a_write() {
    block_on(async {
        let shape = Shape { level: Level::Six, servers: 4, width: None, server_size: 24 << 20 };
        let world = World::with_blanks(shape, 2, 1).await;
        let (mount, fs) = mount(&world).await;
        let maintenance = &mount.maintenance;
        store(&fs, "kept", 6 * MIB).await.unwrap();
        perforate(&fs).await;
        let give = async |place, server: usize| {
            world.limit_bandwidth(server, Some(200_000));
            maintenance.start_repair(ServerId(place), Some(server.to_string())).await.unwrap();
        };
        give(0, 4).await;
        give(1, 5).await;
        sleep(SECOND).await;
        maintenance.take_offline(&[ServerId(2), ServerId(3)]).await.unwrap();
        let file = store(&fs, "file", MIB).await.unwrap();
        for server in [2, 3] {
            world.limit_bandwidth(server, Some(20_000));
            maintenance.bring_online(ServerId(server as _)).await.unwrap();
        }
        give(0, 0).await;
        give(1, 1).await;
        open_gaps_beside(&fs, file).await;
        store(&fs, "more", MIB).await.unwrap();
        world.servers().for_each(|server| world.limit_bandwidth(server, None));
        sleep(120 * SECOND).await;
        require_intact(&fs, file, MIB).await.unwrap();
    });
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
