//! The programs of the last release beside these, in both directions.

use nix::sys::signal::Signal;
use std::fs;

use raid5_tests::harness::*;
use serde_json::{Value, json};

const OLD: &str = "0.1.0";
const FEATURES: [&str; 9] = [
    "settings",
    "metadata_parity",
    "write_back",
    "near_tags",
    "inode_flags",
    "machines",
    "replica",
    "quotas",
    "compression",
];
const NEW: &str = env!("CARGO_PKG_VERSION");

pub fn released(mount: &Mount) -> Mount {
    Mount { wrapper: as_released(), ..mount.clone() }
}

fn current(mount: &Mount) -> Mount {
    Mount { wrapper: String::new(), ..mount.clone() }
}

fn versions(status: &Value, of: &str) -> Vec<Value> {
    status[of].as_array().unwrap().iter().map(|one| one["version"].clone()).collect()
}

/// Servers of this build or of the release, with a volume that the release has made.
pub fn released_volume(wrapper: &str) -> Cluster {
    let mut servers = Server::several(4, "");
    for server in &mut servers {
        server.wrapper = wrapper.to_owned();
        server.start();
    }
    let cluster = Cluster { servers, mount: Mount::new("raid", "") };
    let flags = keyed(&format!("--servers {}", cluster.addresses()));
    run(&format!("{} raid5-admin init {flags}", as_released())).succeeded();
    cluster
}

#[test]
fn cluster_is_upgraded_one_machine_at_a_time_under_load() {
    isolated(|| {
        let mut cluster = released_volume(&as_released());
        let (a, b) = (Mount::new("a", ""), Mount::new("b", ""));
        [&a, &b].into_iter().for_each(|mount| released(mount).start());
        let writer = SyncingWriter::start("a/ledger");

        // A new follower, of an old leader, on old servers.
        released(&b).unmount();
        b.start();
        // Under an old leader, a follower asks the servers itself, and does not wait long.
        wait_until("it shows their versions", || versions(&b.status(), "servers") == [OLD; 4]);
        let status = b.status();
        assert_eq!(versions(&status, "mounts"), [OLD, NEW]);
        assert_eq!(status["features"]["available"], json!([]));
        assert_eq!(released(&b).status()["state"], "healthy");
        for command in ["upgrade", "set trash 1h", "get"] {
            b.admin(command).refused(1, &["mount that leads", "older raid5"]);
            a.admin(command).refused(1, &[&a.point, "older raid5"]);
        }
        b.admin("snapshot create one").succeeded();
        a.admin("scrub").succeeded();
        assert_eq!(a.json("show config")["level"], 5);

        for id in 0..4 {
            cluster.servers[id].stop();
            a.await_server(id, "unreachable");
            cluster.servers[id].wrapper.clear();
            cluster.servers[id].start();
            a.await_state("healthy");
            writer.await_progress();
            wait_until("it shows the new one", || versions(&b.status(), "servers")[id] == NEW);
        }
        let first = writer.finish();

        // An old follower, of a new leader.
        let writer = SyncingWriter::start("b/second");
        released(&a).unmount();
        wait_until("the new mount leads", || b.status()["role"] == "leader");
        released(&a).start();
        first.check();
        released(&a).admin("snapshot create two").succeeded();
        assert_eq!(versions(&b.status(), "mounts"), [NEW, OLD]);
        assert!(!b.admin("status").succeeded().contains("raid5-admin upgrade"));
        b.admin("upgrade").refused(1, &[&a.point, OLD]);

        released(&a).unmount();
        a.start();
        assert_eq!(
            a.status()["features"],
            json!({ "active": [], "available": FEATURES, "obstacles": [] })
        );
        assert!(a.admin("status").succeeded().contains("run: raid5-admin upgrade"));
        assert!(!sh("ls server?").contains(".v2"));
        assert_eq!(a.json("upgrade")["features"], json!(FEATURES));
        // Metadata moves to a zone with more parity.
        wait_until("new slabs have near tags", || sh("ls server?").contains(".v2"));
        assert_eq!(b.json("upgrade")["added"], json!([]));
        writer.await_progress();
        writer.finish().check();
        a.assert_clean();
        let logs = a.log() + &cluster.servers[0].log();
        assert!(!logs.contains("ERROR") && !logs.contains("refused a conn"), "{logs}");

        released(&Mount::new("c", "")).try_start().refused(1, &["upgrade raid5"]);
        b.kill();
        wait_until("the other mount leads", || a.status()["role"] == "leader");
        assert_eq!(a.status()["features"]["active"], json!(FEATURES));
    });
}

