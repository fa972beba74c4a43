//! Blocks and nodes that are read before anybody asks for them.

use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::InodeId;
use raid5_tests::sim::{self, Mount};

use crate::{create, mount, world};

const READ: usize = 128 << 10;

/// The requests and the blocks read since it was last asked.
fn load(mount: &Mount) -> (u64, u64) {
    let loads = mount.maintenance.load(true);
    (loads.iter().map(|it| it.requests).sum(), loads.iter().map(|it| it.blocks_read).sum())
}

#[test]
fn stream_reads_each_block_once_and_never_one_that_has_been_replaced() {
    sim::block_on(async {
        let world = world(Level::Five, 4, 1 << 30).await;
        let (mount, fs) = mount(&world).await;
        let (file, mut content) = (create(&fs, "file").await, vec![0; 200 * READ]);
        fastrand::Rng::with_seed(1).fill(&mut content);
        fs.write(Local, file, 0, &content).await.unwrap();
        fs.commit().await.unwrap();
        for is_changing in [false, true] {
            load(&mount);
            for start in (0..content.len()).step_by(READ) {
                assert!(
                    fs.read(file, start as u64, READ).await.unwrap() == content[start..][..READ]
                );
                if let Some(byte) = content.get_mut(start + 2 * READ).filter(|_| is_changing) {
                    *byte = !*byte;
                    fs.write(Local, file, (start + 2 * READ) as u64, &[*byte]).await.unwrap();
                    if start % (5 * READ) == 0 {
                        fs.commit().await.unwrap();
                    }
                }
            }
            let (requests, blocks) = load(&mount);
            assert!(is_changing || (blocks == 200 * 32 && requests < 300), "{requests} {blocks}");
        }
    });
}

#[test]
fn cold_lookups_all_over_a_large_directory_share_their_requests() {
    sim::block_on(async {
        let world = world(Level::Five, 4, 1 << 30).await;
        let (mount, fs) = mount(&world).await;
        for number in 0..30_000 {
            create(&fs, &number.to_string()).await;
        }
        fs.commit().await.unwrap();
        fs.drop_cache();
        load(&mount);
        for number in (0..30_000).map(|number| number * 7919 % 30_000).take(2000) {
            fs.lookup(InodeId::ROOT, number.to_string().as_bytes()).await.unwrap();
        }
        let (requests, blocks) = load(&mount);
        assert!(blocks > 4 * requests, "{requests} {blocks}");
    });
}
