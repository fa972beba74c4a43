//! A mount keeps its changes until they are durable, and makes them again under the next leader.

use std::time::Duration;

use fastrand::Rng;
use raid5_core::fs::{FsError, InodeId, Kind, SetAttr};
use raid5_core::protocol::Features;
use raid5_core::share::{Action, Answer, Call, Lock, LockOwner};
use raid5_tests::sim;
use raid5_tests::sim::checks::{Verdict, failed};
use tokio::time::sleep;

use crate::rules::require;
use crate::users::*;

#[test]
fn every_kind_of_change_is_made_again_with_its_numbers_and_times() {
    for seed in 0..24 {
        sim::block_on(async {
            let (mounts, [leader, first, second]) = team(seed, Features::KNOWN).await;
            let (mut random, mut known) = (Rng::with_seed(seed), (vec![ROOT], Vec::new()));
            let worker = if seed % 2 == 0 { &leader } else { &first };
            worker.work(&mut random, &mut known).await;
            // Some of it is durable, and some is not.
            if seed % 3 == 0 {
                worker.0.sync_all().await.unwrap();
            }
            worker.work(&mut random, &mut known).await;
            let before = worker.survey().await;
            assert!(before.len() > 4);
            if seed % 2 == 0 {
                while_apart(&mounts, &leader, second.survey()).await;
            } else {
                mounts.kill(&leader.0);
                // The next leader may die too, at any moment of the replay.
                sleep(Duration::from_millis(random.u64(..8000))).await;
                mounts.kill(&second.0);
            }
            assert!(first.survey().await == before, "seed {seed}");
            worker.0.sync_all().await.unwrap();
            let (directories, files) = known.clone();
            worker.work(&mut random, &mut known).await;
            let mut new = known.0[directories.len()..].iter().chain(&known.1[files.len()..]);
            assert!(new.all(|id| !directories.contains(id) && !files.contains(id)), "seed {seed}");
        });
    }
}

pub async fn two_mounts_make_files_while_apart() -> Verdict {
    let (mounts, [away, other]) = team(1, Features::KNOWN).await;
    let mine = away.store("mine", "mine").await;
    while_apart(&mounts, &away, other.store("theirs", "theirs")).await;
    require(away.content(mine).await == Ok(bytes("mine")), "a number leads to another file")?;
    require(other.read("mine").await == Ok(bytes("mine")), "a file is lost")?;
    away.0.sync_all().await.map_err(failed("syncing"))
}

pub async fn two_mounts_change_one_file_while_apart() -> Verdict {
    let (mounts, [away, other]) = team(1, Features::KNOWN).await;
    let file = away.inode(ROOT, Action::Lookup(bytes("old"))).await.unwrap();
    let through = away.open(file).await;
    through(writing("aaa")).await.unwrap();
    away.store("mine", "mine").await;
    while_apart(&mounts, &away, other.call(file, writing("bbb"))).await;
    require(other.read("old").await == Ok(bytes("bbb")), "an older write replaced a newer one")?;
    require(other.read("mine").await == Ok(bytes("mine")), "a file that only one changed is lost")?;
    let errors = [through(Action::Sync).await.err(), away.0.sync_all().await.err()];
    require(errors == [Some(FsError::StateLost), Some(FsError::StateLost)], "the loss was not told")
}

pub async fn copy_is_lost_and_its_original_was_removed() -> Verdict {
    let (mounts, [away, other]) = team(1, Features::KNOWN).await;
    away.store("copy", "old").await;
    away.store("lock", "held").await;
    away.call(ROOT, removal("old", false)).await.unwrap();
    while_apart(&mounts, &away, other.store("copy", "theirs")).await;
    require(other.read("lock").await.is_err(), "the state is none that a crash would leave")?;
    require(other.read("copy").await == Ok(bytes("theirs")), "the other file was overwritten")?;
    require(
        other.read("old").await == Ok(bytes("old")),
        "neither the copy nor its original is left",
    )
}