#[test]
fn machines_that_crash_into_the_new_version_keep_the_snapshots_and_the_journal() {
    isolated(|| {
        let mut cluster = released_volume(&as_released());
        let mounts = ["a", "b", "c"].map(|name| Mount::new(name, ""));
        mounts.iter().for_each(|mount| released(mount).start());
        for (seed, name) in [(1, "first"), (2, "second")] {
            Pattern(seed).write("a/file", 3 * MIB);
            released(&mounts[0]).admin(&format!("snapshot create {name}")).succeeded();
        }
        let (mut ledgers, watcher) = (Vec::new(), |id: usize| &mounts[(id + 1) % 3]);
        // The mount that leads goes first. The fourth machine has only a server.
        for id in 0..4 {
            let writer = SyncingWriter::start(&format!("{}/ledger{id}", watcher(id).point));
            writer.await_progress();
            mounts.get(id).inspect(|mount| mount.kill());
            cluster.servers[id].kill();
            writer.await_progress();
            cluster.servers[id].wrapper.clear();
            cluster.servers[id].start();
            mounts.get(id).inspect(|mount| mount.start());
            watcher(id).await_state("healthy");
            ledgers.push(writer.finish());
        }
        // A mount that was killed counts until its lease ends, and then no longer if it is back.
        wait_until("only new mounts are left", || {
            versions(&mounts[0].status(), "mounts") == [NEW; 3]
        });
        let writer = SyncingWriter::start("c/last");
        assert_eq!(mounts[0].json("upgrade")["features"], json!(FEATURES));
        mounts[0].admin("set compression zstd").succeeded();
        writer.await_progress();
        ledgers.push(writer.finish());
        mounts.iter().for_each(Mount::kill);
        cluster.servers[0].kill();
        mounts.iter().for_each(Mount::start);
        ledgers.iter().for_each(|ledger| ledger.check());
        for (seed, path) in
            [(1, ".snapshots/first/file"), (2, ".snapshots/second/file"), (2, "file")]
        {
            Pattern(seed).check(format!("b/{path}"), 3 * MIB);
        }
        cluster.servers[0].start();
        mounts[0].await_state("healthy");
        mounts[0].assert_clean();
    });
}

#[test]
fn volume_goes_back_to_the_release_with_its_settings_until_it_is_upgraded() {
    isolated(|| {
        let mut cluster = released_volume("");
        let mount = &cluster.mount;
        mount.start();
        assert!(mount.admin("set trash 7d").succeeded().contains("raid5 0.1 ignores"));
        Pattern(1).write("raid/file", MIB);
        sh(
            "cd raid; echo old > gone; rm gone; raid5-admin snapshot create kept; raid5-admin scrub",
        );
        Pattern(2).write("raid/journalled", KIB);
        mount.kill();

        let old = released(mount);
        old.start();
        Pattern(1).check("raid/file", MIB);
        Pattern(2).check("raid/journalled", KIB);
        Pattern(3).write("raid/later", MIB);
        old.admin("verifyall --deep").succeeded();
        old.unmount();

        mount.start();
        assert_eq!(mount.admin("get trash").succeeded(), "7d");
        assert_eq!(mount.trash(), ["gone"]);
        Pattern(3).check("raid/later", MIB);
        mount.admin("upgrade").succeeded();
        mount.kill();
        cluster.servers.iter_mut().for_each(Server::restart);
        let contents = || ["server0", "server1"].map(fingerprint);
        let before = contents();
        released(&Mount::new("other", "")).try_start().refused(1, &["upgrade raid5"]);
        assert_eq!(contents(), before);
    });
}

#[test]
fn new_volume_has_the_features_that_all_its_servers_know() {
    isolated(|| {
        let mut servers = Server::several(3, "");
        servers[1].wrapper = as_released();
        let mut cluster = Cluster::on(servers, "");
        let status = cluster.mount.status();
        assert_eq!(versions(&status, "servers"), [NEW, OLD, NEW]);
        assert_eq!(status["features"]["active"], json!([]));
        cluster.mount.admin("upgrade").refused(1, &["server 1", OLD]);
        let old = released(&Mount::new("old", ""));
        old.start();
        old.signal(Signal::SIGSTOP);
        wait_until("it loses its lease", || cluster.mount.status()["mounts"][1].is_null());
        cluster.mount.admin("upgrade").refused(1, &[&old.point, "silent"]);
        old.signal(Signal::SIGCONT);
        old.unmount();
        cluster.mount.unmount();

        cluster.servers.iter_mut().for_each(Server::destroy);
        let cluster = Cluster::with(3, "");
        assert_eq!(cluster.mount.status()["features"]["active"], json!(FEATURES));
    });
}

#[test]
fn released_programs_hear_of_lost_files_in_words_that_they_know() {
    isolated(|| {
        let Cluster { mount, .. } = &released_volume("");
        mount.start();
        let follower = released(&Mount::new("follower", ""));
        follower.start();
        Pattern(1).write("follower/file", MIB);
        mount.destroy_block(mount.locate("raid/file", 0).0, 1);
        assert!(follower.admin("verifyall").exited(1).contains("follower/file"));
        for asked in [released(mount), follower.clone(), current(&follower)] {
            let report = asked.admin("status").exited(1);
            assert!(
                report.contains("is degraded") && report.contains("raid5-admin verifyall"),
                "{report}"
            );
        }
        fs::remove_file("follower/file").unwrap();
        follower.await_state("healthy");
    });
}

#[test]
fn old_mount_that_crashed_and_came_back_new_does_not_hold_the_upgrade_back() {
    isolated(|| {
        let Cluster { mount, .. } = &released_volume("");
        mount.start();
        let other = Mount::new("other", "");
        released(&other).start();
        other.kill();
        other.start();
        wait_until("its lease ends", || versions(&mount.status(), "mounts") == [NEW; 2]);
        assert_eq!(mount.json("upgrade")["features"], json!(FEATURES));
    });
}
