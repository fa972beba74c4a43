//! Checks takeover and commit in every order of events, within bounds, with stateright.
//!
//! One mount leads at the start. Either of two mounts may then take the volume, at any moment:
//! the servers' leases are left out, as safety must not rest on them. Those on what a kernel
//! caches have a model of their own, as do delegations. Each test gives its bounds, and
//! `cargo test -p raid5-tests --test model_check -- --nocapture` prints how many states they hold.
//!
//! There is no queue of messages. A request is one step, which may come at any time or never, and
//! the mount acts on the reply in a later step or never. That covers delay and loss. Two cases
//! need more, and have steps of their own: a promise whose reply is lost, and a root that lands
//! after its mount has crashed or hung up.
//!
//! Left out: unflushed writes, refill, rebuilding, servers that are restored from a copy, and
//! `--assume-lost`. Only the quorums and `Promise::allows` are the product's own code.

mod delegations;
mod leases;
mod properties;
mod protocol;
mod quorum;
mod state;

use stateright::{Checker, HasDiscoveries, Model};

use properties::{BLOCKS_SURVIVE, COMMITS_SURVIVE};
use protocol::{Rule, Volume};
use quorum::{Change, WITNESS};
use state::World;

/// One takeover, which the first mount cannot answer with a newer epoch.
const THREE: Volume = Volume {
    servers: 3,
    parity: 1,
    machines: &[],
    takeovers: 1,
    transactions: 2,
    last_epoch: 2,
    wipe: false,
    change: None,
    broken: None,
};
const FOUR: Volume = Volume { servers: 4, ..THREE };
const FOUR_WITH_TWO_PARITY: Volume = Volume { parity: 2, ..FOUR };

fn assert_safe(volume: Volume) {
    let checker = volume.checker().symmetry_fn(World::representative).spawn_dfs().join();
    println!("{volume:?}: {} states", checker.unique_state_count());
    checker.assert_properties();
}

/// Breadth first, so that the sequence it prints is short.
fn assert_needed(rule: Rule, volume: Volume, property: &'static str) {
    let checker = Volume { broken: Some(rule), ..volume }
        .checker()
        .finish_when(HasDiscoveries::AnyOf([property].into()))
        .spawn_bfs()
        .join();
    let steps = checker.assert_any_discovery(property).into_actions();
    println!("without {rule:?}, {property:?} fails after {} steps: {steps:?}", steps.len());
}

#[test]
fn three_servers_are_safe_through_three_commits_and_a_renewed_epoch() {
    assert_safe(Volume { transactions: 3, last_epoch: 3, ..THREE });
}

#[test]
fn three_servers_are_safe_through_a_crash_and_a_second_takeover() {
    assert_safe(Volume { takeovers: 2, last_epoch: 3, ..THREE });
}

#[test]
fn three_servers_are_safe_when_one_is_wiped() {
    assert_safe(Volume { wipe: true, ..THREE });
}

#[test]
fn three_servers_are_safe_when_an_epoch_is_renewed_during_admission() {
    assert_safe(Volume { wipe: true, transactions: 1, last_epoch: 3, ..THREE });
}

#[test]
fn four_servers_are_safe_through_two_commits_and_a_renewed_epoch() {
    assert_safe(Volume { last_epoch: 3, ..FOUR });
}

#[test]
fn four_servers_are_safe_when_one_is_wiped() {
    assert_safe(Volume { wipe: true, transactions: 1, ..FOUR });
}

#[test]
fn two_parity_blocks_are_safe_through_two_commits() {
    assert_safe(FOUR_WITH_TWO_PARITY);
}

#[test]
fn two_parity_blocks_are_safe_through_a_renewed_epoch() {
    assert_safe(Volume { transactions: 1, last_epoch: 3, ..FOUR_WITH_TWO_PARITY });
}

#[test]
fn two_parity_blocks_are_safe_when_a_server_is_wiped() {
    assert_safe(Volume { wipe: true, transactions: 1, ..FOUR_WITH_TWO_PARITY });
}

