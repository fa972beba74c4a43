//! The random simulator.

use raid5_core::safety::Rule;
use raid5_tests::sim::checks::Verdict;
use raid5_tests::sim::{self, Tally};

/// The seeds on which `rules.rs` relies. `simulate` makes longer campaigns.
const RUNS: u64 = 200;

#[test]
fn volume_survives_every_fault_and_crash() {
    let (_, tally) = sim::campaign(0, None, |runs, _| runs < RUNS).unwrap();
    println!("{tally:?}");
    let rarest = tally
        .in_recovery
        .min(tally.in_repair)
        .min(tally.takeovers)
        .min(tally.in_reshape)
        .min(tally.orders)
        .min(tally.spares_used)
        .min(tally.rewrites)
        .min(tally.compactions);
    assert!(rarest > RUNS / 10, "some kind of event hardly happens: {tally:?}");
}

/// In this run a slow mirror catches up during a read, just after the other has gone.
#[test]
fn read_that_overtakes_a_late_write_is_tried_again() {
    sim::simulate(204319134972626, None).unwrap();
}

#[test]
fn a_panic_in_a_spawned_task_fails_the_run() {
    let test = async { Ok(tokio::spawn(async { panic!("on purpose") }).await.is_err()) };
    assert_eq!(sim::without(None, test), Err("it panicked".to_owned()));
    assert_eq!(sim::without(None, async { Ok(()) }), Ok(()));
}

#[test]
fn seed_repeats_its_run() {
    for seed in 0..4 {
        assert_eq!(sim::simulate(seed, None).unwrap(), sim::simulate(seed, None).unwrap());
    }
}

/// A campaign with more faults than parity covers.
pub fn past_parity(broken: Option<Rule>) -> Verdict<Tally> {
    sim::campaign_of(sim::simulate_past_parity, 0, broken, |runs, _| runs < 150)
        .map(|(_, tally)| tally)
}

#[test]
fn past_parity_only_what_was_hit_is_lost_and_the_volume_heals() {
    let tally = past_parity(None).unwrap().past_parity;
    println!("{tally:?}");
    assert!(tally.healed > 100 && tally.struck > 1000 && tally.nodes_cut > 20, "{tally:?}");
}

/// In this run a storm ends while two disks say that they are full, and a third is away.
#[test]
fn work_resumes_when_full_disks_have_room_again() {
    sim::simulate(229290858764106, None).unwrap();
}

/// In this run the only current copy of a block is on the server that is being replaced.
#[test]
fn mirror_that_is_behind_does_not_hide_the_server_that_is_being_replaced() {
    sim::simulate(37261535633054, None).unwrap();
}

/// In this run both mirrors are behind, and the block is on a server that has given its place back.
#[test]
fn mirrors_that_agree_do_not_hide_the_server_that_has_given_its_place_back() {
    sim::simulate(243160630028754, None).unwrap();
}

/// In this run a server hangs while those that a crash left behind are still being checked.
#[test]
fn work_resumes_after_a_hang_just_after_a_crash() {
    sim::simulate(139613830649891, None).unwrap();
}

/// In these runs the mount crashes just after a spare has stepped in, and a second server is lost.
#[test]
fn place_that_a_spare_has_just_taken_can_be_assumed_lost() {
    for seed in [106214731976767, 219136642098958] {
        sim::simulate(seed, None).unwrap();
    }
}

/// In this run a mount cannot commit the journal that it finds, and the next lacks its last, unsynced record.
#[test]
fn full_disk_during_a_replay_costs_nothing_that_was_synced() {
    sim::simulate(98021299175399, None).unwrap();
}

/// In this run a spare waits for its vote, and the third server has failed often enough to be left alone for long.
#[test]
fn server_that_the_quorum_needs_is_tried_again_at_once() {
    sim::simulate(232256571895531, None).unwrap();
}

/// In these runs a disk fills up while servers that a crash left behind are still being checked.
#[test]
fn work_resumes_after_a_full_disk_just_after_a_crash() {
    for seed in [85306575951168, 261445006656180] {
        sim::simulate(seed, None).unwrap();
    }
}

#[test]
fn slow_server_whose_queue_outgrows_the_memory_catches_up_later() {
    sim::simulate(206605493493857, None).unwrap();
}