pub async fn lock_is_taken_while_its_holder_is_away() -> Verdict {
    for holder in [0, 1] {
        let (mounts, users) = team::<2>(1, Features::KNOWN).await;
        let (away, other) = (&users[holder], &users[1 - holder]);
        let (taken, left) = (away.store("taken", "a").await, away.store("left", "a").await);
        away.0.sync_all().await.unwrap();
        let (own, theirs) = (
            [away.open(taken).await, away.open(left).await],
            [other.open(taken).await, other.open(left).await],
        );
        for through in &own {
            through(locking()).await.unwrap();
        }
        while_apart(&mounts, away, theirs[0](locking())).await;
        require(own[0](writing("b")).await.is_err(), "two mounts held one lock")?;
        own[1](writing("b")).await.map_err(failed("a write under a lock that nobody asked for"))?;
        require(matches!(theirs[1](locking()).await, Ok(Answer::Conflict(_))), "the lock is gone")?;
    }
    Ok(())
}

/// The leader that gave the lock is gone when the holder returns, and so is the one after it.
pub async fn lock_is_taken_and_leaders_change_while_its_holder_is_away() -> Verdict {
    for holder in [0, 3] {
        let (mounts, users) = team::<4>(1, Features::KNOWN).await;
        let (away, others) = (&users[holder], if holder == 0 { &users[1..] } else { &users[..3] });
        let mut own = Vec::new();
        for name in ["taken", "left", "unlinked"] {
            own.push(away.open(away.store(name, "a").await).await);
            own.last().unwrap()(locking()).await.unwrap();
        }
        away.call(ROOT, removal("unlinked", false)).await.unwrap();
        away.0.sync_all().await.unwrap();
        mounts.cut_off(&away.0);
        sleep(SETTLE).await;
        let taken = others[0].inode(ROOT, Action::Lookup(bytes("taken"))).await.unwrap();
        others[0].open(taken).await(locking()).await.unwrap();
        for _ in 0..2 {
            let is_leader = |user: &&User| {
                user.0
                    .leadership()
                    .borrow()
                    .as_ref()
                    .is_some_and(|it| it.fs().array().servers().is_leased())
            };
            mounts.kill(&others.iter().find(is_leader).unwrap().0);
            sleep(SETTLE).await;
        }
        mounts.reconnect(&away.0);
        sleep(SETTLE).await;
        require(own[0](writing("b")).await.is_err(), "a lock came back that another had had")?;
        own[1](writing("b")).await.map_err(failed("a write under a lock that nobody asked for"))?;
        own[2](writing("b")).await.map_err(failed("a write to an open file without a name"))?;
    }
    Ok(())
}

#[test]
fn silent_mount_loses_its_locks_to_a_mount_whose_kernel_gives_locks_by_itself() {
    for was_marked_absent in [false, true] {
        sim::block_on(async {
            let (mounts, [away, other]) = team(1, Features::KNOWN).await;
            let own = away.open(away.store("file", "a").await).await;
            own(locking()).await.unwrap();
            away.0.sync_all().await.unwrap();
            mounts.cut_off(&away.0);
            sleep(if was_marked_absent { SETTLE } else { Duration::ZERO }).await;
            mounts.kill(&other.0);
            sleep(SETTLE).await;
            let alone = mounts.mount(false).await.unwrap();
            sleep(SETTLE).await;
            alone.close().await.unwrap();
            mounts.reconnect(&away.0);
            sleep(SETTLE).await;
            assert_eq!(own(writing("b")).await.err(), Some(FsError::StateLost));
        });
    }
}

#[test]
fn nameless_file_of_a_silent_leader_outlasts_the_close_of_another_mount() {
    sim::block_on(async {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let (file, handle) = (away.store("file", "a").await, other.0.new_handle());
        let own = away.open(file).await;
        other
            .0
            .call(Call { inode: file, handle: Some(handle), action: Action::Open })
            .await
            .unwrap();
        away.call(ROOT, removal("file", false)).await.unwrap();
        away.0.sync_all().await.unwrap();
        while_apart(&mounts, &away, async {
            other.0.release(file, handle).await;
            sleep(SETTLE).await;
        })
        .await;
        own(writing("b")).await.unwrap();
    });
}

