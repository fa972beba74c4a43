//! Data that goes to the servers before its commit, and what may befall it until then.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, InodeId};
use raid5_tests::sim::checks::{require_sound_stripes, restore_health};
use raid5_tests::sim::{self, Mount, World};
use tokio::time::sleep;

use crate::{create, mount, world};

const SIZE: usize = 6 << 20;
const MOMENT: Duration = Duration::from_millis(300);

struct Volume {
    world: Arc<World>,
    mount: Mount,
    fs: Arc<Fs>,
    file: InodeId,
    content: Vec<u8>,
}

impl Volume {
    /// Most of its file has been sent, and none is committed.
    async fn with_early_writes() -> Volume {
        let world = world(Level::Five, 4, 1 << 30).await;
        let (mount, fs) = mount(&world).await;
        let (first, file) = (create(&fs, "first").await, create(&fs, "file").await);
        fs.write(Local, first, 0, &[1; 100_000]).await.unwrap();
        fs.commit().await.unwrap();
        let mut content = vec![0; SIZE];
        fastrand::Rng::with_seed(1).fill(&mut content);
        let (volume, durable) =
            (Volume { world, mount, fs: fs.clone(), file, content }, fs.durable());
        volume.blocks_written();
        fs.write(Local, file, 0, &volume.content).await.unwrap();
        sleep(MOMENT).await;
        assert!(volume.blocks_written() > 1700 && fs.durable() == durable);
        volume
    }

    /// Since it was last asked.
    fn blocks_written(&self) -> u64 {
        self.mount.maintenance.load(true).iter().map(|load| load.blocks_written).sum()
    }

    /// It must read the same without any one server.
    async fn require_whole(self) {
        let Volume { world, mount: first, fs, file, content } = self;
        fs.commit().await.unwrap();
        restore_health(&world, &first.maintenance, true).await.unwrap();
        require_sound_stripes(&first.maintenance).await.unwrap();
        drop(first);
        world.servers().for_each(|server| world.cut_power(server));
        (1..4).for_each(|server| world.start(server));
        let (_mount, fs) = mount(&world).await;
        assert!(fs.read(file, 0, SIZE).await.unwrap() == content);
    }
}

#[test]
fn commit_sends_only_what_is_left_and_what_has_changed_since() {
    sim::block_on(async {
        let mut volume = Volume::with_early_writes().await;
        volume.content[5000..20_000].fill(7);
        volume.fs.write(Local, volume.file, 5000, &[7; 15_000]).await.unwrap();
        volume.fs.commit().await.unwrap();
        assert!(volume.blocks_written() < 300);
        volume.require_whole().await;
    });
}

#[test]
fn commit_writes_it_all_again_if_a_server_may_have_lost_its_part() {
    for is_wiped in [false, true] {
        sim::block_on(async {
            let volume = Volume::with_early_writes().await;
            if is_wiped {
                volume.world.wipe(1);
            } else {
                volume.world.cut_power(1);
                volume.world.start(1);
            }
            sleep(2 * MOMENT).await;
            restore_health(&volume.world, &volume.mount.maintenance, true).await.unwrap();
            volume.require_whole().await;
        });
    }
}

#[test]
fn crash_before_the_commit_leaves_no_trace() {
    sim::block_on(async {
        let Volume { world, mount: first, file, content, .. } = Volume::with_early_writes().await;
        drop(first);
        let (mount, fs) = mount(&world).await;
        assert_eq!(fs.attributes(file).await.unwrap().size, 0);
        let content = Vec::from_iter(content.iter().map(|byte| !byte));
        fs.write(Local, file, 0, &content).await.unwrap();
        Volume { world, mount, fs, file, content }.require_whole().await;
    });
}
