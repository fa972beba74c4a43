//! The disks under the servers: late, pulled away, rotting, shared and full, on real filesystems.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use raid5_tests::harness::*;

use crate::slowness::assert_none_was_dropped;

fn local_mount(disks: &[Disk]) -> Mount {
    Mount::new(
        "raid",
        &format!("--local {}", Vec::from_iter(disks.iter().map(Disk::data)).join(",")),
    )
}

#[track_caller]
fn assert_bare(disk: &Disk) {
    assert_eq!(sh(&format!("find {} -mindepth 1", disk.name)), "", "it wrote to the system disk");
}

#[test]
fn no_volume_is_made_where_the_disks_of_one_are_absent() {
    isolated(|| {
        let disks = Disk::several(3, "ext4", 128);
        let mount = local_mount(&disks);
        mount.start();
        Pattern(1).write("raid/file", 8 * MIB);
        mount.unmount();
        disks.iter().for_each(Disk::unmount);
        mount.try_start().refused(1, &["absent", "/disk0\"", "/disk1\"", "/disk2\""]);

        // On a machine that has never seen the volume, fstab tells.
        sh(
            "rm -r state/disks; for n in 0 1 2; do echo $PWD/disk$n.img $PWD/disk$n ext4 nofail; done > fstab",
        );
        sh("test -e /etc/fstab || touch /etc/fstab");
        bind("fstab", "/etc/fstab");
        mount.try_start().refused(1, &["absent", "/etc/fstab"]);
        disks.iter().for_each(assert_bare);

        // One that is late joins by itself.
        disks[..2].iter().for_each(Disk::mount);
        assert!(mount.try_start().succeeded().contains("is not mounted"));
        Pattern(2).write("raid/more", MIB);
        assert_bare(&disks[2]);
        disks[2].mount();
        mount.assert_clean();
        Pattern(1).check("raid/file", 8 * MIB);
    });
}

#[test]
fn volume_that_nothing_warned_of_never_writes_to_disks_that_are_mounted_over_it() {
    isolated(|| {
        let disks = Disk::several(3, "ext4", 128);
        let mount = local_mount(&disks);
        mount.start();
        Pattern(1).write("raid/file", 8 * MIB);
        mount.unmount();
        disks.iter().for_each(Disk::unmount);
        sh("rm -r state/disks");
        mount.start();
        disks.iter().for_each(Disk::mount);
        let before = fingerprint("disk0");
        Pattern(2).write("raid/other", 64 * MIB);
        wait_until("it is noticed", || {
            mount.status()["warnings"].to_string().contains("no longer leads")
        });
        mount.unmount();
        assert_eq!(fingerprint("disk0"), before);
        mount.start();
        Pattern(1).check("raid/file", 8 * MIB);
    });
}

#[test]
fn what_was_synced_to_disks_that_were_unmounted_is_on_them() {
    isolated(|| {
        let disks = Disk::several(4, "ext4", 128);
        let mut cluster = Cluster::on_disks(&disks);
        disks[..2].iter().for_each(Disk::unmount);
        Pattern(1).write("raid/file", 32 * MIB);
        wait_until("both are noticed", || {
            cluster.mount.status()["warnings"].as_array().unwrap().len() == 2
        });
        cluster.mount.kill();
        cluster.servers.iter_mut().for_each(Server::kill);

        // A server that starts before its disk waits for it.
        let line = format!("raid5-server --listen 127.0.0.1:8000 --data disk0/raid5 {}", keyed(""));
        let mut early = command(&line)
            .stderr(File::create("early").unwrap())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        wait_until("it says so", || {
            fs::read_to_string("early").unwrap().contains("is not mounted")
        });
        disks[..2].iter().for_each(assert_bare);
        disks[..2].iter().for_each(Disk::mount);
        cluster.servers[1..].iter_mut().for_each(Server::start);
        cluster.mount.start();
        cluster.mount.assert_clean();
        Pattern(1).check("raid/file", 32 * MIB);
        early.kill().and_then(|()| early.wait()).unwrap();
    });
}

#[test]
fn slabs_that_were_deleted_or_cut_short_are_rebuilt_when_their_server_joins() {
    isolated(|| {
        let mut cluster = Cluster::small();
        Pattern(1).write("raid/file", 48 * MIB);
        for (id, harm) in ["rm", "truncate -s 0", "truncate -s 500K"].into_iter().enumerate() {
            cluster.servers[id].stop();
            sh(&format!("{harm} server{id}/raid5.slab.*"));
            if id == 1 {
                cluster.mount.unmount();
                cluster.servers[id].start();
                cluster.mount.start();
            } else {
                cluster.mount.await_server(id, "unreachable");
                cluster.servers[id].start();
            }
            cluster.mount.await_state("healthy");
            cluster.lose(3);
            Pattern(1).check("raid/file", 48 * MIB);
            cluster.regain(3);
        }
        cluster.mount.assert_clean();
    });
}