#[test]
fn file_that_only_a_dead_leader_had_open_is_freed_after_a_day_or_for_its_space() {
    for is_space_needed in [false, true] {
        sim::block_on(async {
            let (mounts, [dead, other]) = team(1, Features::KNOWN).await;
            let (file, free) = (dead.store("file", "a").await, free_bytes(&dead).await);
            let allocation =
                Action::Allocate { bytes: (0, free * 2 / 3), keep_size: false, zero: false };
            dead.open(file).await(allocation.clone()).await.unwrap();
            dead.call(ROOT, removal("file", false)).await.unwrap();
            dead.0.sync_all().await.unwrap();
            mounts.kill(&dead.0);
            sleep(SETTLE).await;
            assert!(free_bytes(&other).await < free / 2);
            if is_space_needed {
                other.call(other.store("new", "b").await, allocation).await.unwrap();
            } else {
                tokio::time::advance(Duration::from_secs(24 * 3600)).await;
                sleep(SETTLE).await;
                assert!(free_bytes(&other).await > free / 2);
            }
        });
    }
}

pub async fn lock_that_was_given_up_is_taken_before_the_replay() -> Verdict {
    for is_taken in [false, true] {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let file = away.inode(ROOT, Action::Lookup(bytes("old"))).await.unwrap();
        let (own, theirs) = (away.open(file).await, other.open(file).await);
        own(locking()).await.unwrap();
        away.store("journal", "stale").await;
        own(writing("new")).await.unwrap();
        own(Action::SetLock { lock: Lock::release(LockOwner::Fcntl(1)), waits: false })
            .await
            .unwrap();
        while_apart(&mounts, &away, theirs(if is_taken { locking() } else { Action::Attributes }))
            .await;
        let found = [other.read("old").await, other.read("journal").await];
        if is_taken {
            require(
                found == [Ok(bytes("old")), Err(FsError::NotFound)],
                "a change landed under another's lock",
            )?;
        } else {
            require(found == [Ok(bytes("new")), Ok(bytes("stale"))], "a change is lost")?;
            require(
                matches!(theirs(locking()).await, Ok(Answer::Locked(_))),
                "the lock is still held",
            )?;
        }
        require(away.0.sync_all().await.is_err() == is_taken, "the wrong outcome was told")?;
    }
    Ok(())
}

#[test]
fn file_keeps_its_old_content_if_the_new_one_no_longer_fits() {
    sim::block_on(async {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let file = away.inode(ROOT, Action::Lookup(bytes("old"))).await.unwrap();
        away.call(file, Action::SetAttributes(SetAttr { size: Some(0), ..SetAttr::default() }))
            .await
            .unwrap();
        away.call(file, writing(&"new".repeat(100_000))).await.unwrap();
        let fill = async {
            let hog = other.store("hog", "hog").await;
            let Ok(Answer::Usage(usage)) = other.call(ROOT, Action::Usage).await else { panic!() };
            let all = Action::Allocate { bytes: (0, usage.free), keep_size: false, zero: false };
            other.call(hog, all).await.unwrap();
        };
        while_apart(&mounts, &away, fill).await;
        assert_eq!(other.read("old").await, Ok(bytes("old")));
        assert_eq!(away.0.sync_all().await, Err(FsError::StateLost));
    });
}

#[test]
fn mount_can_be_named_for_the_lead_as_soon_as_another_has_it() {
    sim::block_on(async {
        let (_mounts, users) = team::<3>(1, Features::KNOWN).await;
        for round in 0..6 {
            let [leading, next] = [round, round + 1].map(|index| &users[index % 3].0);
            let leader =
                leading.leadership().wait_for(Option::is_some).await.unwrap().clone().unwrap();
            leader.hand_over(Some(next.name())).await.unwrap();
        }
    });
}

