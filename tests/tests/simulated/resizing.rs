//! Changes of level that depend on where the free space lies.

use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_tests::sim::block_on;
use raid5_tests::sim::checks::require_sound_stripes;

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
