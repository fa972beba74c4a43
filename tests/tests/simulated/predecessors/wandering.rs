//! The same write, through random stops, crashes and further replacements.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::ServerId;
use raid5_core::fs::{Fs, LossTracker};
use raid5_tests::harness::MIB;
use raid5_tests::sim::checks::{require_sound_stripes, restore_health};
use raid5_tests::sim::{Mount, World, block_on};
use tokio::time::sleep;

use super::{SHAPES, Scene, WITNESSED};
use crate::CACHE;
use crate::care::{SECOND, require_intact};

/// Each of these takes a path that few seeds reach.
const RARE: [u64; 11] = [452, 931, 1528, 2678, 2684, 2913, 3513, 4349, 4449, 5797, 7675];

impl Scene {
    /// Servers stop and start, the place changes hands again, and the mount crashes. No disk loses anything.
    async fn wander(mut self, random: &mut Rng) -> Scene {
        let holders = [0, self.replacement, self.blank];
        for _ in 0..random.usize(2..14) {
            let server = random.usize(..=self.blank);
            let holder = holders[random.usize(..3)];
            let step = random.u8(..10);
            println!("step {step}, with server {server} or holder {holder}");
            match step {
                0 => self.world.kill(server),
                1 | 2 => self.world.kill(holder),
                3 => self.world.start(server),
                4 | 5 => self.world.start(holder),
                6..=8 => {
                    let to = Some(holder.to_string());
                    _ = self.mount.maintenance.start_repair(ServerId(0), to).await;
                }
                _ => {
                    drop(self.mount);
                    (self.mount, self.fs) = remount(&self.world).await;
                }
            }
            sleep(Duration::from_millis(1 << random.u32(..16))).await;
        }
        self
    }
}

/// Starts the servers that are down only if it takes them.
async fn remount(world: &Arc<World>) -> (Mount, Arc<Fs>) {
    let attempt = async {
        let mount = world.mount(&[]).await.ok()?;
        let fs = mount.filesystem(CACHE).await.ok()?;
        Some((mount, fs))
    };
    let (mount, fs) = match attempt.await {
        Some(mounted) => mounted,
        None => {
            world.servers().for_each(|server| world.start(server));
            // A crash can come before a mirror that has its place back has its vote.
            let mount = world.mount_without(&[], &[ServerId(0)]).await.unwrap();
            let fs = mount.filesystem(CACHE).await.unwrap();
            (mount, fs)
        }
    };
    LossTracker::start(fs.clone(), mount.maintenance.clone());
    (mount, fs)
}

fn require_write_after_wandering(seed: u64) {
    println!("seed {seed}");
    block_on(async {
        let mut random = Rng::with_seed(seed);
        let shape = [SHAPES[0], WITNESSED[0], WITNESSED[1]][random.usize(..3)];
        let Scene { world, mount, fs, file, .. } =
            Scene::new(shape).await.wander(&mut random).await;
        for server in world.servers() {
            world.limit_bandwidth(server, None);
            world.start(server);
        }
        sleep(120 * SECOND).await;
        restore_health(&world, &mount.maintenance, false).await.unwrap();
        require_intact(&fs, file, MIB).await.unwrap();
        require_sound_stripes(&mount.maintenance).await.unwrap();
    });
}

#[test]
fn write_outlives_comings_and_goings() {
    RARE.into_iter().chain(0..30).for_each(require_write_after_wandering);
}

#[test]
#[ignore = "takes six minutes; run: tests/run --ignored"]
fn write_outlives_thousands_of_comings_and_goings() {
    (30..3000).for_each(require_write_after_wandering);
}
