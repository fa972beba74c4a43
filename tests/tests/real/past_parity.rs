//! More faults than parity covers: only what was hit is lost, and the volume goes on.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use raid5_tests::harness::*;
use serde_json::json;

use crate::upgrades::{released, released_volume};

/// Server 0 misses a write, server 1 is destroyed, and server 0 returns. The mount has crashed.
pub fn pause_and_death(cluster: &mut Cluster) {
    cluster.servers[0].signal(Signal::SIGSTOP);
    Pattern(2).write("raid/new", MIB);
    cluster.mount.kill();
    // What was on its way to it must not arrive.
    cluster.servers[0].kill();
    cluster.servers[1].destroy();
    cluster.servers[0].start();
}

/// Damages a block of metadata, and both parity blocks of its stripe.
pub fn destroy_node(mount: &Mount, block: u64) {
    for which in ["--parity", "--parity", "--force"] {
        mount.admin(&format!("corrupt-block {block} {which}")).succeeded();
    }
}

/// Tiny files, whose contents fill several nodes of the tree.
pub fn write_tiny_files(directory: &str) {
    fs::create_dir(directory).unwrap();
    for number in 0..100 {
        fs::write(format!("{directory}/{number}"), Pattern(number).bytes(0, 1000)).unwrap();
    }
}

/// Those of them that give `EIO`. The others have their bytes.
pub fn unreadable_tiny_files(directory: &str) -> Vec<u64> {
    let fails = |number: &u64| match fs::read(format!("{directory}/{number}")) {
        Ok(bytes) => (assert!(bytes == Pattern(*number).bytes(0, 1000)), false).1,
        failed => (assert_eq!(errno(failed), Errno::EIO), true).1,
    };
    (0..100).filter(fails).collect()
}

fn survives_a_pause_and_a_death(mut cluster: Cluster) {
    let mount = cluster.mount.clone();
    pause_and_death(&mut cluster);
    mount.start();
    Pattern(1).check("raid/old", 4 * MIB);
    Pattern(1).check("raid/.snapshots/kept/old", 4 * MIB);
    Pattern(3).write("raid/meanwhile", MIB);
    let report = mount.admin("status").exited(1);
    assert!(report.contains("out of reach") && report.contains("repair 1 --to"), "{report}");
    mount.admin("remove 1").refused(1, &["for good", "--yes"]);

    let address = cluster.start_blank(8192);
    let report = mount.admin(&format!("repair 1 --to {address}")).exited(1);
    assert!(report.contains("raid/new") && !report.contains("raid/old"), "{report}");
    mount.await_state("damaged");
    assert_eq!(mount.status()["lost_files"], json!([scratch("raid/new")]));
    fs::remove_file("raid/new").unwrap();
    mount.assert_clean();
    cluster.lose(2);
    Pattern(1).check("raid/old", 4 * MIB);
    Pattern(3).check("raid/meanwhile", MIB);
}

#[test]
fn pause_and_then_a_death_cost_only_what_was_written_in_between() {
    isolated(|| {
        let cluster = Cluster::with(5, "");
        Pattern(1).write("raid/old", 4 * MIB);
        cluster.mount.admin("snapshot create kept").succeeded();
        survives_a_pause_and_a_death(cluster);
    });
}

#[test]
fn volume_of_the_release_survives_the_same_once_it_is_upgraded() {
    isolated(|| {
        let cluster = released_volume("");
        released(&cluster.mount).start();
        Pattern(1).write("raid/old", 4 * MIB);
        write_tiny_files("raid/tiny");
        for name in ["kept", "second", "third"] {
            released(&cluster.mount).admin(&format!("snapshot create {name}")).succeeded();
        }
        released(&cluster.mount).unmount();
        cluster.mount.start();
        assert_eq!(cluster.mount.status()["metadata_parity"], "plain");
        let used = || cluster.mount.status()["space"]["used"].as_u64().unwrap();
        let before = used();
        cluster.mount.admin("upgrade").succeeded();
        wait_until("the metadata is rewritten", || {
            cluster.mount.status()["metadata_parity"] == "extra"
        });
        assert!(used() <= before + 16 * KIB, "the snapshots no longer share their nodes");
        survives_a_pause_and_a_death(cluster);
        assert_eq!(unreadable_tiny_files("raid/.snapshots/third/tiny"), [0; 0]);
    });
}

