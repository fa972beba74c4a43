//! Running out of space, on the volume or on one server's disk.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use raid5_tests::harness::*;

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

fn fill_delete_and_fill_again(mount: &Mount) {
    let promised = free_space("raid");
    let size = Pattern(1).fill("raid/first");
    measured(format!("wrote {:.1}% of what df showed", percent(size, promised)));
    assert!(percent(size, promised) >= 95.0);
    mount.remount();
    Pattern(1).check("raid/first", size);

    fs::remove_file("raid/first").unwrap();
    wait_until("the space is free", || percent(free_space("raid"), promised) > 98.0);
    let size = Pattern(2).fill("raid/second");
    assert!(percent(size, promised) >= 95.0);
    mount.remount();
    Pattern(2).check("raid/second", size);
}

#[test]
fn a_full_volume_refuses_writes_and_rm_brings_the_space_back() {
    isolated(|| {
        let cluster = Cluster::small();
        fill_delete_and_fill_again(&cluster.mount);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_volume_filled_while_degraded_can_be_repaired() {
    isolated(|| {
        let mut cluster = Cluster::small();
        cluster.lose(2);
        fill_delete_and_fill_again(&cluster.mount);
        cluster.replace(2);
        cluster.mount.assert_clean();
    });
}

#[test]
fn the_gaps_between_small_files_can_be_written() {
    isolated(|| {
        let mut cluster = Cluster::small();
        let path = |number: u64| format!("raid/{number}");
        let write = |number| fs::write(path(number), Pattern(number).bytes(0, 8 * KIB));
        let (count, refusal) =
            (0..).map(|n| (n, write(n))).find(|(_, done)| done.is_err()).unwrap();
        assert_eq!(errno(refusal), Errno::ENOSPC);
        (0..count).step_by(2).for_each(|number| fs::remove_file(path(number)).unwrap());
        wait_until("the space is free", || free_space("raid") > count * 4 * KIB * 9 / 10);
        cluster.mount.remount();

        let promised = free_space("raid");
        let size = Pattern(u64::MAX).fill("raid/refill");
        let share = percent(size, promised);
        measured(format!("{count} files, then {share:.1}% of the {} MiB in df", promised / MIB));
        assert!(share >= 95.0);
        cluster.mount.remount();
        cluster.mount.assert_clean();

        cluster.lose(0);
        Pattern(u64::MAX).check("raid/refill", size);
        (1..count).step_by(2).for_each(|number| Pattern(number).check(path(number), 8 * KIB));
    });
}

#[test]
fn random_overwrites_of_four_fifths_of_the_volume_never_run_out() {
    isolated(|| {
        let cluster = Cluster::small();
        let blocks = free_space("raid") * 4 / 5 / BLOCK;
        Pattern(0).write("raid/file", blocks * BLOCK);
        let mut expected = Pattern(0).bytes(0, blocks * BLOCK);
        let file = File::options().write(true).open("raid/file").unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        // Eight times the space that is free.
        for round in 1..=2 * blocks {
            let (offset, bytes) = (random.u64(..blocks) * BLOCK, Pattern(round).bytes(0, BLOCK));
            file.write_all_at(&bytes, offset).unwrap();
            expected[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
            if round % 2000 == 0 {
                file.sync_all().unwrap();
            }
        }
        drop(file);
        cluster.mount.remount();
        assert!(fs::read("raid/file").unwrap() == expected);
        cluster.mount.assert_clean();
    });
}

/// Server 0 claims far more space than its disk, which is mounted at `disk`, has.
fn cluster_with_one_server_on(disk: &str) -> Cluster {
    let mut servers = Server::several(4, "--size 1G");
    servers[0].data = format!("{disk}/server0");
    Cluster::on(servers, "")
}

#[test]
fn filling_the_disk_of_one_server_gives_enospc() {
    isolated(|| {
        sh("mkdir disk && mount -t tmpfs -o size=48M tmpfs disk");
        let cluster = cluster_with_one_server_on("disk");
        let size = Pattern(1).fill("raid/file");
        cluster.mount.remount();
        Pattern(1).check("raid/file", size);

        fs::remove_file("raid/file").unwrap();
        wait_until("the space is free", || free_space("raid") > size / 2);
        Pattern(2).write("raid/file", size / 2);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_lost_server_is_not_said_to_have_more_room_than_the_others() {
    isolated(|| {
        sh("mkdir disk && mount -t tmpfs -o size=256M tmpfs disk");
        let mount = Mount::new("raid", "--local disk/server0,disk/server1,disk/server2");
        mount.start();
        mount.unmount();
        fs::remove_dir_all("disk/server1").unwrap();
        mount.start();
        let status = mount.admin("status").exited(1);
        assert!(status.contains("is blank") && !status.contains("cannot be used"), "{status}");
    });
}

#[test]
fn a_disk_filled_by_someone_else_loses_nothing() {
    isolated(|| {
        sh("mkdir disk && mount -t tmpfs -o size=128M tmpfs disk");
        let cluster = cluster_with_one_server_on("disk");
        Pattern(1).write("raid/before", 8 * MIB);
        let writer = SyncingWriter::start("raid/log");
        Pattern(0).fill("disk/ballast");
        let size = Pattern(2).fill("raid/during");
        let ledger = writer.stop();
        if let Err(error) = &ledger.result {
            assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        }

        fs::remove_file("disk/ballast").unwrap();
        cluster.mount.assert_clean();
        cluster.mount.remount();
        Pattern(1).check("raid/before", 8 * MIB);
        Pattern(2).check("raid/during", size);
        ledger.check();
    });
}

#[test]
fn a_disk_that_fails_every_call_loses_nothing() {
    isolated(|| {
        // A FUSE mount whose daemon is killed stands in for a dead disk.
        let disk = Mount::new("disk", "--local disk0,disk1");
        disk.start();
        let mut cluster = cluster_with_one_server_on("disk");
        let writer = SyncingWriter::start("raid/log");
        disk.kill();
        cluster.mount.await_state("degraded");
        writer.await_progress();
        let ledger = writer.finish();
        ledger.check();

        cluster.servers[0].kill();
        disk.start();
        cluster.regain(0);
        cluster.mount.assert_clean();
        cluster.lose(1);
        ledger.check();
    });
}

#[test]
fn fast_writes_go_into_freed_space_after_others_have_filled_the_disks() {
    isolated(|| {
        sh("mkdir disk && mount -t tmpfs -o size=900M tmpfs disk");
        let mount = Mount::new("raid", "--local disk/server0,disk/server1,disk/server2");
        mount.start();
        Pattern(1).write("raid/old", 100 * MIB);
        sh(
            "fallocate -l $(($(df -k --output=avail disk | tail -1) - 3000))K disk/ballast; rm raid/old",
        );
        wait_until("the space is free", || (50 * MIB..150 * MIB).contains(&free_space("raid")));
        Pattern(2).write("raid/new", 40 * MIB);
        mount.remount();
        Pattern(2).check("raid/new", 40 * MIB);
    });
}
