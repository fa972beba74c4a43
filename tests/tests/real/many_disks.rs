//! One server with several disks, and volumes of more disks than a stripe spans.

use nix::sys::signal::{Signal, kill};
use raid5_tests::harness::*;

#[test]
fn disk_that_hangs_dies_or_mounts_late_stops_no_other_of_its_server() {
    isolated(|| {
        // Any call on a volume hangs while its daemon is stopped, and ends if the test does.
        let disk = Mount::new("disk", "--local platter0,platter1");
        disk.start();
        let mut servers =
            Vec::from_iter((0..3).map(|number| Server::machine(number, 2, "--size 256M")));
        servers[0].data = "disk/raid5 --data nas0/1".to_owned();
        let mut cluster = Cluster::on(servers, "");
        let mount = cluster.mount.clone();
        let writer = SyncingWriter::start("raid/ledger");
        let state_of = |id: usize| mount.status()["servers"][id]["state"].clone();

        let daemon = disk.signal(Signal::SIGSTOP);
        Pattern(1).write("raid/file", 8 * MIB);
        sh("sync raid/file");
        wait_until("only that disk is late", || state_of(0) != "online" && state_of(1) == "online");
        writer.await_progress();
        kill(daemon, Signal::SIGCONT).unwrap();
        mount.await_state("healthy");

        cluster.servers[0].stop();
        disk.unmount();
        cluster.servers[0].start();
        wait_until("status has the cause", || {
            state_of(1) == "online" && mount.status()["advice"].to_string().contains("not mounted")
        });
        disk.start();
        mount.await_state("healthy");

        sh("mv nas0/1 dead; rm -r dead/raid5.identity");
        mount.await_server(1, "blank");
        mount.admin("repair nas0").succeeded();
        let ledger = writer.finish();
        mount.remount();
        ledger.check();
        mount.assert_clean();
    });
}

#[test]
fn server_that_gains_a_disk_and_a_new_port_is_found_again() {
    isolated(|| {
        let mut cluster = Cluster::on_machines(&[1, 1, 1], "");
        Pattern(1).write("raid/file", 4 * MIB);
        cluster.mount.unmount();
        for (number, server) in cluster.servers.iter_mut().enumerate() {
            server.stop();
            server.data = format!("new{number} --data {}", server.data);
            server.address = format!("127.0.0.1:{}", 9000 + number);
            server.start();
        }
        cluster.mount.flags = keyed(&format!("--servers {}", cluster.addresses()));
        cluster.mount.start();
        cluster.mount.await_state("healthy");
        Pattern(1).check("raid/file", 4 * MIB);
        assert_eq!(
            cluster.mount.status()["servers"][1]["address"],
            format!("127.0.0.1:9001{}", scratch("nas1/0"))
        );

        let server = |flags: &str| run(&format!("raid5-server --insecure --listen 9100 {flags}"));
        server("--data a --data a/b").refused(2, &["one directory for each disk"]);
        server("--data a --machine 7").refused(2, &["is no number"]);
        server("--data logs --data bin").refused(1, &["cannot use"]);
    });
}

#[test]
fn forty_disks_on_five_machines_lose_a_machine_and_rebuild_from_all() {
    isolated(|| {
        let machines = (0..5).map(|number| Server::machine(number, 8, "--size 64M"));
        let mut cluster = Cluster::on(machines.collect(), "");
        let mount = cluster.mount.clone();
        Pattern(1).write("raid/file", 200 * MIB);
        let writer = SyncingWriter::start("raid/ledger");
        mount.admin("wait --timeout 80s").succeeded();
        cluster.servers[2].kill();
        writer.await_progress();
        let ledger = writer.finish();
        mount.kill();
        mount.start();
        Pattern(1).check("raid/file", 200 * MIB);
        ledger.check();
        cluster.servers[2].start();
        mount.admin("wait --timeout 80s").succeeded();

        sh("rm -r nas0/0/*");
        mount.await_server(0, "blank");
        mount.admin("stats --reset").succeeded();
        mount.admin("remove 0").succeeded();
        for counter in ["blocks_read", "blocks_written"] {
            let busy = mount.counter(counter).into_iter().filter(|blocks| *blocks > 32).count();
            assert!(busy >= 10, "{counter}: only {busy} disks");
        }
        mount.assert_clean();
    });
}