/// `raid/new` needs a server that has been replaced and is away.
fn file_that_needs_the_old_server() -> Cluster {
    let mut cluster = Cluster::with(5, "");
    cluster.servers[0].signal(Signal::SIGSTOP);
    Pattern(2).write("raid/new", MIB);
    cluster.mount.kill();
    [0, 1].into_iter().for_each(|id| cluster.servers[id].kill());
    cluster.servers[0].start();
    cluster.mount.flags = "--io-timeout 3s".to_owned();
    cluster.mount.start();
    let address = cluster.start_blank(8192);
    assert!(
        cluster.mount.admin(&format!("repair 1 --to {address}")).exited(1).contains("raid/new")
    );
    cluster
}

fn reshape_that_needs_the_old_server() -> Cluster {
    let cluster = file_that_needs_the_old_server();
    cluster.mount.admin("reshape --level 6").refused(1, &["lost blocks may still be on"]);
    cluster
}

#[test]
fn move_keeps_the_hope_for_a_server_that_was_replaced() {
    isolated(|| {
        let mut cluster = reshape_that_needs_the_old_server();
        let another_request = cluster.mount.admin("reshape --level 6 --width 4");
        another_request.refused(1, &["lost blocks may still be on"]);
        cluster.servers[1].start();
        wait_until("the file reads", || fs::read("raid/new").is_ok());
        let start = std::time::Instant::now();
        wait_until("the advice goes", || {
            !cluster.mount.admin("status").text().contains("may still")
        });
        assert!(start.elapsed().as_secs() < 30, "it has waited for the next try");
        cluster.mount.admin("reshape --level 6").succeeded();
        cluster.mount.await_state("healthy");
        cluster.mount.assert_clean();
        Pattern(2).check("raid/new", MIB);
    });
}

#[test]
fn move_that_is_ordered_again_does_without_that_server() {
    isolated(|| {
        let Cluster { mount, .. } = &reshape_that_needs_the_old_server();
        assert!(mount.admin("reshape --level 6").succeeded().contains("is RAID-6"));
        assert!(!mount.status()["events"].to_string().contains("the volume is healthy"));
        assert_eq!(mount.status()["lost_files"], json!([scratch("raid/new")]));
        fs::remove_file("raid/new").unwrap();
        mount.assert_clean();
    });
}

/// Deletes that file, and has it back whole once the old server has returned.
fn comes_back_from_the_trash(mut cluster: Cluster, meanwhile: impl FnOnce(&mut Cluster)) {
    let mount = cluster.mount.clone();
    mount.admin("set trash 1d").succeeded();
    fs::remove_file("raid/new").unwrap();
    wait_until("it is named", || mount.admin("status").text().contains("new (in the trash)"));
    meanwhile(&mut cluster);
    cluster.servers[1].start();
    mount.await_state("healthy");
    mount.admin("undelete raid/new").succeeded();
    mount.remount();
    Pattern(2).check("raid/new", MIB);
}

#[test]
fn lost_file_in_the_trash_keeps_the_hope_for_a_server_that_was_replaced() {
    isolated(|| {
        comes_back_from_the_trash(file_that_needs_the_old_server(), |_| {});
    });
}

