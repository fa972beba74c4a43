//! A server that was away catches up by itself.

use nix::sys::signal::Signal;
use raid5_tests::harness::*;

#[test]
fn catching_up_costs_what_was_missed_and_not_what_is_stored() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/large", GIB);
        Pattern(2).write("missed", 5 * MIB);
        cluster.lose(2);
        sh("for piece in {0..79}; do
                dd if=missed of=raid/large bs=64k skip=$piece seek=$((piece * 200)) count=1 conv=notrunc
            done
            sync raid/large");
        cluster.mount.admin("stats --reset").succeeded();
        cluster.regain(2);

        let written = cluster.mount.counter("blocks_written").iter().sum::<u64>() * BLOCK;
        measured(format!("{:.1} MiB written to catch up", written as f64 / MIB as f64));
        assert!((MIB..32 * MIB).contains(&written));
        cluster.mount.assert_clean();
        cluster.lose(0);
        for piece in 0..80 {
            let found = read_uncached("raid/large", piece * 200 * 64 * KIB, 64 * KIB).unwrap();
            assert!(found == Pattern(2).bytes(piece * 64 * KIB, 64 * KIB));
        }
    });
}

#[test]
fn restarting_each_server_in_turn_is_unseen_by_a_constant_writer() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let writer = SyncingWriter::start("raid/log");
        for id in 0..4 {
            cluster.servers[id].stop();
            Pattern(id as u64).write(format!("raid/{id}"), 16 * MIB);
            writer.await_progress();
            cluster.regain(id);
            cluster.mount.await_state("healthy");
        }
        let ledger = writer.finish();
        cluster.mount.remount();
        ledger.check();
        (0..4).for_each(|id| Pattern(id).check(format!("raid/{id}"), 16 * MIB));
        cluster.mount.assert_clean();
    });
}

#[test]
fn restarting_servers_without_waiting_loses_nothing_that_was_synced() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let writer = SyncingWriter::start("raid/log");
        for id in (0..4).cycle().take(12) {
            cluster.servers[id].kill();
            cluster.servers[id].start();
            if id == 3 {
                writer.await_progress();
            }
        }
        let ledger = writer.stop();
        cluster.mount.assert_clean();
        cluster.mount.remount();
        ledger.check();
    });
}

#[test]
fn a_server_that_was_frozen_is_taken_back_unaided() {
    isolated(|| {
        let cluster = Cluster::start();
        cluster.servers[0].signal(Signal::SIGSTOP);
        Pattern(1).write("raid/file", 8 * MIB);
        cluster.mount.await_state("degraded");
        cluster.servers[0].signal(Signal::SIGCONT);
        cluster.mount.assert_clean();
        Pattern(1).check("raid/file", 8 * MIB);
    });
}

#[test]
fn a_server_that_returns_between_mounts_is_known_to_be_behind() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", 8 * MIB);
        cluster.lose(0);
        Pattern(2).write("raid/file", 8 * MIB);
        cluster.mount.kill();
        cluster.servers[0].start();
        cluster.mount.start();
        Pattern(2).check("raid/file", 8 * MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn an_offline_server_is_left_alone_until_it_is_brought_online() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        mount.admin("offline 1").succeeded();
        let untouched = fingerprint("server1");
        mount.admin("offline 2").refused(1, &["cannot go on without server 2"]);
        Pattern(1).write("raid/file", 8 * MIB);
        assert_eq!(fingerprint("server1"), untouched);
        mount.remount();
        assert_eq!(mount.status()["servers"][1]["state"], "offline");

        mount.admin("online 1").succeeded();
        mount.assert_clean();
        mount.admin("offline 2").succeeded();
        Pattern(1).check("raid/file", 8 * MIB);
    });
}
