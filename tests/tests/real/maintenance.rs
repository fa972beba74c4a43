//! `repair` and `scrub`: beside normal use, through interruptions, and at little cost.

use std::process::Child;

use nix::sys::signal::Signal;
use raid5_tests::harness::*;

const SIZE: u64 = 256 * MIB;

fn loaded_cluster() -> Cluster {
    let cluster = Cluster::start();
    Pattern(1).write("raid/file", SIZE);
    cluster
}

/// Starts a command, and returns while it is under way: server 1 has moved some of its blocks.
fn begin(mount: &Mount, arguments: &str, counter: &str) -> Child {
    mount.admin("stats --reset").succeeded();
    let admin = command(&mount.admin_line(arguments)).spawn().unwrap();
    wait_until("it is under way", || mount.counter(counter)[1] * BLOCK >= MIB);
    admin
}

fn begin_repair(cluster: &mut Cluster) -> (Child, Throttle) {
    cluster.servers[1].restart_blank();
    cluster.mount.await_server(1, "blank");
    let throttle = Throttle::to(&cluster.servers[1]);
    (begin(&cluster.mount, "repair 1", "blocks_written"), throttle)
}

#[test]
fn repair_and_scrub_run_beside_readers_and_writers() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let writer = SyncingWriter::start("raid/log");
        let user = std::thread::spawn(|| {
            for seed in 0..8 {
                Pattern(seed).write("raid/rewritten", 16 * MIB);
                Pattern(1).check_start("raid/file", 32 * MIB);
            }
        });
        cluster.replace(1);
        cluster.mount.assert_clean();
        assert_eq!(cluster.mount.json("scrub")["damaged"], 0);
        user.join().unwrap();
        let ledger = writer.finish();

        cluster.lose(2);
        ledger.check();
        Pattern(7).check("raid/rewritten", 16 * MIB);
        Pattern(1).check("raid/file", SIZE);
    });
}

#[test]
fn a_repair_goes_on_when_its_command_is_interrupted() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let (mut admin, throttle) = begin_repair(&mut cluster);
        admin.kill().unwrap();
        assert_eq!(admin.wait().unwrap().code(), None, "the repair was still under way");
        throttle.lift();
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_repair_resumes_after_a_crash() {
    isolated(|| {
        let mut cluster = loaded_cluster();
        let (mut admin, throttle) = begin_repair(&mut cluster);
        cluster.servers[1].signal(Signal::SIGSTOP);
        cluster.mount.kill();
        assert_eq!(admin.wait().unwrap().code(), Some(1), "the repair was still under way");
        throttle.lift();
        cluster.servers[1].kill();
        cluster.servers[1].start();

        cluster.mount.start();
        cluster.mount.assert_clean();
        cluster.lose(0);
        Pattern(1).check("raid/file", SIZE);
    });
}

#[test]
fn scrub_resumes_after_a_crash() {
    isolated(|| {
        let Cluster { mount, servers } = &loaded_cluster();
        let (last, _) = mount.locate("raid/file", SIZE - 1);
        mount.admin(&format!("corrupt-block {last} --parity")).succeeded();
        let throttle = Throttle::from(&servers[1]);
        let mut admin = begin(mount, "scrub --deep", "blocks_read");
        mount.kill();
        throttle.lift();
        assert_eq!(admin.wait().unwrap().code(), Some(1), "the check was still under way");
        assert!(!mount.log().contains("is damaged"));

        mount.start();
        wait_until("it is repaired", || mount.admin(&format!("verify {last}")).code == Some(0));
    });
}

#[test]
fn scrub_finds_damage_while_moving_under_two_percent_of_the_data() {
    isolated(|| {
        let Cluster { mount, .. } = &loaded_cluster();
        let (block, _) = mount.locate("raid/file", SIZE / 2);
        mount.admin(&format!("corrupt-block {block}")).succeeded();
        let before = loopback_bytes();
        let report = mount.json("scrub");
        let percent = 100.0 * (loopback_bytes() - before) as f64 / SIZE as f64;
        measured(format!("{percent:.2}% of the data crossed the network"));
        assert!(report["damaged"] == 1 && report["repaired"] == 1, "{report}");
        assert!(percent < 2.0);
    });
}

#[test]
fn scrub_does_not_vouch_for_a_server_that_it_could_not_check() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", MIB);
        cluster.lose(3);
        assert!(cluster.mount.admin("scrub").exited(1).contains("server 3"));
    });
}
