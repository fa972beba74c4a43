//! Each safety rule is switched off in turn, and something must notice.
//!
//! The random simulator catches most. The rest close sequences too rare to wait for, which are
//! played out here, with the rule and without it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clap::ValueEnum;
use fastrand::Rng;
use futures::future::LocalBoxFuture;
use raid5_core::array::{Array, ArrayError};
use raid5_core::block::{Birth, ChecksumKind, Checksummer, Epoch, Position, Stamp, VolumeId};
use raid5_core::format::{Extent, Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, InodeId};
use raid5_core::maintenance::ServerState;
use raid5_core::protocol::{
    Blocks, Identity, Promise, Put, Reply, Request, ServerUid, SlabId, Span,
};
use raid5_core::safety::Rule;
use raid5_server::{Directory, Store};
use raid5_tests::sim::checks::{Verdict, failed, restore_health};
use raid5_tests::sim::{self, Mount, Shape, World};
use tokio::time::sleep;

use crate::{care, create, delegations, late_writes, leases, loans, mount, replay, team, world};

const SEEDS: u64 = 200;

pub fn require(condition: bool, otherwise: &str) -> Verdict {
    if condition { Ok(()) } else { Err(otherwise.to_owned()) }
}

fn scenario(rule: Rule) -> Option<LocalBoxFuture<'static, Verdict>> {
    Some(match rule {
        Rule::CommitFoundRoot => Box::pin(root_returns_from_an_absent_server()),
        Rule::RecordRefill => Box::pin(crash_in_a_refill_that_a_server_misses()),
        Rule::RefuseOlderStamp => Box::pin(slow_repair_after_a_newer_write()),
        Rule::AdmitWithoutNewcomer => Box::pin(deposed_mount_repairs_a_blank_server()),
        Rule::SpareOnlyParity => Box::pin(two_slow_servers()),
        Rule::ChainRecords => Box::pin(record_after_an_unfinished_segment()),
        Rule::OutliveJournal => Box::pin(both_holders_of_a_record_lost_in_turn()),
        Rule::JointQuorum | Rule::AdmitBeforeRecords => {
            Box::pin(network_splits_during_an_admission())
        }
        Rule::SpreadRecords => {
            Box::pin(crate::machines::leader_dies_with_each_machine_after_each_sync())
        }
        Rule::MoveOntoSteadyServers => Box::pin(server_restarts_during_a_move()),
        Rule::FreezeMovingZone => Box::pin(commit_during_a_move()),
        Rule::WriteWholePages => Box::pin(care::unreadable_sectors_in_every_file()),
        Rule::TakeInventory => Box::pin(care::slabs_lost_under_a_stopped_server()),
        Rule::KeepPredecessor => Box::pin(care::second_fault_during_a_replacement()),
        Rule::KeepSlowServers => Box::pin(care::disk_stalls_under_a_writer()),
        Rule::CountBytes => Box::pin(care::link_of_one_megabit()),
        Rule::KeepPlace => Box::pin(care::catch_up_that_is_interrupted_again_and_again()),
        Rule::LeadUnderLease => Box::pin(sim::stale_leader_is_asked()),
        Rule::AwaitOldLeases => Box::pin(leases::change_meets_what_no_lease_lists()),
        Rule::KeepLookedUp => Box::pin(leases::name_is_removed_between_lookup_and_open()),
        Rule::CheckOwner => Box::pin(leases::file_is_given_away_after_the_kernel_has_checked()),
        Rule::CheckReplays => Box::pin(replay::two_mounts_change_one_file_while_apart()),
        Rule::KeepAfterConflict => Box::pin(replay::copy_is_lost_and_its_original_was_removed()),
        Rule::RetireInodeNumbers => Box::pin(replay::two_mounts_make_files_while_apart()),
        Rule::YieldToLockers => {
            Box::pin(replay::lock_that_was_given_up_is_taken_before_the_replay())
        }
        Rule::ContestLocks => Box::pin(replay::lock_is_taken_while_its_holder_is_away()),
        Rule::NoteLocks => {
            Box::pin(replay::lock_is_taken_and_leaders_change_while_its_holder_is_away())
        }
        Rule::CommitPlacedWrites => Box::pin(delegations::leader_dies_once_a_stream_is_synced()),
        Rule::KeepLentStripes => Box::pin(loans::commit_and_second_loan_come_in_between()),
        Rule::FlushLoans => Box::pin(loans::power_fails_before_the_commit()),
        Rule::RedeemSteadyLoans => Box::pin(loans::disk_is_replaced_before_the_loan_is_redeemed()),
        Rule::CatchUpOnLoans => Box::pin(loans::disk_is_replaced_before_the_commit()),
        Rule::JudgeByEarlierMarks => {
            Box::pin(late_writes::mirror_catches_up_after_it_has_answered())
        }
        _ => return None,
    })
}

