//! The command that runs on each change of health.

use std::fs;

use raid5_tests::harness::*;

/// The script runs in the scratch directory.
fn cluster_with(script: &str, flags: &str) -> Cluster {
    let servers = Server::several(4, "");
    let mut cluster = Cluster::unmounted(servers, "");
    let settings = fs::read_to_string("/etc/raid5/raid5.toml").unwrap();
    let settings = format!("on_health = '''cd {}; {script}'''\n{settings}", scratch(""));
    fs::write("/etc/raid5/raid5.toml", settings).unwrap();
    cluster.mount.flags = flags.to_owned();
    cluster.mount.start();
    cluster
}

fn lines(path: &str) -> Vec<String> {
    fs::read_to_string(path).unwrap_or_default().lines().map(str::to_owned).collect()
}

#[track_caller]
fn await_last(line: &str) {
    wait_until(line, || lines("told").last().is_some_and(|last| last == line));
}

#[test]
fn each_change_runs_the_command_once_with_the_event_in_its_environment() {
    isolated(|| {
        let script = "env > environment; ls -l /proc/$$/fd > descriptors; echo $RAID5_EVENT \
            $RAID5_SERVER $RAID5_SERVER_STATE $RAID5_PREVIOUS_STATE $RAID5_STATE $# >> told";
        let mut cluster = cluster_with(script, "");
        Pattern(1).write("raid/file", MIB);
        cluster.mount.remount();
        cluster.mount.admin("scrub").succeeded();

        cluster.servers[1].kill();
        await_last("server 1 unreachable healthy degraded 0");
        assert_eq!(lines("told").len(), 1, "mounting, checking and unmounting are no news");
        let environment = fs::read_to_string("environment").unwrap();
        for variable in [
            "RAID5_MESSAGE=server 1 (127.0.0.1:8001) is unreachable; the volume is degraded\n",
            "RAID5_SERVER_ADDRESS=127.0.0.1:8001\n",
            "RAID5_SEVERITY=warning\n",
            "RAID5_SPARE_FAILURES=0\n",
            "RAID5_TIME=2",
            &format!("RAID5_MOUNT={}\n", cluster.mount.point),
            "raid5-admin repair 1 --to ADDRESS\n",
        ] {
            assert!(environment.contains(variable), "{variable:?} is not in:\n{environment}");
        }
        let descriptors = fs::read_to_string("descriptors").unwrap();
        assert!(!["fuse", "socket", ".lock"].iter().any(|kept| descriptors.contains(kept)));

        cluster.servers[2].kill();
        await_last("server 2 unreachable degraded unavailable 0");
        [2, 1].into_iter().for_each(|id| cluster.regain(id));
        wait_until("health is told", || lines("told").last().unwrap().ends_with(" healthy 0"));

        let (block, server) = cluster.mount.locate("raid/file", 0);
        cluster.mount.admin(&format!("corrupt-block {block}")).succeeded();
        Pattern(1).check("raid/file", MIB);
        await_last(&format!("damage {server} online healthy healthy 0"));
        for flags in ["--force", "--parity --force"] {
            cluster.mount.admin(&format!("corrupt-block {block} {flags}")).succeeded();
        }
        cluster.mount.admin("scrub").exited(1);
        await_last("loss healthy damaged 0");

        cluster.mount.unmount();
        cluster.servers[3].restart_blank();
        cluster.mount.start();
        await_last("server 3 blank healthy degraded 0");
    });
}

#[test]
fn command_that_hangs_delays_neither_the_volume_nor_its_end() {
    isolated(|| {
        let script = "sleep 1000 & echo $! >> sleepers; wait";
        let mut cluster = cluster_with(script, "--on-health-timeout 1h");
        cluster.lose(0);
        wait_until("the command runs", || lines("sleepers").len() == 1);
        Pattern(1).write("raid/file", MIB);
        cluster.regain(0);
        Pattern(1).check("raid/file", MIB);
        let sleeper = format!("/proc/{}", sh("cat sleepers"));
        assert!(fs::exists(&sleeper).unwrap());
        cluster.mount.unmount();
        wait_until("the command has ended too", || !fs::exists(&sleeper).unwrap());
    });
}

#[test]
fn command_is_killed_at_its_time_limit_and_a_failure_is_told() {
    isolated(|| {
        let script = "test -e pid && { echo no mailer >&2; exit 3; }; yes & echo $! > pid; wait";
        let mut cluster = cluster_with(script, "--on-health-timeout 2s");
        cluster.lose(0);
        cluster.regain(0);
        let events = || cluster.mount.status()["events"].to_string();
        wait_until("the next run fails", || events().contains("exit status: 3"));
        assert!(events().contains("was killed after") && !events().contains("no mailer"));
        let child = format!("/proc/{}", sh("cat pid"));
        wait_until("its child has ended", || !fs::exists(&child).unwrap());
        let log = cluster.mount.log();
        assert!(log.contains("no mailer") && log.len() < 20_000, "{log}");
    });
}

#[test]
fn follower_says_once_that_the_leader_has_no_command() {
    isolated(|| {
        let Cluster { mount: leader, .. } = &Cluster::start();
        sh(&format!("echo 'echo $RAID5_EVENT >>{}' >tell; chmod +x tell", scratch("told")));
        let follower = Mount::new("b", &format!("--on-health {}", scratch("tell")));
        follower.start();
        await_last("on_health");
        assert_eq!(follower.status()["warnings"][0]["kind"], "on_health");
        assert_eq!(leader.status()["warnings"][0]["kind"], serde_json::Value::Null);
        leader.admin("hand-over").succeeded();
        wait_until("the warning goes", || follower.status()["warnings"][0].is_null());
        follower.unmount();
        assert_eq!(lines("told"), ["on_health"]);
    });
}