#[test]
fn that_hope_outlasts_a_second_replacement() {
    isolated(|| {
        let cluster = file_that_needs_the_old_server();
        // So that the copy takes some seconds.
        Pattern(3).write("raid/large", 512 * MIB);
        comes_back_from_the_trash(cluster, |cluster| {
            let new = cluster.start_blank(8192);
            let replace = cluster.mount.admin_line(&format!("replace 1 --to {new}"));
            sh(&format!(
                "({replace} || true; touch ended) &
                until [ -e ended ]; do dd if=/dev/zero of=raid/busy bs=1M count=32 conv=fsync; done"
            ));
            assert_eq!(cluster.mount.status()["servers"][1]["address"], new);
        });
    });
}

#[test]
fn lost_file_in_the_trash_does_not_hide_its_copy_in_a_snapshot() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        mount.admin("set trash 1d").succeeded();
        // Its map takes several leaves.
        let (file, last) = (File::create("raid/file").unwrap(), 1500 * MIB);
        for offset in (0..=last).step_by(MIB as usize) {
            file.write_all_at(&Pattern(1).bytes(offset, BLOCK), offset).unwrap();
        }
        mount.admin("snapshot create kept").succeeded();
        file.write_all_at(&Pattern(2).bytes(0, BLOCK), 0).unwrap();
        drop(file);
        for offset in [0, last] {
            mount.destroy_block(mount.locate("raid/file", offset).0, 1);
        }
        fs::remove_file("raid/file").unwrap();
        let named = mount.admin("scrub --json").json()["lost_files"].clone();
        assert_eq!(named, json!([scratch("raid/.snapshots/kept/file")]));
    });
}

#[test]
fn metadata_is_not_dropped_unasked_while_a_server_that_was_replaced_is_away() {
    isolated(|| {
        let mut cluster = file_that_needs_the_old_server();
        let mount = cluster.mount.clone();
        write_tiny_files("raid/tiny");
        destroy_node(&mount, mount.locate("raid/tiny/50", 0).0);
        mount.remount();
        let old = cluster.servers.remove(1).address.clone();
        assert_eq!(mount.json("drop-lost --dry-run")["awaited"], json!([old]));
        mount.admin("drop-lost --yes").refused(1, &[&old, "--force"]);
        assert!(fs::exists("raid/tiny/50").unwrap());
        mount.admin("drop-lost --yes --force").succeeded();
        assert!(!fs::exists("raid/tiny/50").unwrap());
    });
}

#[test]
fn two_dead_servers_leave_every_name_and_can_be_replaced() {
    isolated(|| {
        let mut cluster = Cluster::with(5, "");
        Pattern(1).write("raid/large", 4 * MIB);
        write_tiny_files("raid/tiny");
        cluster.mount.unmount();
        [0, 3].into_iter().for_each(|id| cluster.servers[id].restart_blank());
        Mount::new("raid", "--io-timeout 2s")
            .try_start()
            .refused(1, &["--salvage", "--assume-lost 0,3"]);
        let mount = Mount::new("raid", "--assume-lost 0,3");
        mount.start();
        assert_eq!(unreadable_tiny_files("raid/tiny"), [0; 0]);
        assert_eq!(errno(File::create("raid/refused")), Errno::EROFS);
        for id in [0, 3] {
            assert!(mount.admin(&format!("repair {id}")).exited(1).contains("raid/large"));
        }
        Pattern(1).write("raid/large", 4 * MIB);
        mount.assert_clean();
        cluster.mount.remount();
        Pattern(1).check("raid/large", 4 * MIB);
    });
}

