//! A bug that is caught before its commit stops changes, and harms nothing.

use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::CallerId;
use raid5_core::fs::{FsError, InodeId};
use raid5_core::maintenance::VolumeState;
use raid5_core::safety::{Bug, plant};
use raid5_core::share::{Action, Answer, Call};
use raid5_tests::sim::{block_on, checks, two_mounts};
use tokio::time::Instant;

use crate::{create, mount, world};

/// Too much for a record of the journal, so that only a commit can make it durable.
const LARGE: usize = 1 << 20;

#[test]
fn failed_check_stops_changes_keeps_reads_going_and_says_so() {
    for (bug, words) in [(Bug::MiscountZone, "count of live"), (Bug::ReuseSlab, "slab")] {
        block_on(async {
            let world = world(Level::Five, 3, 64 << 20).await;
            let (first, fs) = mount(&world).await;
            let file = create(&fs, "file").await;
            fs.write(Local, file, 0, &[1; LARGE]).await.unwrap();
            fs.commit().await.unwrap();
            fs.write(Local, file, 0, b"synced").await.unwrap();
            fs.sync().await.unwrap();
            let mut expected = vec![1; LARGE];
            expected[..6].copy_from_slice(b"synced");
            let committed = fs.array().trees();

            plant(Some(bug));
            let error = fs.commit().await.unwrap_err();
            plant(None);
            assert!(error.is_halt() && error.to_string().contains(words), "{error}");
            assert_eq!(fs.write(Local, file, 0, b"later").await, Err(error.clone()));
            assert_eq!(fs.take_snapshot(b"later").await, Err(error.clone()));
            assert_eq!(fs.commit().await, Err(error.clone()));
            assert_eq!(fs.commit_failure(), Some(error));
            assert_eq!(first.maintenance.health().state, VolumeState::Degraded);
            assert_eq!(fs.array().trees(), committed);
            world.cut_power(0);
            fs.drop_cache();
            assert!(fs.read(file, 0, LARGE).await.unwrap() == expected);

            drop(first);
            world.start(0);
            let (second, fs) = mount(&world).await;
            assert!(fs.read(file, 0, LARGE).await.unwrap() == expected);
            checks::restore_health(&world, &second.maintenance, true).await.unwrap();
            checks::require_right_owners(&fs).await.unwrap();
        });
    }
}

#[test]
fn every_mount_reads_on_and_a_follower_gets_an_error_that_the_release_knows() {
    block_on(async {
        let mounts = two_mounts(&world(Level::Five, 3, 64 << 20).await).await.unwrap();
        let leader = mounts[0].leadership().borrow().clone().unwrap();
        let file = create(leader.fs(), "file").await;
        leader.fs().commit().await.unwrap();
        leader.fs().write(Local, file, 0, &[1; LARGE]).await.unwrap();
        plant(Some(Bug::MiscountZone));
        let halted = leader.fs().commit().await.unwrap_err();
        plant(None);

        for (mount, refusal) in mounts.iter().zip([halted, FsError::ReadOnly]) {
            let call = |inode: InodeId, action| mount.call(Call { inode, handle: None, action });
            let read = call(file, Action::Read { offset: 0, length: 3, directly: false }).await;
            assert!(matches!(read, Ok(Answer::Data(data)) if data[..] == [1; 3]));
            let write = Action::Write { offset: 0, data: "later".into(), appends: false };
            assert_eq!(call(file, write).await.unwrap_err(), refusal);
            assert_eq!(call(file, Action::Sync).await.unwrap_err(), refusal);
        }

        // The simulator's clock stands still unless something waits.
        let start = Instant::now();
        for _ in 0..20 {
            let action = Action::Read { offset: 0, length: 3, directly: false };
            mounts[0].call(Call { inode: file, handle: None, action }).await.unwrap();
        }
        assert!(start.elapsed().as_secs() < 1, "reads wait for a commit that cannot come");

        let caller = CallerId(7);
        assert_eq!(leader.fs().set_caller_record(caller, Some("left".into())).await, Ok(()));
    });
}