#[test]
fn every_rule_is_missed_when_it_is_off() {
    let mut wrong = Vec::new();
    for &rule in Rule::value_variants() {
        let caught = match scenario(rule).zip(scenario(rule)) {
            Some((with, without)) => {
                wrong.extend(
                    sim::without(None, with).err().map(|why| format!("with {rule:?}: {why}")),
                );
                sim::without(Some(rule), without).err()
            }
            // These seeds pass with every rule on, in the campaign.
            None if matches!(
                rule,
                Rule::ProtectMetadata | Rule::ReadLeavesFirst | Rule::Reseal
            ) =>
            {
                crate::campaign::past_parity(Some(rule)).err()
            }
            None if team::RULES.contains(&rule) => team::campaign(Some(rule)).err(),
            None if team::DELEGATION_RULES.contains(&rule) => {
                team::checked_campaign(Some(rule)).err()
            }
            None => sim::campaign(0, Some(rule), |runs, _| runs < SEEDS).err(),
        };
        match caught {
            Some(how) => println!("without {rule:?}: {how}"),
            None => wrong.push(format!("nothing misses {rule:?}")),
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// Commits some blocks, with their pointers as the trees.
pub async fn commit_blocks(array: &Array, byte: u8) -> Result<(), ArrayError> {
    let mut txn = array.begin().await;
    let extents = txn.write(&vec![Bytes::from(vec![byte; 4096]); 4]).await?;
    for extent in &extents {
        txn.change_owners(*extent, 1).await?;
    }
    txn.commit(postcard::to_stdvec(&extents).unwrap().into()).await
}

async fn root_returns_from_an_absent_server() -> Verdict {
    for (operations, absent) in
        (1..40).flat_map(|operations| (0..3).map(move |absent| (operations, absent)))
    {
        let world = world(Level::Five, 3, 64 << 20).await;
        let first = world.mount(&[]).await.unwrap();
        commit_blocks(&first.array, 1).await.unwrap();
        cut_power_during(&world, operations, commit_blocks(&first.array, 2), &first).await;

        world.kill(absent);
        let second = world.mount(&[]).await.unwrap();
        second.array.begin().await.write(&vec![Bytes::from(vec![3; 4096]); 4]).await.unwrap();
        sleep(Duration::from_millis(200)).await;
        drop(second);

        world.start(absent);
        let third = world.mount(&[]).await.map_err(failed("mounting"))?;
        let extents: Vec<Extent> = postcard::from_bytes(&third.array.trees()).unwrap();
        third.array.read(&extents).await.map_err(failed("reading what the root points to"))?;
    }
    Ok(())
}

/// Cuts the power after so many of the disks' operations, and starts the servers again.
async fn cut_power_during(world: &World, operations: u32, work: impl Future, mount: &Mount) {
    world.power.fail_after(operations);
    tokio::select! {
        biased;
        () = world.power.failure() => {}
        _ = work => {}
    }
    mount.array.stop();
    world.power.restore();
    world.servers().for_each(|server| world.cut_power(server));
    world.servers().for_each(|server| world.start(server));
}

async fn scatter(fs: &Fs, file: InodeId, blocks: u64, random: &mut Rng) -> Verdict {
    for _ in 0..40 {
        fs.write(Local, file, random.u64(blocks / 2..blocks) * 4096, &[2; 4096])
            .await
            .map_err(failed("a write"))?;
    }
    fs.commit().await.map_err(failed("a commit"))
}

async fn crash_in_a_refill_that_a_server_misses() -> Verdict {
    for operations in (1..600).step_by(15) {
        let (world, mut random) = (world(Level::Five, 4, 2 << 20).await, Rng::with_seed(1));
        let (first, fs) = mount(&world).await;
        let (file, blocks) = (create(&fs, "file").await, fs.usage().free / 4096 - 1);
        fs.write(Local, file, 0, &vec![1; blocks as usize * 4096]).await.unwrap();
        for _ in 0..20 {
            scatter(&fs, file, blocks, &mut random).await?;
        }
        world.kill(3);
        cut_power_during(&world, operations, scatter(&fs, file, blocks, &mut random), &first).await;
        let (second, _fs) = mount(&world).await;
        restore_health(&world, &second.maintenance, true).await?;
        sim::checks::require_sound_stripes(&second.maintenance).await?;
    }
    Ok(())
}

async fn slow_repair_after_a_newer_write() -> Verdict {
    let directory = tempfile::tempdir().unwrap();
    let client = Store::open(Arc::new(Directory::new(directory.path(), None))).unwrap().client();
    let checksummer = Checksummer { volume: VolumeId(1), checksum: ChecksumKind::Xxh3 };
    let identity = Identity { checksummer, server: ServerUid(1) };
    client.handle(Request::Format(identity)).unwrap();
    client
        .handle(Request::Attach(identity, Promise { epoch: Epoch(1), ..Promise::default() }))
        .unwrap();
    let spans = vec![Span { slab: SlabId(1), row: 0, count: 1 }];
    for counter in [2, 1] {
        let (stamp, data) = (Stamp { epoch: Epoch(1), counter }, vec![counter as u8; 4096]);
        let tags =
            checksummer.tag(&data, Birth(stamp), stamp, Position(0)).to_bytes().to_vec().into();
        client
            .handle(Request::Put(vec![Put {
                spans: spans.clone(),
                blocks: Blocks { tags, data: data.into() },
            }]))
            .unwrap();
    }
    let kept = matches!(client.handle(Request::Get(spans)), Ok(Reply::Blocks(blocks)) if blocks.data[0] == 2);
    require(kept, "an older block replaced a newer one")
}

async fn replace_disk(world: &World, mount: &Mount, server: usize) -> Verdict {
    world.wipe(server);
    sleep(Duration::from_millis(100)).await;
    mount
        .maintenance
        .start_repair(ServerId(server as u16), None)
        .await
        .map_err(failed("starting the repair"))
}

async fn deposed_mount_repairs_a_blank_server() -> Verdict {
    let world = world(Level::Five, 3, 64 << 20).await;
    let (old, fs) = mount(&world).await;
    (1..3).for_each(|server| world.cut(Some(old.id), server));
    world.cut(Some(world.next_mount()), 0);
    let (new, _) = mount(&world).await;
    world.cut(Some(new.id), 2);
    world.wipe(2);
    world.join(Some(old.id), 2);
    replace_disk(&world, &old, 2).await?;
    sleep(Duration::from_millis(500)).await;
    create(&fs, "file").await;
    require(fs.sync().await.is_err(), "a mount that was replaced acknowledged a change")
}

async fn two_slow_servers() -> Verdict {
    let world = world(Level::Five, 5, 64 << 20).await;
    let (mount, fs) = mount(&world).await;
    (0..2).for_each(|server| world.delay(server, Duration::from_secs(3)));
    create(&fs, "file").await;
    fs.commit().await.map_err(failed("a commit"))?;
    let dropped = mount
        .maintenance
        .health()
        .servers
        .into_iter()
        .filter(|server| server.state != ServerState::Online);
    require(dropped.count() <= 1, "more servers were dropped than parity covers")
}

async fn record_after_an_unfinished_segment() -> Verdict {
    let world = world(Level::Five, 3, 64 << 20).await;
    let first = world.mount(&[]).await.unwrap();
    first.array.start_journal(1).await.unwrap();
    assert!(first.array.servers().log(1, Bytes::from("start of 1"), false).await);
    first.array.servers().log(2, Bytes::from("start of 2"), false).await;
    drop(first);
    let replayed = world.mount(&[]).await.unwrap().array.servers().unreplayed().await.unwrap();
    require(replayed == ["start of 1"], "a replay skipped changes")
}

async fn both_holders_of_a_record_lost_in_turn() -> Verdict {
    for (repaired, lost) in [(0, 1), (1, 2), (2, 0)] {
        let world = world(Level::Five, 3, 64 << 20).await;
        let (first, fs) = mount(&world).await;
        create(&fs, "file").await;
        fs.sync().await.unwrap();
        replace_disk(&world, &first, repaired).await?;
        restore_health(&world, &first.maintenance, false).await?;
        drop(first);
        world.wipe(lost);
        let (_second, fs) = mount(&world).await;
        fs.lookup(InodeId::ROOT, b"file").await.map_err(failed("finding a synced file"))?;
    }
    Ok(())
}

async fn three_servers_and_a_blank() -> Arc<World> {
    let shape = Shape { level: Level::Five, servers: 3, width: None, server_size: 64 << 20 };
    World::with_blanks(shape, 1, 1).await
}

async fn network_splits_during_an_admission() -> Verdict {
    for millis in (0..800).step_by(40) {
        let world = three_servers_and_a_blank().await;
        let old = world.mount(&[]).await.unwrap();
        old.array.start_journal(1).await.unwrap();
        (1..3).for_each(|server| world.delay(server, Duration::from_millis(200)));
        let maintenance = old.maintenance.clone();
        old.array.spawn(async move { maintenance.add_servers("3".to_owned(), false).await });
        sleep(Duration::from_millis(millis)).await;
        (1..3).for_each(|server| world.cut(Some(old.id), server));
        // Long enough for the silent servers to be dropped.
        sleep(Duration::from_secs(25)).await;
        let acknowledged = old.array.servers().log(1, Bytes::from("record"), false).await;

        [0, 3].into_iter().for_each(|server| world.cut(Some(world.next_mount()), server));
        if let Ok(new) = world.mount(&[]).await
            && acknowledged
        {
            let replayed = new.array.servers().unreplayed().await.unwrap();
            require(replayed == ["record"], "each half of the servers went on with a mount")?;
        }
    }
    Ok(())
}

async fn into_a_slow_move(millis: u64) -> (Arc<World>, Mount) {
    let world = three_servers_and_a_blank().await;
    let mount = world.mount(&[]).await.unwrap();
    commit_blocks(&mount.array, 1).await.unwrap();
    world.delay(0, Duration::from_millis(200));
    mount.maintenance.add_servers("3".to_owned(), false).await.unwrap();
    sleep(Duration::from_millis(millis)).await;
    (world, mount)
}

async fn server_restarts_during_a_move() -> Verdict {
    for millis in (0..6000).step_by(100) {
        let (world, mount) = into_a_slow_move(millis).await;
        world.cut_power(3);
        world.start(3);
        // If the move has ended, nothing shows the mount at once that the server was away.
        sleep(Duration::from_secs(2)).await;
        restore_health(&world, &mount.maintenance, false).await?;
        sim::checks::require_sound_stripes(&mount.maintenance).await?;
    }
    Ok(())
}

async fn commit_during_a_move() -> Verdict {
    for millis in (0..6000).step_by(100) {
        let (world, mount) = into_a_slow_move(millis).await;
        commit_blocks(&mount.array, 2).await.map_err(failed("a commit"))?;
        restore_health(&world, &mount.maintenance, false).await?;
        let extents: Vec<Extent> = postcard::from_bytes(&mount.array.trees()).unwrap();
        mount.array.read(&extents).await.map_err(failed("reading what the root points to"))?;
    }
    Ok(())
}
