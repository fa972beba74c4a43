//! Bad blocks: a read gives the right bytes or `EIO`, and the operator learns where the fault is.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use raid5_tests::harness::*;

const SIZE: u64 = 4 * MIB;
/// The byte of `raid/file` whose block the tests damage.
const STRUCK: u64 = 2 * MIB;

fn cluster_with_a_file(servers: usize, init_flags: &str) -> (Cluster, u64, usize) {
    let cluster = Cluster::with(servers, init_flags);
    Pattern(1).write("raid/file", SIZE);
    let (block, server) = cluster.mount.locate("raid/file", STRUCK);
    (cluster, block, server)
}

/// A read goes around a server that has stalled, and then does not see its blocks.
fn read_until_damage_is_met(mount: &Mount, server: usize) {
    wait_until("a read meets the damage", || {
        Pattern(1).check("raid/file", SIZE);
        mount.counter("checksum_errors")[server] > 0
    });
}

fn a_read_repairs(init_flags: &str, corruption: &str) {
    let (mut cluster, block, server) = cluster_with_a_file(4, init_flags);
    let mount = cluster.mount.clone();
    mount.admin(&format!("corrupt-block {block} {corruption}")).succeeded();
    for _unchanged in 0..2 {
        assert!(mount.admin(&format!("verify {block}")).exited(1).contains("damaged"));
    }

    read_until_damage_is_met(&mount, server);
    let errors = mount.counter("checksum_errors");
    assert!(errors.iter().enumerate().all(|(id, count)| (*count > 0) == (id == server)));
    assert!(mount.log().contains(&format!("block {block} on server {server} ")));
    wait_until("it is written back", || mount.admin(&format!("verify {block}")).code == Some(0));

    cluster.lose((server + 1) % 4);
    Pattern(1).check("raid/file", SIZE);
}

#[test]
fn a_read_repairs_counts_and_logs_a_damaged_block() {
    isolated(|| a_read_repairs("", ""));
}

#[test]
fn a_read_repairs_a_damaged_md5_checksum() {
    isolated(|| a_read_repairs("--checksum md5", "--checksum"));
}

#[test]
fn scrub_repairs_damaged_parity_and_names_its_server() {
    isolated(|| {
        let (mut cluster, block, server) = cluster_with_a_file(4, "");
        let mount = cluster.mount.clone();
        let place = mount.json(&format!("locate raid/file --offset {STRUCK}"));
        mount.admin(&format!("corrupt-block {block} --parity")).succeeded();

        let text = mount.admin("scrub --dry-run").exited(1);
        assert!(text.contains(&format!("server {}", place["parity_servers"][0])), "{text}");
        let report = mount.json("scrub");
        assert!(report["damaged"] == 1 && report["repaired"] == 1, "{report}");
        mount.assert_clean();
        cluster.lose(server);
        Pattern(1).check("raid/file", SIZE);
    });
}

#[test]
fn rot_in_the_files_of_a_server_never_reaches_a_reader() {
    isolated(|| {
        let (mut cluster, ..) = cluster_with_a_file(4, "");
        cluster.mount.unmount();
        cluster.servers[2].stop();
        for slab in sh("find server2 -name '*slab*'").lines() {
            let file = File::options().write(true).open(slab).unwrap();
            for offset in (0..fs::metadata(slab).unwrap().len().min(8 * MIB)).step_by(10_007) {
                file.write_all_at(b"rot!", offset).unwrap();
            }
        }
        cluster.servers[2].start();
        cluster.mount.start();
        cluster.mount.await_state("healthy");

        Pattern(1).check("raid/file", SIZE);
        assert!(cluster.mount.counter("checksum_errors")[2] > 0);
        cluster.mount.admin("scrub").succeeded();
        cluster.mount.assert_clean();
    });
}

#[track_caller]
fn assert_only_the_struck_block_is_lost() {
    assert_eq!(errno(read_uncached("raid/file", STRUCK, BLOCK).map(drop)), Errno::EIO);
    for (offset, length) in [(0, STRUCK), (STRUCK + BLOCK, SIZE - STRUCK - BLOCK)] {
        assert!(
            read_uncached("raid/file", offset, length).unwrap() == Pattern(1).bytes(offset, length)
        );
    }
}

fn damage_past_parity_costs_one_block(init_flags: &str, parity: usize) {
    let (Cluster { mount, .. }, block, server) = &cluster_with_a_file(5, init_flags);
    Pattern(2).write("raid/repairable", SIZE);
    mount.destroy_block(*block, parity);
    mount.remount();
    assert_only_the_struck_block_is_lost();
    let log = mount.log();
    let cause = log.lines().find(|line| line.contains(&format!("block {block} is lost")));
    assert!(cause.is_some_and(|line| line.contains(&format!("server {server} "))), "{log}");

    let (repairable, _) = mount.locate("raid/repairable", STRUCK);
    mount.admin(&format!("corrupt-block {repairable}")).succeeded();
    let report = mount.admin("scrub").exited(1);
    assert!(report.contains("/file") && !report.contains("repairable"), "{report}");
    mount.admin(&format!("verify {repairable}")).succeeded();

    Pattern(1).write("raid/file", SIZE);
    wait_until("the lost stripe is free", || mount.admin("scrub").code == Some(0));
    mount.assert_clean();
}

#[test]
fn two_bad_blocks_at_level_5_give_eio_for_that_range_only() {
    isolated(|| damage_past_parity_costs_one_block("--level 5", 1));
}

#[test]
fn three_bad_blocks_at_level_6_give_eio_for_that_range_only() {
    isolated(|| damage_past_parity_costs_one_block("--level 6", 2));
}

#[test]
fn level_6_repairs_a_bad_block_while_a_server_is_down() {
    isolated(|| {
        let (mut cluster, block, server) = cluster_with_a_file(5, "--level 6");
        cluster.mount.admin(&format!("corrupt-block {block}")).succeeded();
        cluster.lose((server + 1) % 5);
        read_until_damage_is_met(&cluster.mount, server);
    });
}

#[test]
fn repair_goes_past_a_lost_stripe_and_names_its_file() {
    isolated(|| {
        let (mut cluster, block, server) = cluster_with_a_file(4, "");
        Pattern(2).write("raid/intact", SIZE);
        cluster.mount.admin(&format!("corrupt-block {block} --parity")).succeeded();
        cluster.servers[server].restart_blank();
        cluster.mount.await_server(server, "blank");

        let report = cluster.mount.admin(&format!("repair {server}")).exited(1);
        assert!(report.contains("/file") && !report.contains("intact"), "{report}");
        cluster.mount.remount();
        assert_only_the_struck_block_is_lost();
        cluster.lose((server + 1) % 4);
        Pattern(2).check("raid/intact", SIZE);
    });
}