#[test]
fn owner_is_led_from_two_dead_servers_back_to_a_disk_that_was_only_set_aside() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", 4 * MIB);
        cluster.mount.remount();
        [1, 2].into_iter().for_each(|id| cluster.servers[id].kill());
        wait_until("it says what to do", || {
            cluster.mount.admin("status").text().contains("--assume-lost 1,2")
        });
        cluster.mount.kill();
        sh("cp -a server1 aside");
        [1, 2].into_iter().for_each(|id| cluster.servers[id].restart_blank());
        let mount = Mount::new("raid", "--assume-lost 1,2");
        mount.start();
        for id in [1, 2] {
            mount.admin(&format!("repair {id}")).exited(1);
        }
        assert!(mount.admin("status").exited(1).contains("8001 may hold what is lost"));

        cluster.servers[1].destroy();
        sh("mv aside server1");
        cluster.servers[1].start();
        wait_until("it knows the disk", || {
            mount
                .admin("status")
                .text()
                .contains("to use that disk again, run: raid5-admin repair 1")
        });
        assert!(mount.admin("repair 1").text().contains("Server 1 is rebuilt"));
        mount.await_state("healthy");
        Pattern(1).check("raid/file", 4 * MIB);
    });
}

#[test]
fn servers_with_disks_that_are_read_only_are_named_and_not_called_healthy() {
    isolated(|| {
        let mut cluster = Cluster::start();
        cluster.mount.unmount();
        for id in [1, 2] {
            cluster.servers[id].kill();
            sh(&format!("mount --bind -o ro server{id} server{id}"));
            cluster.servers[id].start();
        }
        let report = run(&format!(
            "raid5-admin status {}",
            keyed(&format!("--servers {}", cluster.addresses()))
        ))
        .exited(1);
        assert_eq!(report.matches("full or read-only").count(), 2, "{report}");
    });
}

#[test]
fn lost_space_map_holds_up_no_commit_and_no_repair() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", 4 * MIB);
        let (block, _) = cluster.mount.locate("raid/file", 0);
        let slab = cluster.mount.json(&format!("verify {block}"))["members"][0]["slab"].clone();
        cluster.mount.unmount();
        // A slab ends with its space map, whose one block and parity are on two of these servers.
        for id in 0..3 {
            let path = format!("server{id}/raid5.slab.{slab}.v2");
            let (_, last) = place_of_row(written_rows(&fs::read(&path).unwrap()).pop().unwrap());
            File::options().write(true).open(path).unwrap().write_all_at(b"rot", last).unwrap();
        }
        cluster.servers[3].destroy();
        cluster.mount.start();
        let file = File::options().write(true).open("raid/file").unwrap();
        file.write_all_at(&Pattern(1).bytes(0, BLOCK), 0).and_then(|()| file.sync_all()).unwrap();
        cluster.servers[3].start();
        cluster.mount.admin("repair 3").succeeded();
        cluster.mount.assert_clean();
        assert!(cluster.mount.log().contains("will be rebuilt from the tree"));
        Pattern(1).check("raid/file", 4 * MIB);
    });
}

#[test]
fn lost_file_holds_up_no_removal_or_replacement_and_its_neighbours_get_their_parity_back() {
    isolated(|| {
        let mut cluster = Cluster::with(5, "");
        let mount = cluster.mount.clone();
        mount.admin("set trash 1d").succeeded();
        sh(
            "mkdir raid/d; for n in 0 1 2 3; do head -c 4096 /dev/urandom > $n; done; cp 0 1 2 3 raid/d",
        );
        let places = ["0", "1", "2", "3"].map(|name| mount.locate(&format!("raid/d/{name}"), 0));
        mount.destroy_block(places[0].0, 1);
        let address = cluster.start_blank(8192);
        // Parity cannot give the neighbour's block, so it has to be copied.
        mount.admin(&format!("replace {} --to {address}", places[1].1)).succeeded();
        cluster.servers[places[1].1].destroy();
        mount.admin(&format!("remove {}", places[2].1)).succeeded();
        mount.kill();
        mount.start();
        assert_eq!(mount.status()["state"], "damaged");
        assert_eq!(mount.admin("scrub --json").json()["lost_files"], json!([scratch("raid/d/0")]));
        fs::remove_file("raid/d/0").unwrap();
        mount.await_state("healthy");
        assert!(mount.admin("scrub").exited(1).contains("raid/d/0 (in the trash)"));
        mount.admin("undelete --empty").succeeded();
        wait_until("nothing is lost any more", || mount.admin("scrub").code == Some(0));
        mount.remount();
        cluster.lose(places[3].1);
        sh("for n in 1 2 3; do cmp $n raid/d/$n; done");
    });
}

