//! Several mounts, under faults.

use std::time::Duration;

use futures::future::select_ok;
use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{CallerId, FsError};
use raid5_core::safety::Rule;
use raid5_tests::sim::checks::Verdict;
use raid5_tests::sim::{self, Shape, Tally, World};
use tokio::time::Instant;

use crate::{create, mount, world};

const SEEDS: u64 = 40;

pub const RULES: [Rule; 5] = [
    Rule::HonourReceipts,
    Rule::SyncBeforeAnswer,
    Rule::ReplayChanges,
    Rule::AwaitMounts,
    Rule::AwaitLeases,
];

pub fn campaign(broken: Option<Rule>) -> Verdict<(u64, Tally)> {
    sim::campaign_of(sim::simulate_team, 0, broken, |runs, _| runs < SEEDS)
}

pub const DELEGATION_RULES: [Rule; 3] =
    [Rule::RecallDelegations, Rule::DelegateUnleased, Rule::DrainBeforeCall];

pub fn checked_campaign(broken: Option<Rule>) -> Verdict<(u64, Tally)> {
    sim::campaign_of(sim::simulate_checked, 0, broken, |runs, _| runs < SEEDS)
}

#[test]
fn random_calls_on_three_mounts_fit_one_history() {
    let (_, tally) = checked_campaign(None).unwrap();
    assert!(tally.operations > 1000 * SEEDS, "{tally:?}");
}

#[test]
fn streams_arrive_whole_while_servers_and_leaders_fail() {
    let (_, tally) =
        sim::campaign_of(sim::simulate_streams, 0, None, |runs, _| runs < SEEDS / 2).unwrap();
    assert!(tally.crashes > SEEDS / 4, "{tally:?}");
}

#[test]
fn several_mounts_lose_nothing_repeat_nothing_and_see_nothing_stale() {
    let (_, tally) = campaign(None).unwrap();
    assert!(tally.operations > 1000 * SEEDS, "{tally:?}");
}

/// In this run an open sees an append of its own mount, and the leader dies before it answers that.
#[test]
fn read_does_not_overtake_a_change_that_is_sent_again() {
    sim::simulate_team(254041100569644, None).unwrap();
}

/// In these runs such a change is held up under one leader after another.
#[test]
fn read_that_waits_for_that_change_does_not_time_out_before_it() {
    for seed in [259544544489870, 49657315913037] {
        sim::simulate_team(seed, None).unwrap();
    }
}

#[test]
fn mounts_that_split_the_servers_between_them_do_not_wait_for_each_other() {
    let shape = Shape { level: Level::Five, servers: 4, width: None, server_size: 64 << 20 };
    for seed in 0..SEEDS {
        sim::block_on(async {
            let (world, start) = (World::new(shape, seed).await, Instant::now());
            select_ok([(); 3].map(|()| Box::pin(world.mount(&[])))).await.unwrap();
            assert!(start.elapsed() < Duration::from_secs(3), "seed {seed}: {:?}", start.elapsed());
        });
    }
}

#[test]
fn a_full_volume_refuses_a_write_while_a_mount_in_the_table_is_awaited() {
    sim::block_on(async {
        let world = world(Level::Five, 3, 64 << 20).await;
        let (first, fs) = mount(&world).await;
        fs.set_caller_record(CallerId(1), Some("present".into())).await.unwrap();
        fs.sync().await.unwrap();
        drop(first);
        let (_second, fs) = mount(&world).await;
        let file = create(&fs, "file").await;
        fs.allocate(Local, file, (0, fs.usage().free), false, false).await.unwrap();
        let mut offset = 1 << 40;
        let error = loop {
            match fs.write(Local, file, offset, &[1; 1 << 20]).await {
                Ok(written) => offset += written as u64,
                Err(error) => break error,
            }
        };
        assert_eq!(error, FsError::NoSpace);
    });
}

#[test]
fn leader_that_reaches_too_few_servers_lets_another_lead() {
    sim::without(None, sim::leader_keeps_too_few_servers()).unwrap();
}
