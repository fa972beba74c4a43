//! Starting and ending a mount.

use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use raid5_tests::harness::*;

#[test]
fn with_nothing_set_up_a_volume_is_created_and_then_reopened() {
    isolated(|| {
        let mount = Mount::new("missing/raid", "");
        let greeting = mount.try_start();
        assert!(greeting.text().contains("/var/lib/raid5"), "{greeting:?}");
        assert!(greeting.text().contains("one disk"), "{greeting:?}");
        greeting.succeeded();
        assert_eq!(sh("ss -Hltun"), "", "the built-in servers are reachable by nobody else");
        assert_eq!(mount.status()["servers"].as_array().unwrap().len(), 4);

        Pattern(1).write("missing/raid/file", 8 * MIB);
        mount.remount();
        Pattern(1).check("missing/raid/file", 8 * MIB);
    });
}

#[test]
fn a_built_in_server_can_be_destroyed_and_repaired() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        mount.start();
        Pattern(1).write("raid/file", 8 * MIB);
        fs::remove_dir_all(mount.status()["servers"][1]["address"].as_str().unwrap()).unwrap();
        Pattern(1).check("raid/file", 8 * MIB);
        mount.await_server(1, "blank");
        run("raid5-admin repair 1").succeeded();
        mount.remount();
        mount.assert_clean();
        Pattern(1).check("raid/file", 8 * MIB);
    });
}

#[test]
fn local_directories_can_later_be_served_over_the_network() {
    isolated(|| {
        let mut mount = Mount::new("raid", "--local server0,server1,server2");
        mount.start();
        Pattern(1).write("raid/file", 8 * MIB);
        mount.remount();
        Pattern(1).check("raid/file", 8 * MIB);
        mount.unmount();

        let mut servers = [0, 1, 2].map(|number| Server::new(number, ""));
        servers.iter_mut().for_each(Server::start);
        let addresses = servers.each_ref().map(|server| &*server.address).join(",");
        mount.flags = format!("--key-file {KEY_FILE} --servers {addresses}");
        mount.start();
        Pattern(1).check("raid/file", 8 * MIB);
        mount.assert_clean();
    });
}

#[test]
fn an_ordinary_user_mounts_and_administers_a_volume() {
    isolated(|| {
        // Distributions leave /dev/fuse open to all, and some containers do not.
        sh("mknod -m 666 /run/fuse c 10 229 && install -d -o nobody home");
        bind("/run/fuse", "/dev/fuse");
        let user = format!("{AS_NOBODY} env HOME={}", scratch("home"));
        let mount = Mount { wrapper: user.clone(), ..Mount::new("home/raid", "") };
        Pattern(1).write("original", MIB);

        mount.start();
        run(&format!("{user} cp original home/raid/copy")).succeeded();
        mount.remount();
        run(&format!("{user} cmp original home/raid/copy")).succeeded();
        assert!(fs::exists("home/.local/share/raid5").unwrap());
        run(&format!("{user} raid5-admin status")).succeeded();
        Mount::new("home/raid", "").assert_clean();

        run(&format!("{user} sync home/raid/copy")).succeeded();
        mount.kill();
        mount.start();
        run(&format!("{user} cmp original home/raid/copy")).succeeded();
    });
}

#[test]
fn a_read_only_mount_refuses_writes() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", MIB);
        cluster.mount.flags = "-o ro".to_owned();
        cluster.mount.remount();
        assert_eq!(errno(File::create("raid/new")), Errno::EROFS);
        assert_eq!(errno(fs::remove_file("raid/file")), Errno::EROFS);
        Pattern(1).check("raid/file", MIB);
    });
}

#[test]
fn a_foreground_mount_commits_and_ends_when_it_is_unmounted() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        let mut daemon = command(&mount.command_line()).arg("-f").spawn().unwrap();
        wait_until("it is mounted", || mount.is_mounted());
        fs::write("raid/file", Pattern(1).bytes(0, MIB)).unwrap();
        sh("umount raid");
        assert!(daemon.wait().unwrap().success());
        mount.start();
        Pattern(1).check("raid/file", MIB);
    });
}

/// The time that systemd allows by default between `SIGTERM` and `SIGKILL`.
const STOP_TIME: Duration = Duration::from_secs(90);

/// Sends `SIGTERM` to a mount with unsynced data in an open file, after `trouble`.
fn terminate_while_dirty(
    cluster: &mut Cluster,
    flags: &str,
    trouble: impl FnOnce(&mut Cluster),
) -> Outcome {
    cluster.mount.unmount();
    let line = format!("{} --foreground {flags}", cluster.mount.command_line());
    let daemon = thread::spawn(move || run(&line));
    wait_until("it is mounted", || cluster.mount.is_mounted());
    let mut file = File::create("raid/dirty").unwrap();
    file.write_all(&Pattern(1).bytes(0, 1000)).unwrap();
    trouble(cluster);
    file.write_all(&Pattern(1).bytes(1000, MIB - 1000)).unwrap();

    cluster.mount.signal(Signal::SIGTERM);
    wait_within(STOP_TIME, "the daemon ends", || daemon.is_finished());
    assert!(!cluster.mount.is_mounted());
    daemon.join().unwrap()
}

#[test]
fn sigterm_commits_a_dirty_open_file() {
    isolated(|| {
        let mut cluster = Cluster::start();
        terminate_while_dirty(&mut cluster, "", |_| {}).succeeded();
        cluster.mount.start();
        Pattern(1).check("raid/dirty", MIB);
    });
}

#[test]
fn sigterm_with_the_servers_down_ends_and_reports_the_loss() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(2).write("raid/synced", MIB);
        let outcome = terminate_while_dirty(&mut cluster, "--io-timeout 2s", |cluster| {
            cluster.servers.iter_mut().for_each(Server::kill);
        });
        assert!(outcome.stderr.lines().last().unwrap().starts_with("raid5-mount: "), "{outcome:?}");
        outcome.exited(1);

        cluster.servers.iter_mut().for_each(Server::start);
        cluster.mount.start();
        Pattern(2).check("raid/synced", MIB);
        cluster.mount.assert_clean();
    });
}

/// Starts the mount ten seconds before the first `coming` servers, and returns the volume's state.
fn state_after_mounting_early(coming: usize) -> serde_json::Value {
    let mut cluster = Cluster::start();
    Pattern(1).write("raid/file", MIB);
    cluster.mount.unmount();
    cluster.servers.iter_mut().for_each(Server::stop);

    let mount = cluster.mount.clone();
    let mounting = thread::spawn(move || mount.start());
    // The delay is the scenario.
    thread::sleep(Duration::from_secs(10));
    assert!(!mounting.is_finished());
    cluster.servers[..coming].iter_mut().for_each(Server::start);
    mounting.join().unwrap();
    Pattern(1).check("raid/file", MIB);
    cluster.mount.status()["state"].clone()
}

#[test]
fn a_mount_waits_for_servers_that_start_late() {
    isolated(|| assert_eq!(state_after_mounting_early(4), "healthy"));
}

#[test]
fn a_mount_goes_on_without_a_server_that_never_starts() {
    isolated(|| assert_eq!(state_after_mounting_early(3), "degraded"));
}
