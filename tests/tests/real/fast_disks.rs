//! The journal on an SSD beside the disks: moved there and back, missing, stale and lost.

use std::fs;

use raid5_tests::harness::*;

const FAST: &str = "--fast ssd";

/// Leaves a file that is in the journals alone, and every program stopped.
fn crash_after_sync(cluster: &mut Cluster, name: &str) {
    cluster.mount.admin(&format!("snapshot create before-{name}")).succeeded();
    sh(&format!("echo {name} > raid/{name}; sync raid/{name}"));
    cluster.mount.kill();
    cluster.servers.iter_mut().for_each(Server::kill);
}

fn restart(cluster: &mut Cluster, flags: &str) {
    for server in &mut cluster.servers {
        server.flags = flags.to_owned();
        server.start();
    }
    cluster.mount.start();
}

fn try_server(flags: &str) -> Outcome {
    run(&format!("raid5-server --listen 127.0.0.1:8000 --data server0 {}", keyed(flags)))
}

#[test]
fn journal_moves_with_the_flag_and_keeps_what_was_synced() {
    isolated(|| {
        let mut cluster = Cluster::with(2, "");
        let own = ["server0", "server1"];
        for (name, flags, expected) in [
            ("out", FAST, &["ssd"][..]),
            ("stays", FAST, &["ssd"]),
            ("on", "--fast new", &["new"]),
            ("back", "", &own),
        ] {
            crash_after_sync(&mut cluster, name);
            restart(&mut cluster, flags);
            assert_eq!(sh(&format!("cat raid/{name}")), name);
            assert_eq!(
                sh("find . -xdev -name raid5.journal | cut -d/ -f2 | sort -u"),
                expected.join("\n")
            );
        }
        assert_eq!(sh("find ssd new -mindepth 1; ls server?/raid5.fast 2>/dev/null || true"), "");
        cluster.mount.assert_clean();
    });
}

#[test]
fn server_does_not_start_without_its_own_journal() {
    isolated(|| {
        let mut cluster = Cluster::on(Server::several(2, FAST), "");
        sh("cp -a ssd stale");
        crash_after_sync(&mut cluster, "synced");
        sh("mv ssd away; mkdir empty");
        for (flags, why) in [(FAST, "not there"), ("", "not there"), ("--fast empty", "not there")]
        {
            try_server(flags).refused(1, &["its journal was in", why, "raid5.fast"]);
        }
        sh("mv stale ssd");
        try_server(FAST).refused(1, &["old copy"]);
        try_server("--fast /run/ssd").refused(1, &["in memory"]);
        try_server("--fast server0/ssd").refused(2, &["in the data directory"]);
        run(&format!("{} raid5-server --insecure --data server0", as_released()))
            .refused(1, &["store version 2"]);
        assert_eq!(sh("ls -A empty"), "");

        restart(&mut cluster, "--fast away");
        assert_eq!(sh("cat raid/synced"), "synced");
        sh("rm -r away/*; echo later > raid/later");
        wait_until("the loss shows", || {
            cluster.mount.status()["advice"].to_string().contains("journal")
        });
    });
}

#[test]
fn lost_ssd_costs_nothing_unless_it_had_every_copy_and_then_that_is_told() {
    isolated_alone(|| {
        let mut servers = Server::several(2, FAST);
        servers[1].flags = "--fast other".to_owned();
        let mut cluster = Cluster::on(servers, "");
        crash_after_sync(&mut cluster, "synced");
        sh("rm -r ssd server0/raid5.fast");
        cluster.servers.iter_mut().for_each(Server::start);
        cluster.mount.start();
        assert!(cluster.servers[0].log().contains("without the journal"));
        assert_eq!(sh("cat raid/synced"), "synced");
        cluster.mount.assert_clean();

        // A commit has cleared the doubt about the first.
        for (lost, is_told) in
            [("other server1/raid5.fast", false), ("ssd other server?/raid5.fast", true)]
        {
            crash_after_sync(&mut cluster, &format!("told-{is_told}"));
            sh(&format!("rm -r {lost}"));
            cluster.servers.iter_mut().for_each(Server::start);
            let said = cluster.mount.try_start().stderr;
            assert_eq!(said.contains("may be undone"), is_told, "{said}");
            let has_event =
                || cluster.mount.status()["events"].to_string().contains("may be undone");
            wait_until("status agrees", || has_event() == is_told);
            assert_eq!(fs::exists(format!("raid/told-{is_told}")).unwrap(), !is_told);
            cluster.mount.assert_clean();
        }
    });
}

#[test]
fn takeover_waits_for_the_other_copy_of_what_a_lost_ssd_held() {
    isolated(|| {
        let mut cluster = Cluster::on(Server::several(3, FAST), "");
        cluster.mount.flags = "--io-timeout 2s".to_owned();
        crash_after_sync(&mut cluster, "synced");
        let own = sh("ls -d ssd/*");
        cluster.servers[1..].iter_mut().for_each(Server::start);
        // Those of the running servers are locked.
        for directory in strings(&own) {
            sh(&format!("! flock -n {directory} true || rm -r {directory} server0/raid5.fast"));
        }
        cluster.servers[2].stop();
        cluster.servers[0].start();
        cluster.mount.try_start().exited(1);
        cluster.servers[2].start();
        cluster.mount.flags.clear();
        cluster.mount.start();
        assert_eq!(sh("cat raid/synced"), "synced");
    });
}
