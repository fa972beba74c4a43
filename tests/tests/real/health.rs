//! What the volume remembers of its health, and how that reaches the operator.

use std::fs;

use raid5_tests::harness::web::{HTTP, get, scrape};
use raid5_tests::harness::*;
use serde_json::{Value, json};

/// Its mount serves the page, and writes each event's kind and severity to `told`.
fn watched(servers: Vec<Server>) -> Cluster {
    let mut cluster = Cluster::unmounted(servers, "");
    let script = format!("echo $RAID5_EVENT $RAID5_SEVERITY >> {}", scratch("told"));
    sh(&format!("echo 'on_health = \"{script}\"' >> etc/raid5.toml"));
    cluster.mount.flags = format!("--http {HTTP}");
    cluster.mount.start();
    cluster
}

#[track_caller]
fn await_told(event: &str) {
    wait_until(event, || {
        fs::read_to_string("told").is_ok_and(|told| told.lines().any(|line| line == event))
    });
}

fn lost_files(mount: &Mount) -> Vec<String> {
    let status = mount.status();
    let paths = status["lost_files"].as_array().unwrap().iter().map(|path| path.as_str().unwrap());
    paths.map(|path| path.strip_prefix(&format!("{}/", mount.point)).unwrap().to_owned()).collect()
}

#[track_caller]
fn await_lost(mount: &Mount, expected: &[&str]) {
    wait_until(&format!("{expected:?} are lost"), || lost_files(mount) == expected);
    assert_eq!(mount.status()["state"], if expected.is_empty() { "healthy" } else { "damaged" });
}

fn write_and_lose(mount: &Mount, path: &str) {
    Pattern(1).write(path, MIB);
    mount.destroy_block(mount.locate(path, MIB / 2).0, 1);
}

#[test]
fn lost_files_are_named_by_every_mount_until_they_are_deleted_or_rewritten() {
    isolated(|| {
        let cluster = watched(Server::several(4, ""));
        let (a, b) = (&cluster.mount, Mount::new("b", ""));
        sh("mkdir raid/secret");
        ["raid/secret/one", "raid/secret/two"].into_iter().for_each(|path| write_and_lose(a, path));
        a.admin("verifyall").exited(1);
        assert!(a.admin("status").exited(1).contains("/raid/secret/one\n"));
        await_told("loss error");
        let (code, health) = get("/health");
        assert!(
            code == 503 && health.starts_with("damaged\n") && health.contains("2 files"),
            "{health}"
        );
        let metrics = scrape();
        let figures = ["healthy", "lost_files", "state state=damaged"]
            .map(|name| metrics[&format!("raid5_{name}")]);
        assert_eq!(figures, [0.0, 2.0, 1.0]);
        assert!(["/", "/metrics", "/health"].iter().all(|path| !get(path).1.contains("secret")));

        a.kill();
        a.start();
        assert_eq!(lost_files(a), ["secret/one", "secret/two"]);
        b.start();
        a.unmount();
        wait_until("the other mount leads", || b.status()["role"] == "leader");
        assert_eq!(lost_files(&b), ["secret/one", "secret/two"]);

        sh("mv b/secret b/moved");
        await_lost(&b, &["moved/one", "moved/two"]);
        sh(
            "dd if=/dev/zero of=b/moved/two bs=4k seek=1 count=1 conv=notrunc,fsync; rm b/moved/one",
        );
        await_lost(&b, &["moved/two"]);
        sh("dd if=/dev/zero of=b/moved/two bs=512k seek=1 count=1 conv=notrunc");
        await_lost(&b, &[]);
        await_told("loss info");
    });
}

#[test]
fn lost_file_is_followed_through_the_trash_snapshots_and_a_rollback() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        mount.admin("set trash 1h").succeeded();
        write_and_lose(mount, "raid/file");
        // No scrub: the read that fails is enough.
        read_uncached("raid/file", 0, MIB).unwrap_err();
        await_lost(mount, &["file"]);
        sh("rm raid/file");
        await_lost(mount, &[]);
        mount.remount();
        mount.admin("undelete raid/file").succeeded();
        await_lost(mount, &["file"]);

        sh("raid5-admin snapshot create old; rm raid/file");
        await_lost(mount, &[".snapshots/old/file"]);
        mount.admin("snapshot rollback old").succeeded();
        await_lost(mount, &["file"]);
        sh("raid5-admin snapshot delete old; rm raid/file");
        await_lost(mount, &[]);
    });
}

#[test]
fn loss_in_a_rebuild_is_remembered_and_what_is_only_out_of_reach_is_not() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", MIB);
        let (block, server) = cluster.mount.locate("raid/file", MIB / 2);
        let other = (server + 1) % 4;
        cluster.mount.admin(&format!("corrupt-block {block}")).succeeded();
        cluster.lose(other);
        read_uncached("raid/file", MIB / 2, BLOCK).unwrap_err();
        assert_eq!(lost_files(&cluster.mount), [""; 0]);
        cluster.regain(other);
        Pattern(1).check("raid/file", MIB);
        await_lost(&cluster.mount, &[]);

        cluster.mount.assert_clean();
        cluster.mount.admin(&format!("corrupt-block {block}")).succeeded();
        cluster.servers[other].restart_blank();
        cluster.mount.await_server(other, "blank");
        cluster.mount.admin(&format!("repair {other}")).exited(1);
        assert_eq!(lost_files(&cluster.mount), ["file"]);
    });
}