#[test]
fn lost_leaf_stops_only_its_own_files_on_every_mount_until_it_is_dropped() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        write_tiny_files("raid/tiny");
        mount.admin("snapshot create kept").succeeded();
        assert!(mount.admin("drop-lost").succeeded().contains("No metadata is lost"));
        destroy_node(mount, mount.locate("raid/tiny/50", 0).0);
        mount.remount();
        let other = Mount::new("other", "");
        other.start();
        let lost = unreadable_tiny_files("other/tiny");
        assert!(lost.contains(&50) && lost.len() < 20, "{lost:?}");
        assert_eq!(errno(fs::write("other/tiny/50", "refused")), Errno::EIO);
        fs::remove_file("other/tiny/50").unwrap();
        Pattern(1).write("other/later", MIB);
        wait_until("it says what to do", || {
            other.admin("status").text().contains("raid5-admin drop-lost")
        });

        let paths = |top: &str, but: u64| {
            Vec::from_iter(
                lost.iter()
                    .filter(|it| **it != but)
                    .map(|it| scratch(&format!("other/{top}tiny/{it}"))),
            )
        };
        let dropped = json!([paths("", 50), paths(".snapshots/kept/", 100)].concat());
        assert_eq!(other.json("drop-lost --dry-run")["dropped"], dropped);
        assert!(other.admin("drop-lost").text().contains("--yes"));
        assert_eq!(other.json("drop-lost --yes")["dropped"], dropped);
        mount.assert_clean();
        mount.kill();
        for directory in ["other/tiny", "other/.snapshots/kept/tiny"] {
            assert_eq!(fs::read_dir(directory).unwrap().count(), 100 - lost.len());
        }
        Pattern(1).check("other/later", MIB);
    });
}

/// Those of the first blocks of the first zone that hold `text`.
fn blocks_holding(mount: &Mount, text: &str) -> Vec<u64> {
    let hex: String = text.bytes().map(|byte| format!("{byte:02x}")).collect();
    let holds = |block: &u64| {
        let shown = mount.admin(&format!("show block {block} --json"));
        shown.code == Some(0) && shown.json()["data"].as_str().unwrap().contains(&hex)
    };
    (0..150).filter(holds).collect()
}

#[test]
fn files_that_lose_their_names_are_found_and_a_damaged_catalog_says_so() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        sh(
            "mkdir raid/d; cd raid/d; for n in $(seq 101 400); do echo $n > $n-$(printf %0100d 0); done",
        );
        mount.admin("snapshot create the-only-snapshot").succeeded();
        // Both entries of that name, and the catalog. They are over a leaf away from those of other tables.
        let blocks =
            [blocks_holding(mount, "250-000"), blocks_holding(mount, "the-only-snapshot")].concat();
        for block in blocks {
            for which in ["--parity --force", "--parity --force", "--force"] {
                mount.admin(&format!("corrupt-block {block} {which}")).succeeded();
            }
        }
        mount.remount();
        assert!(mount.admin("snapshot list").exited(1).contains("catalog of snapshots is damaged"));
        let listing = run("ls raid/d");
        assert!(
            listing.stderr.contains("Input/output error") && listing.stdout.lines().count() > 100,
            "{listing:?}"
        );
        let report = mount.json("drop-lost --yes");
        assert!(
            report["catalog_damaged"] == true && report["found_count"].as_u64() > Some(0),
            "{report}"
        );
        assert_eq!(sh("cat raid/d/* raid/lost+found/* | sort -n"), sh("seq 101 400"));
        assert_eq!(mount.snapshots().len(), 0);
        mount.assert_clean();
    });
}
