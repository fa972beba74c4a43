//! The random simulator.

use raid5_tests::sim;

/// About two minutes on two cores.
const RUNS: u64 = 300;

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
        .min(tally.spares_used);
    assert!(rarest > RUNS / 10, "some kind of event hardly happens: {tally:?}");
    assert_eq!(tally.made_room, 0, "a move that was found to fit lacks room");
}

#[test]
fn seed_repeats_its_run() {
    for seed in 0..4 {
        assert_eq!(sim::simulate(seed, None).unwrap(), sim::simulate(seed, None).unwrap());
    }
}