#[test]
fn lost_write_to_a_file_that_is_gone_holds_no_removal_back() {
    sim::block_on(async {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let temporary = away.store("temporary", "a").await;
        let through = away.open(temporary).await;
        away.call(ROOT, removal("temporary", false)).await.unwrap();
        away.0.sync_all().await.unwrap();
        through(writing("b")).await.unwrap();
        away.call(ROOT, removal("old", false)).await.unwrap();
        let a_day = async {
            tokio::time::advance(Duration::from_secs(24 * 3600)).await;
            sleep(SETTLE).await;
        };
        while_apart(&mounts, &away, a_day).await;
        assert_eq!(other.read("old").await, Err(FsError::NotFound));
        assert_eq!(through(Action::Sync).await.err(), Some(FsError::StateLost));
    });
}

#[test]
fn file_that_was_made_and_unlinked_stays_open_through_a_failover() {
    sim::block_on(async {
        let (mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let file = follower.store("temporary", "kept").await;
        let through = follower.open(file).await;
        follower.call(ROOT, removal("temporary", false)).await.unwrap();
        mounts.kill(&leader.0);
        sleep(SETTLE).await;
        assert_eq!(follower.content(file).await, Ok(bytes("kept")));
        through(Action::Close).await.unwrap();
        sleep(SETTLE).await;
        assert_eq!(follower.content(file).await, Err(FsError::Stale));
    });
}

#[test]
fn change_outlives_its_mount_once_another_has_seen_it_or_without_write_back() {
    for (features, is_seen, lasts) in [
        (Features::KNOWN, false, false),
        (Features::KNOWN, true, true),
        (Features::SETTINGS, false, true),
    ] {
        sim::block_on(async {
            let (mounts, [leader, follower]) = team(1, features).await;
            leader.inode(ROOT, creation("new", Kind::File)).await.unwrap();
            if is_seen {
                follower.read("new").await.unwrap();
            }
            mounts.kill(&leader.0);
            assert_eq!(follower.read("new").await.is_ok(), lasts, "{features:?}, {is_seen}");
        });
    }
}

#[test]
fn two_mounts_that_work_apart_and_together_both_make_their_changes_again() {
    for seed in 0..12 {
        sim::block_on(async {
            let (mounts, [leader, first, second]) = team(seed, Features::KNOWN).await;
            let mut shares = Vec::new();
            for name in ["first", "second"] {
                let own = leader.inode(ROOT, creation(name, Kind::Directory)).await.unwrap();
                shares.push((vec![if seed % 2 == 0 { own } else { ROOT }], Vec::new()));
            }
            let [mut one, mut other] = [seed, !seed].map(Rng::with_seed);
            let [mine, theirs] = &mut shares[..] else { unreachable!() };
            tokio::join!(first.work(&mut one, mine), second.work(&mut other, theirs));
            let own_files = async |user: &User, files: &[InodeId]| {
                let mut found = Vec::new();
                for file in files.iter().filter(|_| seed % 2 == 0) {
                    let named = matches!(user.call(*file, Action::Attributes).await, Ok(Answer::Attr(it)) if it.links > 0);
                    found.push(user.content(*file).await.ok().filter(|_| named));
                }
                found
            };
            let before = tokio::join!(own_files(&first, &mine.1), own_files(&second, &theirs.1));
            mounts.kill(&leader.0);
            assert!(
                before == (own_files(&second, &mine.1).await, own_files(&first, &theirs.1).await)
            );
            for user in [first, second] {
                user.0.sync_all().await.unwrap();
            }
        });
    }
}

#[test]
fn no_number_is_given_twice_however_many_were_given_out_unsynced() {
    sim::block_on(async {
        let (mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let mut last = ROOT;
        // The first entry of each directory takes a new group of numbers.
        for _ in 0..3000 {
            last = leader.inode(last, creation("below", Kind::Directory)).await.unwrap();
        }
        mounts.kill(&leader.0);
        assert!(follower.store("new", "new").await > last);
    });
}