#[test]
fn bad_blocks_the_last_scrub_and_events_outlive_the_mount() {
    isolated(|| {
        let mut cluster = watched(Server::several(4, ""));
        let mount = cluster.mount.clone();
        Pattern(1).write("raid/file", MIB);
        let (block, server) = mount.locate("raid/file", 0);
        mount.admin(&format!("corrupt-block {block}")).succeeded();
        mount.admin("scrub --dry-run").exited(1);
        assert_eq!(mount.status()["last_scrub"], Value::Null);
        mount.admin("scrub").succeeded();
        await_told("damage warning");
        let before = mount.status();
        mount.remount();

        let after = mount.status();
        assert_eq!(
            (&after["last_scrub"], &after["last_scrub"]["repaired"]),
            (&before["last_scrub"], &json!(1))
        );
        assert_eq!(after["servers"][server]["checksum_errors"], 2);
        assert_eq!(
            after["events"].as_array().unwrap()[1..],
            before["events"].as_array().unwrap()[..]
        );
        assert!(scrape()["raid5_last_scrub_timestamp_seconds"] > 1e9);
        cluster.replace(server);
        assert_eq!(mount.status()["servers"][server]["checksum_errors"], 0, "it is another disk");
        assert_eq!(sh("grep -c damage told"), "1", "old damage is no news");
    });
}

#[test]
fn lack_of_space_a_rollback_and_an_overdue_scrub_reach_every_place() {
    isolated(|| {
        let mut cluster = watched(Server::several(4, "--size 64M"));
        let mount = cluster.mount.clone();
        let assert_shown = |kind: &str, words: &str| {
            wait_until(words, || {
                mount.admin("status").stdout.contains(&format!("Warning: {words}"))
            });
            assert!(get("/").1.contains(words) && get("/health").1.contains(words));
            assert_eq!(scrape()[&format!("raid5_warning kind={kind}")], 1.0);
        };
        mount.admin("snapshot create empty").succeeded();
        Pattern(1).write("raid/most", free_space("raid") / 100 * 92);
        assert_shown("space", "the volume is nearly full");
        await_told("space warning");
        Pattern(2).fill("raid/rest");
        assert_shown("space", "the volume is full");
        await_told("space error");
        sh("rm raid/most");
        await_told("space info");
        assert_eq!(mount.status()["warnings"], json!([]));

        mount.admin("snapshot rollback empty").succeeded();
        await_told("rollback warning");
        assert!(
            mount.admin("status").succeeded().contains("rolled back")
                && get("/").1.contains("rolled back")
        );
        assert!(scrape()["raid5_last_rollback_timestamp_seconds"] > 1e9);

        cluster.lose(0);
        mount.admin("set scrub weekly").succeeded();
        assert_shown("scrub", "a scrub is overdue");
        await_told("scrub warning");
        cluster.regain(0);
        await_told("scrub info");
        assert!(!mount.status()["last_scrub"].is_null());
    });
}

#[test]
fn advice_starts_with_the_outage_and_offers_only_what_can_work() {
    isolated(|| {
        let mut cluster = Cluster::small();
        let spare = cluster.start_blank(64);
        cluster.mount.admin(&format!("add {spare} --spare")).succeeded();
        cluster.servers[4].kill();
        wait_until("the spare is missed", || {
            cluster.mount.admin("status").stdout.ends_with("raid5-admin remove 4")
        });
        cluster.mount.admin("remove 4").succeeded();

        cluster.lose(0);
        cluster.servers[1].restart_blank();
        cluster.mount.await_server(1, "blank");
        let advice = cluster.mount.status()["advice"].clone();
        assert!(advice[0].as_str().unwrap().starts_with("too few servers"), "{advice}");
        assert!(!advice.to_string().contains("raid5-admin"), "{advice}");
        cluster.regain(0);
        cluster.mount.await_state("degraded");
        assert!(cluster.mount.admin("status").exited(1).ends_with("raid5-admin repair 1"));
        cluster.mount.admin("repair 1").succeeded();
    });
}

#[test]
fn status_from_the_servers_needs_no_mount_and_writes_nothing() {
    isolated(|| {
        let mut cluster = Cluster::small();
        let (mount, line) = (
            cluster.mount.clone(),
            format!("raid5-admin status --servers {}", cluster.addresses()),
        );
        let ask = |code| {
            let outcome = run(&format!("{line} --json"));
            let status = outcome.json();
            outcome.exited(code);
            status
        };
        mount.admin("set trash 7d").succeeded();
        assert_eq!(ask(0)["mounted"], true);
        write_and_lose(&mount, "raid/file");
        mount.admin("scrub").exited(1);
        let mounted = mount.status();
        mount.unmount();

        let stamps = || sh("find server? -printf '%p %s %T@ %C@\n' | sort");
        let (before, status) = (stamps(), ask(1));
        assert_eq!((&status["state"], &status["mounted"]), (&json!("damaged"), &json!(false)));
        assert_eq!(status["lost_files"], json!(["file"]));
        for key in ["settings", "features", "last_scrub", "level", "events"] {
            assert_eq!(status[key], mounted[key], "{key}");
        }
        assert_eq!(status["space"]["total"], mounted["space"]["total"]);
        assert_eq!(status["servers"][3]["version"], env!("CARGO_PKG_VERSION"));
        // One address is enough to find the others.
        let one = run("raid5-admin status --servers 127.0.0.1:8002").exited(1);
        assert_eq!(one.matches("online").count(), 4, "{one}");
        assert_eq!(stamps(), before);

        cluster.servers[0].kill();
        assert_eq!(ask(1)["state"], "degraded");
        cluster.servers[1].restart_blank();
        let status = ask(1);
        assert_eq!(
            (&status["state"], &status["servers"][1]["state"]),
            (&json!("unavailable"), &json!("blank"))
        );
        run("raid5-admin status --servers 127.0.0.1:8001").refused(1, &["no volume"]);
        run("raid5-admin status --servers 127.0.0.1:8000").refused(1, &["no server", "answers"]);
    });
}
