//! `raid5-mount --salvage` shows whatever is left, and writes nothing.

use std::fs::{self, File};

use nix::errno::Errno;
use std::os::unix::fs::FileExt;

use raid5_tests::harness::*;

use crate::past_parity::{destroy_node, pause_and_death, unreadable_tiny_files, write_tiny_files};
use crate::upgrades::{released, released_volume};

/// How many blocks of the file read. The others give `EIO`.
fn readable_blocks(path: &str, pattern: Pattern, length: u64) -> u64 {
    let reads = |offset: &u64| match read_uncached(path, *offset, BLOCK) {
        Ok(bytes) => {
            (assert!(bytes == pattern.bytes(*offset, BLOCK), "wrong bytes at {offset}"), true).1
        }
        failed => (assert_eq!(errno(failed), Errno::EIO), false).1,
    };
    (0..length).step_by(BLOCK as usize).filter(reads).count() as u64
}

/// Such a mount also says which servers it could not use.
#[track_caller]
fn assert_refused(outcome: Outcome, words: &[&str]) {
    let text = outcome.text();
    assert!(
        words.iter().all(|word| text.contains(word)) && !text.contains("raid5-admin"),
        "{text}"
    );
    outcome.exited(1);
}

/// Runs `look` on a salvage at `left`, and demands that no server's files change.
fn salvage(flags: &str, look: impl FnOnce(&Mount)) {
    let stored =
        || sh("find server* disk*/ -type f -printf '%p %s %T@\n' 2>/dev/null | sort || true");
    let (before, mount) = (stored(), Mount::new("left", &format!("--salvage {flags}")));
    mount.start();
    look(&mount);
    assert_eq!(errno(File::create("left/refused")), Errno::EROFS);
    mount.admin("scrub").refused(1, &["--salvage"]);
    assert!(mount.admin("status").exited(1).contains("salvage"));
    mount.unmount();
    assert_eq!(stored(), before);
}

#[test]
fn one_disk_dead_and_one_read_only_give_every_file_with_the_journal() {
    isolated(|| {
        let disks = Disk::several(3, "ext4", 200);
        let mut cluster = Cluster::on_disks(&disks);
        Pattern(1).write("raid/file", 4 * MIB);
        Pattern(2).write("raid/journalled", 10 * KIB);
        cluster.mount.kill();
        cluster.servers[0].destroy();
        cluster.servers[1].kill();
        sh("mount -o remount,ro disk1");
        cluster.servers[1].start();
        assert_refused(
            Mount::new("other", "--io-timeout 2s").try_start(),
            &["read-only", "--salvage"],
        );
        salvage("", |_| {
            Pattern(1).check("left/file", 4 * MIB);
            Pattern(2).check("left/journalled", 10 * KIB);
        });
    });
}

#[test]
fn one_server_of_three_gives_every_name_and_its_own_blocks() {
    isolated(|| {
        let mut cluster = Cluster::with(3, "");
        Pattern(1).write("raid/file", 3 * MIB);
        write_tiny_files("raid/tiny");
        cluster.mount.unmount();
        cluster.servers.iter_mut().for_each(Server::stop);
        let flags = format!("--local {}", ["gone0", "server1", "gone2"].map(scratch).join(","));
        salvage(&flags, |_| {
            assert_eq!(unreadable_tiny_files("left/tiny"), [0; 0]);
            assert_eq!(readable_blocks("left/file", Pattern(1), 3 * MIB), MIB / BLOCK);
        });
        assert!(!fs::exists("gone0").unwrap());
    });
}

#[test]
fn lost_nodes_cost_only_their_own_files() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        write_tiny_files("raid/tiny");
        destroy_node(mount, mount.locate("raid/tiny/50", 0).0);
        mount.unmount();
        salvage("", |_| {
            assert_eq!(fs::read_dir("left/tiny").unwrap().count(), 100);
            let lost = unreadable_tiny_files("left/tiny");
            assert!(lost.contains(&50) && lost.len() < 20, "{lost:?}");
        });
    });
}

#[test]
fn older_state_that_is_whole_does_not_hide_the_newest() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let mount = cluster.mount.clone();
        Pattern(1).write("raid/monday", MIB);
        mount.admin("snapshot create kept").succeeded();
        mount.unmount();
        sh("cp -a server0 old");
        mount.start();
        write_tiny_files("raid/tiny");
        destroy_node(&mount, mount.locate("raid/tiny/50", 0).0);
        mount.unmount();
        cluster.servers[0].destroy();
        fs::rename("old", "server0").unwrap();
        cluster.servers[0].start();

        let left = Mount::new("left", "--salvage");
        assert!(left.try_start().text().contains("--newest"));
        assert_eq!(sh("ls left"), "monday");
        left.unmount();
        salvage("--newest", |_| assert!(unreadable_tiny_files("left/tiny").len() < 20));
    });
}