/// Between three servers and four, and between one parity block and two.
fn changes() -> [Volume; 4] {
    let changing = |volume, change| Volume { change: Some(change), transactions: 1, ..volume };
    [
        changing(FOUR, Change::Admit),
        changing(FOUR, Change::Dismiss),
        changing(FOUR, Change::Parity(2)),
        changing(FOUR_WITH_TWO_PARITY, Change::Parity(1)),
    ]
}

#[test]
fn changes_of_members_and_of_parity_are_safe() {
    changes().into_iter().for_each(assert_safe);
}

const THREE_MACHINES: Volume = Volume { machines: &[0, 0, 1, 2], transactions: 1, ..FOUR };
const WITNESSED: Volume = Volume { machines: &[0, 1, WITNESS], ..THREE };

#[test]
fn machines_are_safe_through_a_commit() {
    assert_safe(THREE_MACHINES);
    assert_safe(Volume { machines: &[0, 0, 1, 1], ..THREE_MACHINES });
    assert_safe(Volume { machines: &[0, 0, 1, WITNESS], ..THREE_MACHINES });
}

#[test]
fn witness_is_safe_through_two_commits_and_when_it_is_wiped() {
    assert_safe(WITNESSED);
    assert_safe(Volume { wipe: true, transactions: 1, ..WITNESSED });
}

fn assert_safe_recounts(volume: Volume) {
    for counts in [true, false] {
        assert_safe(Volume {
            change: Some(Change::CountMachines(counts)),
            transactions: 1,
            ..volume
        });
    }
}

#[test]
fn quorums_safely_begin_and_cease_to_count_a_witness() {
    assert_safe_recounts(WITNESSED);
}

#[test]
#[ignore = "it has nearly six million states"]
fn quorums_safely_begin_and_cease_to_count_machines() {
    assert_safe_recounts(THREE_MACHINES);
}

#[test]
fn without_joint_quorums_ceasing_to_count_machines_loses_a_commit() {
    let volume = Volume { change: Some(Change::CountMachines(false)), ..THREE_MACHINES };
    assert_needed(Rule::JointQuorum, volume, COMMITS_SURVIVE);
}

#[test]
fn without_joint_quorums_a_new_server_loses_a_commit() {
    assert_needed(Rule::JointQuorum, changes()[0], COMMITS_SURVIVE);
}

#[test]
fn without_the_fence_a_commit_is_lost() {
    assert_needed(Rule::Fence, THREE, COMMITS_SURVIVE);
}

#[test]
fn without_yielding_to_a_newer_root_a_commit_is_lost() {
    assert_needed(Rule::YieldToNewerRoot, THREE, COMMITS_SURVIVE);
}

#[test]
fn without_committing_the_found_root_its_rival_returns_over_reused_blocks() {
    assert_needed(Rule::CommitFoundRoot, THREE, BLOCKS_SURVIVE);
}

#[test]
fn with_a_smaller_root_quorum_a_commit_is_lost() {
    for volume in [THREE, FOUR, FOUR_WITH_TWO_PARITY, THREE_MACHINES, WITNESSED] {
        assert_needed(Rule::RootQuorum, volume, COMMITS_SURVIVE);
    }
}

#[test]
fn with_a_smaller_takeover_quorum_a_commit_is_lost() {
    for volume in [THREE, FOUR, FOUR_WITH_TWO_PARITY, THREE_MACHINES, WITNESSED] {
        assert_needed(Rule::TakeoverQuorum, volume, COMMITS_SURVIVE);
    }
}

#[test]
fn counting_a_newcomer_for_its_own_admission_loses_a_commit() {
    let volume = Volume { wipe: true, transactions: 1, ..THREE };
    assert_needed(Rule::AdmitWithoutNewcomer, volume, COMMITS_SURVIVE);
}

#[test]
fn settling_a_root_of_the_epoch_before_a_renewal_loses_a_commit() {
    let volume = Volume { transactions: 1, last_epoch: 3, ..THREE };
    assert_needed(Rule::OfferAgainAfterRenewal, volume, COMMITS_SURVIVE);
}

#[test]
fn stamping_a_root_with_an_unconfirmed_epoch_loses_a_commit() {
    assert_needed(Rule::OfferOnlyWhenConfirmed, Volume { last_epoch: 3, ..THREE }, COMMITS_SURVIVE);
}
