//! A mount that works ahead of the leader, and what the others then see.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::fs::{FsError, InodeId, Kind, Result};
use raid5_core::protocol::Features;
use raid5_core::safety::{Bug, plant};
use raid5_core::share::{Action, Answer, Call};
use raid5_tests::sim::block_on;
use raid5_tests::sim::checks::{Verdict, failed};
use tokio::time::{Instant, sleep};

use crate::rules::require;
use crate::users::*;

const PIECE: u64 = 128 << 10;

/// Makes files in a new directory, until the mount answers for one with no round trip.
async fn get_ahead(user: &User) -> InodeId {
    let directory = user.inode(ROOT, creation("busy", Kind::Directory)).await.unwrap();
    for number in 0..100 {
        let start = Instant::now();
        user.inode(directory, creation(&number.to_string(), Kind::File)).await.unwrap();
        if start.elapsed().is_zero() && number > 8 {
            return directory;
        }
    }
    panic!("it got no delegation");
}

async fn stream(user: &User, file: InodeId, pieces: std::ops::Range<u64>) -> Result<()> {
    for piece in pieces {
        let data = vec![piece as u8; PIECE as usize].into();
        user.call(file, Action::Write { offset: piece * PIECE, data, appends: false }).await?;
    }
    Ok(())
}

async fn piece(user: &User, file: InodeId, piece: u64) -> Result<bool> {
    let read = Action::Read { offset: piece * PIECE, length: PIECE as u32, directly: false };
    Ok(user.data(file, read).await? == vec![piece as u8; PIECE as usize])
}

#[test]
fn reader_that_looks_ahead_gets_no_file_that_another_mount_has_just_made() {
    block_on(async {
        let (_mounts, [leader, writer, reader]) = team(1, Features::KNOWN).await;
        let mut older = Vec::new();
        for number in 0..40 {
            older.push(leader.store(&format!("older{number}"), "a").await);
        }
        sleep(SETTLE).await;
        let file =
            writer.inode(get_ahead(&writer).await, creation("new", Kind::File)).await.unwrap();
        for id in older {
            writer.call(file, writing("old")).await.unwrap();
            let _open = reader.open(id).await;
            reader.content(id).await.unwrap();
        }
        writer.call(file, writing("new")).await.unwrap();
        assert_eq!(reader.content(file).await.unwrap(), "new");
    });
}

#[test]
fn room_that_is_set_aside_keeps_nobody_from_the_free_space() {
    block_on(async {
        let (_mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let (file, free) = (leader.store("large", "a").await, free_bytes(&leader).await);
        sleep(SETTLE).await;
        get_ahead(&follower).await;
        let all = Action::Allocate { bytes: (0, free - (1 << 20)), keep_size: false, zero: false };
        leader.call(file, all).await.unwrap();
    });
}

#[test]
fn sync_of_a_directory_and_a_command_cover_what_another_mount_has_queued() {
    for is_command in [false, true] {
        block_on(async {
            let (mounts, [leader, follower]) = team(1, Features::KNOWN).await;
            let directory = get_ahead(&follower).await;
            follower.inode(directory, creation("last", Kind::File)).await.unwrap();
            if is_command {
                let leading = leader.0.leadership().borrow().clone().unwrap();
                leading.recall_all().await.unwrap();
                leading.fs().lookup(directory, b"last").await.unwrap();
            } else {
                leader
                    .0
                    .call(Call { inode: directory, handle: None, action: Action::Sync })
                    .await
                    .unwrap();
            }
            mounts.kill(&follower.0);
            leader.inode(directory, Action::Lookup(bytes("last"))).await.unwrap();
        });
    }
}

#[test]
fn write_that_is_lost_after_its_file_was_closed_fails_the_next_fsync_of_that_file() {
    block_on(async {
        let (mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let file =
            follower.inode(get_ahead(&follower).await, creation("file", Kind::File)).await.unwrap();
        follower.0.sync_all().await.unwrap();
        follower.call(file, writing("lost")).await.unwrap();
        while_apart(&mounts, &follower, leader.call(file, writing("kept"))).await;
        let open = follower.open(file).await;
        assert_eq!(open(Action::Sync).await.err(), Some(FsError::StateLost));
        assert!(open(Action::Sync).await.is_ok());
        assert_eq!(follower.content(file).await.unwrap(), "kept");
    });
}

#[test]
fn leader_whose_stream_meets_a_halt_says_so_and_goes_on_leading() {
    block_on(async {
        let (_mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let (file, first) =
            (leader.store("file", "a").await, leader.0.leadership().borrow().clone().unwrap());
        stream(&leader, file, 0..40).await.unwrap();
        plant(Some(Bug::MiscountZone));
        assert!(stream(&leader, file, 40..2000).await.is_err());
        plant(None);
        sleep(SETTLE).await;
        assert!(
            leader.0.leadership().borrow().as_ref().is_some_and(|now| Arc::ptr_eq(now, &first))
        );
        for user in [&leader, &follower] {
            assert_eq!(user.read("old").await.unwrap(), "old");
        }
        assert!(leader.0.sync_all().await.is_err());
    });
}

#[test]
fn stream_of_a_leader_that_unmounts_at_once_is_whole() {
    block_on(async {
        let (_mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let file = leader.store("file", "a").await;
        stream(&leader, file, 0..60).await.unwrap();
        leader.0.close().await.unwrap();
        assert_eq!(piece(&follower, file, 59).await, Ok(true));
    });
}

#[test]
fn hand_over_in_the_middle_of_a_stream_waits_for_no_lease() {
    block_on(async {
        let (_mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let file = follower.store("file", "a").await;
        stream(&follower, file, 0..40).await.unwrap();
        let (leading, start) = (leader.0.leadership().borrow().clone().unwrap(), Instant::now());
        leading.hand_over(None).await.unwrap();
        for piece in (40..).step_by(8) {
            stream(&follower, file, piece..piece + 8).await.unwrap();
            if follower.0.leadership().borrow().is_some() {
                break;
            }
            sleep(Duration::from_millis(100)).await;
        }
        assert!(start.elapsed() < Duration::from_secs(3), "{:?}", start.elapsed());
        assert_eq!(piece(&leader, file, 47).await, Ok(true));
    });
}

pub async fn leader_dies_once_a_stream_is_synced() -> Verdict {
    let (mounts, [leader, writer, reader]) = team(1, Features::KNOWN).await;
    let file = writer.store("file", "a").await;
    stream(&writer, file, 0..40).await.map_err(failed("writing"))?;
    // That much is committed by then, so the rest would fit the journal.
    sleep(Duration::from_millis(400)).await;
    mounts
        .world()
        .servers()
        .for_each(|server| mounts.world().delay(server, Duration::from_millis(40)));
    stream(&writer, file, 40..50).await.map_err(failed("writing"))?;
    let sync = Call { inode: file, handle: None, action: Action::Sync };
    require(matches!(writer.0.call(sync).await, Ok(Answer::Done)), "the sync failed")?;
    mounts.kill(&leader.0);
    sleep(SETTLE).await;
    stream(
        &reader,
        reader.inode(ROOT, creation("next", Kind::File)).await.map_err(failed("creating"))?,
        0..20,
    )
    .await
    .map_err(failed("the next write"))?;
    reader.0.sync_all().await.map_err(failed("the next sync"))?;
    require(piece(&reader, file, 49).await == Ok(true), "the end of the stream is lost")
}