#[test]
fn failed_mount_of_a_released_volume_leaves_the_older_root_for_a_salvage() {
    isolated(|| {
        let mut cluster = released_volume(&as_released());
        released(&cluster.mount).start();
        Pattern(1).write("raid/old", 4 * MIB);
        write_tiny_files("raid/tiny");
        released(&cluster.mount).admin("snapshot create kept").succeeded();
        pause_and_death(&mut cluster);
        let roots = || sh("cksum server[023]/raid5.roots");
        let (before, attempt) = (roots(), Mount::new("other", "--io-timeout 2s"));
        // Whether it mounts depends on which columns the latest metadata lies in.
        let outcome = attempt.try_start();
        if outcome.code == Some(0) {
            attempt.kill();
            [0, 2, 3].into_iter().for_each(|id| cluster.servers[id].restart());
        } else {
            assert_refused(outcome, &["server 1", "--salvage"]);
            assert_eq!(roots(), before);
        }
        salvage("", |_| {
            Pattern(1).check("left/old", 4 * MIB);
            assert_eq!(unreadable_tiny_files("left/tiny"), [0; 0]);
        });
    });
}

#[test]
fn zones_are_found_again_when_the_table_is_lost() {
    isolated(|| {
        let mut cluster = Cluster::small();
        Pattern(1).write("raid/file", 10 * MIB);
        cluster.mount.unmount();
        // The first slab ends with the two slots of the table, each of one row.
        for id in 0..4 {
            cluster.servers[id].stop();
            let path = format!("server{id}/raid5.slab.1.v2");
            let (rows, file) = (
                written_rows(&fs::read(&path).unwrap()),
                fs::File::options().write(true).open(path).unwrap(),
            );
            for row in rows.last_chunk::<2>().unwrap() {
                file.write_all_at(b"rot", place_of_row(*row).1).unwrap();
            }
            cluster.servers[id].start();
        }
        cluster.mount.try_start().refused(1, &["zone table", "--salvage"]);
        cluster.servers[2].destroy();
        salvage("", |_| Pattern(1).check("left/file", 10 * MIB));
    });
}

#[test]
fn servers_restored_from_different_days_give_the_snapshot_and_no_stale_bytes() {
    isolated(|| {
        let mut cluster = Cluster::on(Server::several(3, "--size 64M"), "");
        Pattern(10).write("raid/deleted", MIB);
        cluster.mount.admin("snapshot create kept").succeeded();
        fs::remove_file("raid/deleted").unwrap();
        for day in 0..3 {
            // Its blocks are freed first, so that older copies have other bytes in their places.
            sh("rm -f raid/daily");
            cluster.mount.remount();
            Pattern(day).write("raid/daily", 3 * MIB);
            cluster.mount.remount();
            Pattern(20 + day).write(format!("raid/{day}"), 3 * MIB);
            cluster.mount.unmount();
            sh(&format!("cp -a server{day} copy{day}"));
            cluster.mount.start();
        }
        cluster.mount.unmount();
        for (id, server) in cluster.servers.iter_mut().enumerate() {
            server.destroy();
            fs::rename(format!("copy{id}"), &server.data).unwrap();
            server.start();
        }
        salvage("", |_| {
            Pattern(10).check("left/.snapshots/kept/deleted", MIB);
            assert_eq!(sh("ls left"), "0\n1\n2\ndaily");
            Pattern(20).check("left/0", 3 * MIB);
            Pattern(21).check("left/1", 3 * MIB);
            // Only one server of the three has the last day.
            for (path, pattern) in [("left/2", Pattern(22)), ("left/daily", Pattern(2))] {
                let readable = readable_blocks(path, pattern, 3 * MIB);
                assert!(readable.abs_diff(MIB / BLOCK) < 32, "{readable} blocks of {path}");
            }
        });
    });
}

#[test]
fn disks_that_are_full_give_every_file_with_the_journal() {
    isolated(|| {
        let disks = Disk::several(3, "ext4", 128);
        let mut cluster = Cluster::on_disks(&disks);
        Pattern(1).write("raid/file", 4 * MIB);
        cluster.mount.admin("snapshot create kept").succeeded();
        Pattern(2).write("raid/journalled", 10 * KIB);
        cluster.mount.kill();
        cluster.servers.iter_mut().for_each(Server::kill);
        sh("for disk in disk?; do
                sync -f $disk
                for size in 8M 1M 64K 1K; do while fallocate -l $size $(mktemp -p $disk other.XXXXXX); do :; done; done
            done 2> /dev/null");
        assert!(disks.iter().all(|disk| free_space(&disk.name) == 0));

        let look = |_: &Mount| {
            Pattern(1).check("left/file", 4 * MIB);
            Pattern(1).check("left/.snapshots/kept/file", 4 * MIB);
            Pattern(2).check("left/journalled", 10 * KIB);
        };
        let directories = Vec::from_iter(disks.iter().map(|disk| scratch(&disk.data())));
        salvage(&format!("--local {}", directories.join(",")), look);
        cluster.servers.iter_mut().for_each(Server::start);
        salvage("", look);
    });
}
