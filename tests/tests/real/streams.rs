//! The data of a large file goes straight from its writer to the servers.

use std::thread;
use std::time::Duration;

use raid5_tests::harness::*;

const SIZE: u64 = 96 * MIB;
/// For a second after a join, the leader gives nobody a file to itself.
const JOINING: Duration = Duration::from_millis(1200);

fn start() -> Team {
    let team = Team::start(3);
    sh(&format!("head -c {SIZE} /dev/urandom > source"));
    thread::sleep(JOINING);
    team
}

/// The fault strikes once a third of the copy has been written.
fn copy_while(fault: impl FnOnce()) {
    thread::scope(|scope| {
        let first = format!(
            "head -c {} source; touch begun; sleep 0.1; tail -c +{} source",
            SIZE / 3,
            SIZE / 3 + 1
        );
        scope.spawn(move || {
            sh(&format!("({first}) | dd of=b/copy bs=1M iflag=fullblock conv=fsync status=none"))
        });
        wait_until("the copy has begun", || std::fs::exists("begun").unwrap());
        fault();
    });
}

#[test]
fn stream_passes_the_leader_by_however_its_writes_are_cut() {
    isolated_alone(|| {
        let team = start();
        for (point, piece) in [("b", 1 << 20), ("b", 1_000_001), ("a", 128 << 10)] {
            team.mounts[0].admin("stats --reset").succeeded();
            sh(&format!("dd if=source of={point}/{piece} bs={piece} conv=fsync status=none"));
            let passed = team.mounts[0].counter("blocks_written").iter().sum::<u64>() * BLOCK;
            measured(format!(
                "{piece} bytes at a time on {point}: the leader writes {} MiB",
                passed / MIB
            ));
            assert!(passed < SIZE / 2, "{piece}");
            sh(&format!("cmp source c/{piece}"));
        }
        team.mounts[0].assert_clean();
    });
}

#[test]
fn stream_outlasts_the_leader() {
    isolated(|| {
        let team = start();
        copy_while(|| team.mounts[0].kill());
        sh("cmp source c/copy");
        team.mounts[2].assert_clean();
    });
}

#[test]
fn stream_outlasts_a_server_and_then_does_without_another() {
    isolated(|| {
        let mut team = start();
        copy_while(|| team.cluster.servers[1].kill());
        team.cluster.servers[1].start();
        team.await_all();
        team.cluster.servers[2].kill();
        sh("cmp source c/copy");
    });
}
