//! Slow disks, links and resolvers are not taken for failed ones.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::Signal;
use raid5_tests::harness::*;

#[track_caller]
pub fn assert_none_was_dropped(mount: &Mount) {
    let log = mount.log();
    assert!(!log.contains("unreachable") && !log.contains("ERROR"), "{log}");
}

fn limit_loopback(rate: &str) {
    sh(&format!(
        "ip link set lo mtu 1500; tc qdisc replace dev lo root tbf rate {rate} burst 16k latency 200ms"
    ));
}

#[test]
fn disk_that_stalls_is_whole_again_with_no_search_and_no_alarm() {
    isolated(|| {
        let disks = Disk::several(3, "ext4", 512);
        let mut cluster = Cluster::on_disks(&disks);
        cluster.mount.flags = "--on-health /usr/bin/false".to_owned();
        cluster.mount.remount();
        let mount = &cluster.mount;
        for round in 0..2 {
            sh("fsfreeze -f disk1");
            (0..4).for_each(|part| Pattern(part).write(format!("raid/{round}-{part}"), 8 * MIB));
            let state = mount.status()["servers"][1]["state"].clone();
            sh("fsfreeze -u disk1");
            assert_eq!(state, "behind");
            wait_within(Duration::from_secs(10), "it is whole again", || {
                mount.status()["state"] == "healthy"
            });
        }
        assert_none_was_dropped(mount);
        assert!(
            !mount.log().contains("is up to date")
                && !mount.status()["events"].to_string().contains("degraded")
        );
        mount.assert_clean();
    });
}

#[test]
fn disks_that_wake_from_standby_one_after_another_are_waited_for_with_no_alarm() {
    isolated(|| {
        let disks = Disk::several(3, "ext4", 128);
        let mut cluster = Cluster::on_disks(&disks);
        let alarm =
            format!("#!/bin/sh\necho $RAID5_SERVER $RAID5_SERVER_STATE >> {}", scratch("told"));
        fs::write("alarm", alarm).unwrap();
        sh("chmod +x alarm; touch told");
        cluster.mount.flags = format!("--on-health {}", scratch("alarm"));
        cluster.mount.remount();

        // A disk goes to standby only when idle, and a server expects that after a second.
        thread::sleep(Duration::from_millis(1500));
        sh("for disk in disk?; do fsfreeze -f $disk; done");
        let start = Instant::now();
        let waited = thread::scope(|scope| {
            for (disk, seconds) in disks.iter().zip([6, 8, 10]) {
                scope.spawn(move || sh(&format!("sleep {seconds}; fsfreeze -u {}", disk.name)));
            }
            Pattern(1).write("raid/file", MIB);
            start.elapsed()
        });
        // It takes two disks to store the file. The third may get its writes late.
        assert!(waited >= Duration::from_secs(8), "it waited for only {waited:?}");
        cluster.mount.assert_clean();
        Pattern(1).check("raid/file", MIB);
        assert_none_was_dropped(&cluster.mount);

        // Alarms come in order, so any other would be before this one.
        cluster.lose(0);
        wait_until("a real failure is told", || sh("cat told").ends_with("0 unreachable"));
        assert_eq!(sh("cat told"), "0 unreachable");
    });
}

#[test]
fn link_of_a_few_megabits_drops_no_server() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::with(5, "");
        Pattern(1).write("raid/warm", 16 * MIB);
        for (rate, size) in [("3mbit", 4 * MIB), ("1mbit", MIB)] {
            limit_loopback(rate);
            let ((), time) = timed(|| Pattern(2).write("raid/file", size));
            measured(format!("{} MiB written at {rate} in {time:.1?}", size / MIB));
        }
        Pattern(2).check("raid/file", MIB);
        limit_loopback("100mbit");
        Pattern(1).check("raid/warm", 16 * MIB);
        assert_none_was_dropped(mount);
        mount.assert_clean();
    });
}

#[test]
fn catch_up_goes_on_where_it_was_after_a_pause_and_a_restart() {
    isolated(|| {
        let mut cluster = Cluster::start();
        cluster.lose(0);
        Pattern(1).write("raid/file", 128 * MIB);
        let throttle = Throttle::to(&cluster.servers[0]);
        cluster.servers[0].start();
        let mount = cluster.mount.clone();
        let progress = |key: &str| mount.status()["servers"][0]["progress"][key].as_u64();
        wait_until("a part is done", || progress("done") > Some(2500));
        cluster.servers[0].signal(Signal::SIGSTOP);
        thread::sleep(Duration::from_secs(2));
        cluster.servers[0].signal(Signal::SIGCONT);
        assert!(progress("done") > Some(2500));
        cluster.lose(0);
        cluster.servers[0].start();
        mount.await_server(0, "behind");
        assert!(progress("done") > Some(2500));
        mount.remount();
        wait_until("it goes on", || progress("total") > Some(0));
        assert!(progress("total") < Some(9300), "of 11,000 stripes");
        throttle.lift();
        mount.assert_clean();
    });
}

#[test]
fn names_that_take_seconds_to_look_up_and_whose_first_address_is_filtered_work() {
    isolated(|| {
        let _mute_resolver = UdpSocket::bind("127.0.0.1:53").unwrap();
        sh("ip link add void type veth peer name other; ip link set void up; ip link set other up
            ip address add 10.8.0.3/24 dev void; ip neighbour add 10.8.0.2 lladdr 02:00:00:00:00:01 dev void
            ip address add 10.8.0.130/32 dev lo");
        for (file, text) in [
            ("hosts", "10.8.0.2 nas\n10.8.0.130 nas\n"),
            ("host.conf", "multi on\n"),
            ("gai.conf", "precedence ::ffff:10.8.0.2/128 99\n"),
            ("nsswitch.conf", "passwd: files\ngroup: files\nhosts: dns files\n"),
            ("resolv.conf", "nameserver 127.0.0.1\noptions timeout:6 attempts:1\n"),
        ] {
            fs::write(file, text).unwrap();
            bind(file, format!("/etc/{file}"));
        }
        let (addresses, time) = timed(|| sh("getent ahostsv4 nas"));
        assert!(
            addresses.starts_with("10.8.0.2 ") && time.as_secs() >= 5,
            "{addresses} in {time:?}"
        );

        let mut servers = Server::several(3, "");
        servers
            .iter_mut()
            .for_each(|server| server.address = server.address.replace("127.0.0.1", "10.8.0.130"));
        servers.iter_mut().for_each(Server::start);
        run(&keyed("raid5-admin init --servers nas:8000,nas:8001,nas:8002")).succeeded();
        let mount = Mount::new("raid", "");
        mount.start();
        Pattern(1).write("raid/file", MIB);
        mount.assert_clean();
    });
}
