//! More servers down than parity covers, and mounts that cannot reach them.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use nix::errno::Errno;
use raid5_tests::harness::*;

const IO_TIMEOUT: Duration = Duration::from_secs(2);

fn impatient_cluster(servers: Vec<Server>) -> Cluster {
    let mut cluster = Cluster::unmounted(servers, "");
    cluster.mount.flags = format!("--io-timeout {}s", IO_TIMEOUT.as_secs());
    cluster
}

#[test]
fn calls_wait_then_fail_and_buffered_data_is_kept() {
    isolated_alone(|| {
        let mut cluster = impatient_cluster(Server::several(4, ""));
        cluster.mount.start();
        Pattern(1).write("raid/old", MIB);
        let mut file = File::create("raid/buffered").unwrap();
        file.write_all(&Pattern(2).bytes(0, 1000)).unwrap();
        cluster.lose(0);
        cluster.lose(1);
        assert_eq!(cluster.mount.status()["state"], "unavailable");
        file.write_all(&Pattern(2).bytes(1000, MIB - 1000)).unwrap();

        let (result, wait) = timed(|| file.sync_all());
        measured(format!("fsync failed after {wait:.2?}, with --io-timeout {IO_TIMEOUT:?}"));
        assert_eq!(errno(result), Errno::EIO);
        assert!((IO_TIMEOUT..IO_TIMEOUT * 2).contains(&wait));
        assert_eq!(errno(file.sync_all()), Errno::EIO, "a second fsync must not succeed falsely");
        assert_eq!(errno(read_uncached("raid/old", 0, MIB).map(drop)), Errno::EIO);
        assert!(cluster.mount.log().contains("ERROR"));

        cluster.servers[..2].iter_mut().for_each(Server::start);
        cluster.mount.await_state("healthy");
        Pattern(1).check("raid/old", MIB);
        file.sync_all().unwrap();
        cluster.mount.kill();
        cluster.mount.start();
        Pattern(2).check("raid/buffered", MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn an_outage_shorter_than_the_timeout_gives_no_error() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let writer = SyncingWriter::start("raid/log");
        cluster.servers.iter_mut().for_each(Server::kill);
        cluster.mount.await_state("unavailable");
        cluster.servers.iter_mut().for_each(Server::start);
        writer.await_progress();
        let ledger = writer.finish();
        cluster.mount.remount();
        ledger.check();
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_mount_with_too_few_servers_gives_up_and_names_them() {
    isolated(|| {
        let mut cluster = impatient_cluster(Server::several(4, ""));
        cluster.servers[2..].iter_mut().for_each(Server::kill);
        let missing = [&*cluster.servers[2].address, &*cluster.servers[3].address];
        cluster.mount.try_start().refused(1, &missing);
        assert!(!cluster.mount.is_mounted());
    });
}

#[test]
fn half_of_a_mirror_mounts_only_on_the_operators_word() {
    isolated(|| {
        let mut cluster = impatient_cluster(Server::several(2, ""));
        cluster.mount.start();
        Pattern(1).write("raid/before", MIB);
        cluster.mount.unmount();
        cluster.servers[1].destroy();
        cluster.mount.try_start().refused(1, &["--assume-lost 1"]);

        cluster.mount.flags = "--assume-lost 1".to_owned();
        cluster.mount.start();
        Pattern(1).check("raid/before", MIB);
        Pattern(2).write("raid/after", MIB);
        cluster.servers[1].start();
        cluster.mount.admin("repair 1").succeeded();

        cluster.mount.flags.clear();
        cluster.mount.remount();
        cluster.mount.assert_clean();
        Pattern(2).check("raid/after", MIB);
    });
}

#[test]
fn a_second_mount_does_not_take_a_volume_that_is_kept_to_one() {
    isolated(|| {
        let mut cluster = Cluster::start();
        cluster.mount.flags = "--listen off".to_owned();
        cluster.mount.remount();
        let writer = SyncingWriter::start("raid/log");
        Mount::new("second", "").try_start().refused(1, &["another mount"]);
        writer.await_progress();
        writer.finish().check();
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_mount_cut_off_by_a_partition_cannot_harm_the_one_that_took_over() {
    isolated(|| {
        let hosts = [Host::new(1), Host::new(2)];
        let mut servers = Server::several(4, "");
        for server in &mut servers {
            server.address = server.address.replace("127.0.0.1", Host::SERVERS);
        }
        let mut old = impatient_cluster(servers).mount;
        old.wrapper = hosts[0].wrapper();
        let new = Mount { wrapper: hosts[1].wrapper(), ..Mount::new("second", "") };
        old.start();
        let mut stale = File::create("raid/contested").unwrap();
        let writer = SyncingWriter::start("raid/log");

        hosts[0].unplug();
        stale.write_all(&Pattern(1).bytes(0, MIB)).unwrap();
        new.start();
        Pattern(2).write("second/contested", 8 * MIB);
        let ledger = writer.stop();
        assert!(ledger.result.is_err());

        hosts[0].plug_in();
        wait_until("the old mount learns of the new", || {
            old.log().contains("another has taken it")
        });
        assert!(stale.sync_all().is_err());
        assert!(
            fs::write("raid/late", "late").and_then(|()| File::open("raid")?.sync_all()).is_err()
        );
        Pattern(3).write("second/later", MIB);
        old.kill();
        new.unmount();

        old.start();
        ledger.check();
        Pattern(2).check("raid/contested", 8 * MIB);
        assert_eq!(sh("ls raid"), "contested\nlater\nlog");
        old.assert_clean();
    });
}
