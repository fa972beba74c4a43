//! The settings that the volume keeps, and the flags that ask for them.

use std::fs;

use raid5_tests::harness::*;
use serde_json::json;

fn snapshot_names(mount: &Mount) -> Vec<String> {
    mount.snapshots().iter().map(|snapshot| snapshot["name"].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn assert_restorable(mount: &Mount) {
    let path = format!("{}/file", mount.point);
    fs::write(&path, "kept").and_then(|()| fs::remove_file(&path)).unwrap();
    mount.admin(&format!("undelete {path}")).succeeded();
    assert_eq!(fs::read_to_string(path).unwrap(), "kept");
}

#[test]
fn mount_that_takes_the_lead_neither_ends_nor_shortens_what_another_asked_for() {
    isolated(|| {
        let _cluster = Cluster::unmounted(Server::several(4, ""), "");
        let (a, mut b) = (Mount::new("a", "--trash 30d --spare-after 2h"), Mount::new("b", ""));
        a.start();
        b.start();
        a.unmount();
        wait_until("the other mount leads", || b.status()["role"] == "leader");
        a.start();
        assert_restorable(&a);

        a.unmount();
        b.unmount();
        b.flags = "--trash 1s".to_owned();
        let said = b.try_start().succeeded();
        assert!(said.contains("trash is 30d") && said.contains(&a.point), "{said}");
        assert_eq!(b.json("show config")["settings"]["spare_after"], "2h");

        // A mount's own flags are its to take back, and the events say so.
        Mount::new("a", "").start();
        assert_eq!(b.admin("get trash").succeeded(), "1s");
        wait_until("the change is told", || {
            b.status()["events"].to_string().contains("from 30d to 1s")
        });
    });
}

#[test]
fn setting_applies_at_once_on_every_mount_and_outlives_a_failover_and_a_rollback() {
    isolated(|| {
        let Cluster { mount: a, .. } = &Cluster::start();
        let b = Mount::new("b", "--trash 1h --on-health /bin/true");
        b.start();
        a.admin("snapshot create before").succeeded();
        for setting in ["trash 7d", "snapshots.daily 3", "spare-after 1h", "scrub monthly"] {
            b.admin(&format!("set {setting}")).succeeded();
        }
        let expected = json!({
            "trash": "7d", "snapshots.hourly": "0", "snapshots.daily": "3", "snapshots.weekly": "0",
            "scrub": "monthly", "spare_after": "1h", "backup_overdue": "2d", "compression": "off",
        });
        wait_until("the schedule is followed", || snapshot_names(a).len() == 2);
        wait_until("a scrub has run", || !a.status()["last_scrub"].is_null());
        a.admin("snapshot rollback before").succeeded();
        a.kill();
        wait_until("the other mount leads", || b.status()["role"] == "leader");
        for command in ["get", "status", "show config"] {
            assert_eq!(b.json(command)["settings"], expected, "{command}");
        }
        assert!(b.admin("status").succeeded().contains("trash 7d"));
        assert_restorable(&b);

        b.admin("set trash off").succeeded();
        sh("rm b/file");
        b.admin("undelete b/file").refused(1, &["off"]);
        assert!(b.admin("set trash default").succeeded().contains("trash is 1h"));
        b.unmount();
        sh("! grep -rq /bin/true server?");
    });
}

#[test]
fn shorter_spare_after_applies_to_an_outage_that_has_begun() {
    isolated(|| {
        let mut cluster = Cluster::small();
        let spare = cluster.start_blank(64);
        cluster.mount.admin(&format!("add {spare} --spare")).succeeded();
        cluster.lose(1);
        cluster.mount.admin("set spare_after 1s").succeeded();
        cluster.mount.await_state("healthy");
        assert_eq!(cluster.mount.status()["servers"][1]["address"], spare);
    });
}

#[test]
fn setting_that_would_delete_data_asks_first() {
    isolated(|| {
        let (calendar, mut cluster) =
            (Calendar::start(), Cluster::unmounted(Server::several(4, ""), ""));
        cluster.mount.wrapper = calendar.wrapper();
        let mount = &cluster.mount;
        mount.start();
        sh(
            "raid5-admin set trash 7d; raid5-admin set snapshots.daily 5; touch raid/file; rm raid/file",
        );
        for day in 1..=3 {
            wait_until("a snapshot is taken", || snapshot_names(mount).len() == day);
            calendar.set(&format!("+{}d", day.min(2)));
            mount.remount();
        }
        let refusal = mount.admin("set snapshots.daily 1 --json");
        assert_eq!(refusal.json()["code"], "unconfirmed");
        assert!(refusal.stderr.contains("2 snapshots") && refusal.stderr.contains("--yes"));
        sh("sleep 2");
        mount.admin("set trash 1ms").refused(1, &["1 name", "--yes"]);
        let on_terminal = |answer| {
            format!("echo {answer} | script -qec 'raid5-admin set snapshots.daily 2' /dev/null")
        };
        assert!(sh(&format!("! {}", on_terminal("n"))).contains("nothing was changed"));
        assert_eq!((snapshot_names(mount).len(), mount.trash().len()), (3, 1));

        sh(&on_terminal("y"));
        mount.admin("set trash 1ms --yes").succeeded();
        wait_until("both are deleted", || {
            (snapshot_names(mount).len(), mount.trash().len()) == (2, 0)
        });
    });
}

#[test]
fn bad_setting_gets_a_clear_error_and_changes_nothing() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let before = mount.json("get");
        for (arguments, words) in [
            ("set trash 7", "24h"),
            ("set trash soon", "24h"),
            ("set snapshots.daily 7d", "how many"),
            ("set snapshots.daily 70000", "65535"),
            ("set spare_after 0", "10m"),
            ("set scrub yes", "monthly"),
            ("set on_health reboot", "settings are trash"),
            ("get cache", "settings are trash"),
        ] {
            mount.admin(arguments).refused(2, &[words]);
        }
        mount.unmount();
        Mount::new("raid", "-o ro").start();
        mount.admin("set trash 1h").refused(1, &["read-only"]);
        assert_eq!(mount.json("get"), before);
    });
}