#[test]
fn scrub_finds_rot_that_the_page_cache_hides() {
    isolated(|| {
        let disks = [
            Disk::new("disk0", "ext4", 128),
            Disk::new("disk1", "xfs", 320),
            Disk::new("disk2", "btrfs", 256),
        ];
        let Cluster { mount, .. } = &Cluster::on_disks(&disks);
        Pattern(1).write("raid/file", 4 * MIB);
        for command in ["scrub", "scrub --deep", "scrub"] {
            for (id, disk) in disks.iter().enumerate() {
                let offsets = (MIB..).step_by(BLOCK as usize);
                let offset = offsets
                    .into_iter()
                    .find(|offset| mount.locate("raid/file", *offset).1 == id)
                    .unwrap();
                sh(&format!("cat {}/raid5.slab.* > /dev/null", disk.data()));
                let image = File::options()
                    .read(true)
                    .write(true)
                    .open(format!("{}.img", disk.name))
                    .unwrap();
                let (wanted, mut block) =
                    (Pattern(1).bytes(offset, BLOCK), vec![0; BLOCK as usize]);
                let holds_it = |at: &u64| {
                    image.read_exact_at(&mut block, *at).map(|()| block == wanted).unwrap()
                };
                // A small ext4 has blocks of 1 KiB.
                let at = (0..).step_by(1024).find(holds_it).unwrap();
                image.write_all_at(b"rot", at).unwrap();
                let report = mount.json(command);
                assert!(
                    report["damaged"] == 1 && report["repaired"] == 1,
                    "{command} on {}: {report}",
                    disk.name
                );
            }
        }
    });
}

#[test]
fn volume_that_is_mostly_full_is_overwritten_at_random_on_each_filesystem() {
    isolated(|| {
        for (kind, mebibytes) in [("ext4", 128), ("xfs", 320), ("btrfs", 256)] {
            let disks =
                [0, 1, 2].map(|number| Disk::new(&format!("{kind}{number}"), kind, mebibytes));
            let mount = local_mount(&disks);
            mount.start();
            let total = free_space("raid");
            let size = total / 10 * 6 / MIB * MIB;
            Pattern(1).write("raid/file", size);
            let (file, mut random) = (
                File::options().write(true).open("raid/file").unwrap(),
                fastrand::Rng::with_seed(1),
            );
            for _ in 0..total / (64 * KIB) {
                let offset = random.u64(..size / (64 * KIB)) * 64 * KIB;
                file.write_all_at(&Pattern(1).bytes(offset, 64 * KIB), offset).unwrap();
            }
            file.sync_all().unwrap();
            drop(file);
            mount.remount();
            Pattern(1).check("raid/file", size);
            sh("rm raid/file");
            mount.assert_clean();
            mount.unmount();
            sh(&format!("umount {kind}?; rm {kind}?.img"));
        }
    });
}

#[test]
fn subvolumes_of_one_disk_are_known_as_one_disk() {
    isolated(|| {
        let _disk = Disk::new("disk", "btrfs", 512);
        sh("for n in 0 1 2; do btrfs -q subvolume create disk/$n; done");
        let said = Mount::new("raid", "--local disk/0,disk/1,disk/2").try_start().succeeded();
        assert!(said.contains("share one disk"), "{said}");
        assert!(free_space("raid") < free_space("disk") * 2 / 3);
    });
}

#[test]
fn reads_and_deletions_go_on_when_other_programs_fill_the_disks() {
    isolated(|| {
        let disks = [
            Disk::new("disk0", "ext4", 128),
            Disk::new("disk1", "xfs", 320),
            Disk::new("disk2", "btrfs", 256),
        ];
        let Cluster { mount, .. } = &Cluster::on_disks(&disks);
        ["raid/kept", "raid/gone"].into_iter().for_each(|path| Pattern(1).write(path, 8 * MIB));
        mount.remount();
        let pending = File::create("raid/pending").unwrap();
        pending.write_all_at(&Pattern(2).bytes(0, 16 * MIB), 0).unwrap();
        // The daemon would commit by itself after three seconds.
        let daemon = mount.daemon().unwrap();
        sh(&format!(
            "kill -STOP {daemon}
            for disk in disk?; do
                for size in 64M 8M 1M 64K 4K; do while fallocate -l $size $(mktemp -p $disk other.XXXXXX); do :; done; done
            done 2> /dev/null
            kill -CONT {daemon}"
        ));
        assert_eq!(pending.sync_all().unwrap_err().kind(), ErrorKind::StorageFull);

        let status = mount.admin("status").exited(1);
        assert!(
            status.matches("disk is full").count() >= 2 && !status.contains("repair"),
            "{status}"
        );
        Pattern(1).check("raid/kept", 8 * MIB);
        fs::remove_file("raid/gone").unwrap();
        assert_eq!(fs::write("raid/new", [1; 9000]).unwrap_err().kind(), ErrorKind::StorageFull);

        sh("rm disk?/other.*");
        wait_until("it commits again", || pending.sync_all().is_ok());
        drop(pending);
        mount.assert_clean();
        mount.remount();
        Pattern(2).check("raid/pending", 16 * MIB);
        assert!(!fs::exists("raid/gone").unwrap());
    });
}

