//! The counts of quotas against a fresh count, beside random changes, trims and crashes.

use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Creator, Fs, InodeId, Kind, Limits, NewInode, RenameMode, Subject};
use raid5_tests::model::{self, Mix, Model, Operation};
use raid5_tests::sim::{block_on, checks};
use tokio::time::{sleep, timeout};

use crate::{mount, world};

const ROOMY: Option<Limits> = Some(Limits { bytes: Some(1 << 40), files: None });

/// Every inode of the model is root's, and under the top directory. The account by users is made apart from the quotas.
async fn require_right_counts(fs: &Fs) {
    // A quota that is being set is there by then.
    sleep(Duration::from_secs(2)).await;
    fs.count_quotas().await.unwrap();
    let owned = fs.space_use().await.unwrap().1[&0];
    for quota in fs.quotas().await.unwrap().into_iter().filter(|it| it.subject != Subject::Group(9))
    {
        assert_eq!(quota.used, Some(owned), "{quota:?}");
    }
}

#[test]
fn counts_stay_right_through_changes_recounts_trims_and_crashes() {
    let mut returned = 0;
    for seed in 0..8 {
        println!("seed {seed}");
        block_on(async {
            let (mut random, world) = (Rng::with_seed(seed), world(Level::Five, 4, 64 << 20).await);
            let (mut mounted, mut fs) = mount(&world).await;
            let (names, file_size) = [(12, 1_200_000), (150, 10_000)][seed as usize % 2];
            let (mut model, mix) = (
                Model::with_trash(seed & 4 != 0),
                Mix { names, file_size, snapshots: if seed & 2 != 0 { 3 } else { 0 } },
            );
            for subject in [Subject::User(0), Subject::Directory(InodeId::ROOT)] {
                fs.set_quota(subject, ROOMY).await.unwrap();
            }
            for step in 0..600 {
                fs.keep_trash(model.keeps_trash().then_some(Duration::MAX));
                let operation = Operation::random(&mut random, &model, mix);
                assert_eq!(
                    model::perform(&fs, &operation).await.map(drop),
                    model.apply(&operation),
                    "step {step}: {operation:?}"
                );
                let (patience, choice) =
                    (Duration::from_millis(random.u64(..20)), random.u8(..100));
                match choice {
                    // A new quota has all of them counted again, beside the next changes.
                    0..=1 => {
                        let _ = fs.set_quota(Subject::Group(9), None).await;
                        let fs = fs.clone();
                        fs.array()
                            .clone()
                            .spawn(async move { fs.set_quota(Subject::Group(9), ROOMY).await });
                    }
                    2..=3 => returned += mounted.maintenance.trim(16, |_| {}).await.unwrap_or(0),
                    4..=5 => {
                        fs.sync().await.unwrap();
                        let maintenance = mounted.maintenance.clone();
                        let _ = timeout(
                            patience,
                            fs.array().spawn(async move { maintenance.trim(16, |_| {}).await }),
                        )
                        .await;
                        drop(mounted);
                        (mounted, fs) = mount(&world).await;
                    }
                    6..=8 => require_right_counts(&fs).await,
                    _ => sleep(patience / 10).await,
                }
            }
            require_right_counts(&fs).await;
            checks::require_whole(&fs, &mounted.maintenance, &model).await.unwrap();
        });
    }
    assert!(returned > 1 << 20, "{returned}");
}

#[test]
fn directory_that_moves_while_it_is_counted_is_counted_whole() {
    for turns in 0..12 {
        block_on(async {
            let (_mounted, fs) = mount(&world(Level::Five, 4, 64 << 20).await).await;
            let make = async |parent, name: &str, kind| {
                fs.create(
                    Local,
                    parent,
                    Some(name.as_bytes()),
                    NewInode::new(kind, 0o755),
                    Creator::default(),
                )
                .await
                .unwrap()
                .inode
            };
            let homes = [
                make(InodeId::ROOT, "a", Kind::Directory).await,
                make(InodeId::ROOT, "b", Kind::Directory).await,
            ];
            let limited = make(homes[0], "limited", Kind::Directory).await;
            for number in 0..100 {
                make(limited, &number.to_string(), Kind::File).await;
                make(homes[1], &number.to_string(), Kind::File).await;
            }
            let wander = async {
                for _ in 0..turns {
                    tokio::task::yield_now().await;
                }
                fs.rename(
                    Local,
                    (homes[0], b"limited"),
                    (InodeId::ROOT, b"limited"),
                    RenameMode::Replace,
                )
                .await
            };
            let (set, moved) =
                tokio::join!(fs.set_quota(Subject::Directory(limited), ROOMY), wander);
            assert_eq!((set, moved), (Ok(()), Ok(())));
            assert_eq!(fs.quotas().await.unwrap()[0].used.map(|it| it.files), Some(101), "{turns}");
        });
    }
}