#[test]
fn wrong_clock_neither_empties_the_trash_nor_keeps_it_for_ever() {
    isolated(|| {
        let (calendar, mut cluster) =
            (Calendar::start(), Cluster::unmounted(Server::several(4, ""), ""));
        cluster.mount.wrapper = calendar.wrapper();
        let mount = &cluster.mount;
        mount.start();
        sh("raid5-admin set trash 7d; raid5-admin set snapshots.daily 1");
        wait_until("a snapshot is taken", || snapshot_names(mount).len() == 1);
        let snapshots = mount.snapshots()[0]["time"].clone();
        for (number, offset) in ["+0", "+30d", "-400d", "+0"].into_iter().enumerate() {
            calendar.set(offset);
            // For so long is the date wrong.
            sh(&format!("touch raid/{number}; rm raid/{number}; sleep 2"));
        }
        assert_eq!(mount.snapshots()[0]["time"], snapshots);
        calendar.set("+60d");
        mount.remount();
        wait_until("the daemon sees the date", || mount.snapshots()[0]["time"] != snapshots);
        assert_eq!(mount.trash(), ["0", "1", "2", "3"]);

        calendar.set("-800d");
        mount.admin("set trash 2s --yes").succeeded();
        wait_until("the trash empties", || mount.trash().is_empty());
    });
}

#[test]
fn space_that_the_trash_would_give_up_is_available() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        mount.admin("set trash 1h").succeeded();
        let empty = free_space("raid");
        let is_about = |bytes: u64| free_space("raid").abs_diff(bytes) < empty / 20;
        Pattern(1).fill("raid/file");
        sh("rm raid/file");
        assert!(is_about(empty));
        mount.remount();
        wait_until("the trash is measured", || is_about(empty));
        assert!(mount.status()["space"]["free"].as_u64().unwrap() > empty / 10 * 9);
        assert_eq!(mount.trash(), ["file"]);

        // Neither what a copy holds nor what a snapshot does would be freed.
        mount.admin("undelete --empty").succeeded();
        Pattern(2).write("raid/file", empty / 2);
        sh("cp raid/file raid/copy; rm raid/copy");
        wait_until("the copy counts for nothing", || is_about(empty / 2));
        sh("raid5-admin snapshot create held; rm raid/file");
        assert!(is_about(empty / 2));
        mount.admin("snapshot delete held").succeeded();
        wait_until("both count", || is_about(empty));
        assert!(Pattern(3).fill("raid/new") > empty / 10 * 9);
    });
}

#[test]
fn scheduled_snapshots_expire_on_a_full_volume_and_the_failure_is_told() {
    isolated(|| {
        let calendar = Calendar::start();
        // An hour has just begun, so that no other does by itself.
        let ahead = 3600 - std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() % 3600;
        let set_hour = |hour: u64| calendar.set(&format!("+{}", ahead + hour * 3600));
        set_hour(0);
        let mut cluster = Cluster::unmounted(Server::several(4, "--size 64M"), "");
        cluster.mount.wrapper = calendar.wrapper();
        let mount = &cluster.mount;
        mount.start();
        let empty = free_space("raid");
        Pattern(1).write("raid/file", empty / 10 * 9);
        mount.admin("set snapshots.hourly 2").succeeded();
        wait_until("a snapshot is taken", || snapshot_names(mount).len() == 1);
        Pattern(2).fill("raid/rest");
        sh("rm raid/file");
        Pattern(2).fill("raid/last");
        let first = snapshot_names(mount);

        let is_failing = || {
            mount.status()["warnings"].as_array().unwrap().iter().any(|it| it["kind"] == "schedule")
        };
        set_hour(1);
        wait_until("the failure shows", is_failing);
        assert_eq!(snapshot_names(mount), first, "it is not two hours old yet");
        set_hour(4);
        wait_until("the space returns", || free_space("raid") > empty / 2 && !is_failing());
        assert!(snapshot_names(mount).len() == 1 && snapshot_names(mount) != first);
    });
}

#[test]
fn wrong_clock_deletes_no_snapshot_from_a_volume_that_live_files_fill() {
    isolated(|| {
        let calendar = Calendar::start();
        let mut cluster = Cluster::unmounted(Server::several(4, "--size 64M"), "");
        cluster.mount.wrapper = calendar.wrapper();
        let mount = &cluster.mount;
        mount.start();
        mount.admin("set snapshots.daily 7").succeeded();
        wait_until("a snapshot is taken", || snapshot_names(mount).len() == 1);
        let before = snapshot_names(mount);
        Pattern(1).fill("raid/file");
        calendar.set("+30d");
        wait_until("the failure shows", || {
            mount.status()["warnings"].to_string().contains("schedule")
        });
        assert_eq!(snapshot_names(mount), before);
    });
}