#[test]
fn slabs_that_are_cut_short_under_a_running_server_are_rebuilt() {
    isolated(|| {
        for then_writes in [false, true] {
            let mut cluster = Cluster::with(3, "");
            Pattern(1).write("raid/file", 20 * MIB);
            sh("truncate -s 300K server0/raid5.slab.*");
            if then_writes {
                Pattern(2).write("raid/more", 3 * MIB);
            }
            wait_until("it is noticed", || cluster.servers[0].log().contains("cut short"));
            wait_until("it is rebuilt", || {
                cluster.mount.log().contains("server 0 (127.0.0.1:8000) is up to date")
            });
            cluster.mount.await_state("healthy");
            cluster.lose(2);
            Pattern(1).check("raid/file", 20 * MIB);
            cluster.mount.unmount();
            cluster.servers.iter_mut().for_each(Server::destroy);
            sh("rm logs/*");
        }
    });
}

/// The slab, and the place in it, of the tag of a block of `Pattern(1)` on server 0.
fn a_tag_of(cluster: &Cluster, path: &str) -> (String, u64) {
    let mut offsets = (MIB..).step_by(BLOCK as usize);
    let offset = offsets.find(|offset| cluster.mount.locate(path, *offset).1 == 0).unwrap();
    let wanted = Pattern(1).bytes(offset, BLOCK);
    let slabs = sh(&format!("ls {}/raid5.slab.[1-9]*", cluster.servers[0].data));
    let place = strings(&slabs).into_iter().find_map(|slab| {
        let bytes = fs::read(&slab).unwrap();
        let mut places = written_rows(&bytes).into_iter().map(place_of_row);
        let (tag, _) = places.find(|(_, block)| bytes[*block as usize..].starts_with(&wanted))?;
        Some((slab, tag))
    });
    place.expect("a slab holds the block")
}

#[test]
fn scrub_mends_an_unreadable_sector_of_the_journal_so_that_one_more_failure_is_survived() {
    isolated(|| {
        let worn = WornDisk::new("disk0", 256);
        let mut servers = Server::several(3, "--size 128M");
        servers[0].data = worn.disk.data();
        let mut cluster = Cluster::on(servers, "");
        sh("for n in $(seq 30); do echo $n > raid/file; sync raid/file; done");
        cluster.mount.remount();
        for region in [0, 16 * MIB] {
            sh(&format!(
                "dd if=/dev/zero of=disk0/raid5/raid5.journal bs=4k count=1 seek={} conv=notrunc,fsync",
                region / BLOCK + 40
            ));
            worn.spoil("disk0/raid5/raid5.journal", region + 40 * BLOCK);
        }
        cluster.mount.admin("scrub").succeeded();
        assert_eq!(worn.bad_sectors(), 0);
        cluster.mount.kill();
        cluster.servers[1].destroy();
        cluster.mount.start();
        assert_eq!(sh("cat raid/file"), "30");
    });
}

#[test]
fn unreadable_sectors_in_tags_roots_and_promise_are_mended_with_the_server_online() {
    isolated(|| {
        let worn = WornDisk::new("disk0", 256);
        let mut servers = Server::several(3, "--size 128M");
        servers[0].data = worn.disk.data();
        let mut cluster = Cluster::on(servers, "");
        let mount = cluster.mount.clone();
        // Each takes a commit, so that every slot of the roots is in use.
        for number in 0..4 {
            Pattern(1).write(format!("raid/{number}"), 2 * MIB);
            mount.admin(&format!("snapshot create {number}")).succeeded();
        }
        let (slab, tag) = a_tag_of(&cluster, "raid/1");

        // A server reads its promise and its roots only when it starts.
        for restarts in [false, true] {
            mount.unmount();
            if restarts {
                cluster.servers[0].stop();
            }
            worn.spoil("disk0/raid5/raid5.promise", 0);
            (0..4).for_each(|slot| worn.spoil("disk0/raid5/raid5.roots", slot * MIB));
            worn.spoil(&slab, tag);
            if restarts {
                cluster.servers[0].start();
            }
            mount.start();
            mount.await_state("healthy");
            let report = mount.json("scrub");
            // One that has lost every root was checked in full when it joined.
            assert!(restarts || report["repaired"].as_u64() > Some(0), "{report}");
            assert_eq!(report["damaged"], report["repaired"]);
            wait_until("commits have overwritten the rest", || {
                mount.admin("snapshot create passing").succeeded();
                mount.admin("snapshot delete passing").succeeded();
                worn.bad_sectors() == 0
            });
            mount.assert_clean();
        }
        let log = cluster.servers[0].log();
        assert!(log.contains("cannot read a slab"), "{log}");
        assert!(log.contains("raid5.promise was damaged, and is mended"), "{log}");
        assert_none_was_dropped(&mount);

        // What it has must come from its disk.
        mount.unmount();
        cluster.servers[0].stop();
        sh("umount disk0");
        worn.disk.mount();
        cluster.servers[0].start();
        cluster.servers[1].destroy();
        mount.start();
        (0..4).for_each(|number| Pattern(1).check(format!("raid/{number}"), 2 * MIB));
    });
}
