//! Choosing the mount that leads: `--lead` and `hand-over`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use raid5_tests::harness::locks::open;
use raid5_tests::harness::*;

fn leads(mount: &Mount) -> bool {
    mount.status()["role"] == "leader"
}

#[test]
fn hand_over_keeps_locks_and_writes_and_raises_no_alarm() {
    isolated(|| {
        let mut cluster = Cluster::start();
        sh("printf '#!/bin/sh\\nenv >> %s/alarms\\n' \"$PWD\" > alarm; chmod +x alarm");
        cluster.mount.flags = format!("--on-health {}", scratch("alarm"));
        cluster.mount.remount();
        let first = &cluster.mount;
        first.admin("hand-over").refused(1, &["no other mount can lead"]);
        let (held, writer) =
            (open("raid/held"), Appender::start("raid/log", 0, &[100], Duration::from_millis(5)));
        held.lock().unwrap();
        let [second, third] = ["second", "third"].map(|name| Mount::new(name, &first.flags));
        second.start();
        third.start();
        first.admin("hand-over nowhere").refused(1, &["no mount is called", "status"]);
        first.admin(&format!("hand-over {}", sh("uname -n"))).refused(1, &["several mounts"]);

        for (round, (asked, chosen)) in
            (0..).zip([(first, &third), (first, &second), (&third, first), (first, first)])
        {
            held.write_all_at(&[round; 10], 0).unwrap();
            let path = chosen.point.clone();
            assert!(
                asked.json(&format!("hand-over {path}"))["leader"]
                    .as_str()
                    .unwrap()
                    .ends_with(&path)
            );
            assert!(leads(chosen));
            writer.await_more(2);
            assert_eq!(fs::read("second/held").unwrap(), [round; 10]);
            run("flock -n third/held true").exited(1);
        }
        let appended = writer.stop();
        assert!(appended.result.is_ok(), "{appended:?}");
        Appended::check("third/log", &[appended]);
        assert_eq!(fs::read_to_string("alarms").unwrap_or_default(), "");
        first.assert_clean();
    });
}

#[test]
fn mount_that_must_not_lead_waits_for_one_that_may() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        Mount::new("alone", "--lead never --listen off").try_start().refused(2, &["--lead auto"]);
        let laptop = Mount::new("laptop", "--lead never");
        laptop.start();
        mount.admin("hand-over").refused(1, &["no other mount can lead"]);
        mount.admin(&format!("hand-over {}", scratch("laptop"))).refused(1, &["--lead never"]);
        mount.unmount();
        Mount::new("late", "--lead never")
            .try_start()
            .refused(1, &["no mount leads", "--lead auto"]);
        assert!(!leads(&laptop));
        mount.start();
        fs::write("laptop/file", "written").unwrap();
        assert_eq!(fs::read("raid/file").unwrap(), b"written");
    });
}

#[test]
fn preferred_mount_takes_the_lead_when_it_starts_and_when_the_leader_dies() {
    isolated_alone(|| {
        let Cluster { mount, .. } = &Cluster::start();
        fs::write("raid/file", "not synced").unwrap();
        let (other, server) = (Mount::new("other", ""), Mount::new("server", "--lead prefer"));
        other.start();
        server.start();
        wait_until("it leads", || leads(&server));
        assert_eq!(fs::read("other/file").unwrap(), b"not synced");
        server.admin(&format!("hand-over {}", scratch("raid"))).succeeded();
        wait_until("all are joined", || mount.status()["mounts"].as_array().unwrap().len() == 3);
        // Each follower learns its place in the line with its next ping.
        thread::sleep(Duration::from_secs(1));
        assert!(leads(mount));
        mount.kill();
        wait_until("one leads", || leads(&server) || leads(&other));
        assert!(leads(&server));
    });
}

#[test]
fn commands_that_take_long_outlive_a_change_of_leader() {
    isolated(|| {
        let mut cluster = Cluster::with(5, "");
        Pattern(1).write("raid/file", 64 * MIB);
        let (first, second) = (cluster.mount.clone(), Mount::new("second", ""));
        second.start();
        let [added, heir] = [(); 2].map(|()| cluster.start_blank(8192));
        let commands = [
            "scrub",
            &format!("add {added}"),
            &format!("replace 1 --to {heir}"),
            "remove 2",
            "reshape --level 6",
        ];
        for (round, line) in commands.into_iter().enumerate() {
            // It runs only in short bursts, so that the job lasts.
            let stutter = || {
                cluster.servers[0].signal(Signal::SIGCONT);
                thread::sleep(Duration::from_millis(5));
                cluster.servers[0].signal(Signal::SIGSTOP);
                thread::sleep(Duration::from_millis(300));
            };
            thread::scope(|scope| {
                stutter();
                let command = scope.spawn(|| second.admin(line));
                wait_until("the job shows", || {
                    stutter();
                    !first.status()["jobs"][0].is_null() || command.is_finished()
                });
                if round % 2 == 0 {
                    first.kill();
                } else {
                    let handing = scope.spawn(|| first.admin("hand-over"));
                    wait_until("the lead has moved", || (stutter(), handing.is_finished()).1);
                    handing.join().unwrap().succeeded();
                }
                cluster.servers[0].signal(Signal::SIGCONT);
                command.join().unwrap().succeeded();
            });
            if round % 2 == 0 {
                first.start();
            }
            first.await_state("healthy");
            second.admin(&format!("hand-over {}", first.point)).succeeded();
        }
        assert_eq!(
            (first.status()["level"].as_u64(), first.status()["servers"].as_array().unwrap().len()),
            (Some(6), 5)
        );
        Pattern(1).check("second/file", 64 * MIB);
        first.assert_clean();
    });
}
