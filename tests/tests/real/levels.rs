//! Every level and size of volume survives the losses that it promises to.

use raid5_tests::harness::*;

/// Not a whole number of blocks or stripes.
const SIZE: u64 = 5 * MIB + 123;

#[test]
fn a_source_tree_and_a_large_file_survive_the_loss_and_repair_of_each_server() {
    lose_and_repair_each_server(256 * MIB);
}

#[test]
#[ignore = "takes two minutes; run: tests/run --ignored"]
fn a_source_tree_and_a_gibibyte_survive_the_loss_and_repair_of_each_server() {
    lose_and_repair_each_server(GIB);
}

fn lose_and_repair_each_server(large: u64) {
    isolated(|| {
        let mut cluster = Cluster::start();
        sh("cp -a /usr/include raid/include");
        Pattern(9).write("raid/large", large);
        let headers = fingerprint("/usr/include");
        let check = |written_while_degraded: u64| {
            assert_eq!(fingerprint("raid/include"), headers);
            Pattern(9).check("raid/large", large);
            for id in 0..written_while_degraded {
                Pattern(id).check(format!("raid/without-{id}"), SIZE);
            }
        };
        cluster.mount.remount();
        check(0);

        for id in 0..4 {
            cluster.servers[id].destroy();
            Pattern(id as u64).write(format!("raid/without-{id}"), SIZE);
            cluster.mount.remount();
            assert_eq!(cluster.mount.status()["state"], "degraded");
            check(id as u64 + 1);

            cluster.servers[id].start();
            cluster.mount.await_server(id, "blank");
            cluster.mount.admin(&format!("repair {id}")).succeeded();
            assert_eq!(cluster.mount.status()["state"], "healthy");
        }
        cluster.mount.remount();
        check(4);
        cluster.mount.assert_clean();
    });
}

#[test]
fn level_6_reads_writes_and_mounts_with_any_two_servers_gone() {
    isolated(|| {
        let mut cluster = Cluster::with(5, "--level 6");
        sh("cp -a /usr/include/linux raid/include");
        let headers = fingerprint("/usr/include/linux");
        Pattern(0).write("raid/0", 64 * MIB);
        let pairs = (0..5).flat_map(|second| (0..second).map(move |first| [first, second]));
        for (pair, round) in pairs.zip(1..) {
            pair.iter().for_each(|id| cluster.servers[*id].destroy());
            Pattern(round).write(format!("raid/{round}"), SIZE);
            cluster.mount.remount();
            assert_eq!(fingerprint("raid/include"), headers);
            Pattern(0).check("raid/0", 64 * MIB);
            (1..=round).for_each(|round| Pattern(round).check(format!("raid/{round}"), SIZE));

            for id in pair {
                cluster.servers[id].start();
                cluster.mount.await_server(id, "blank");
                cluster.mount.admin(&format!("repair {id}")).succeeded();
            }
        }
        cluster.mount.assert_clean();
    });
}

/// Loses and repairs the first server, and then reads with `others` gone, which needs the repair.
fn survives_losses(mut cluster: Cluster, others: &[usize]) {
    Pattern(1).write("raid/before", SIZE);
    cluster.lose(0);
    Pattern(2).write("raid/during", SIZE);
    Pattern(1).check("raid/before", SIZE);
    cluster.replace(0);
    cluster.mount.remount();
    cluster.mount.assert_clean();

    others.iter().for_each(|id| cluster.lose(*id));
    Pattern(1).check("raid/before", SIZE);
    Pattern(2).check("raid/during", SIZE);
}

#[test]
fn level_1_on_two_servers_survives_the_loss_of_either() {
    isolated(|| survives_losses(Cluster::with(2, "--level 1"), &[1]));
}

#[test]
fn level_1_on_five_servers_survives_a_loss() {
    isolated(|| survives_losses(Cluster::with(5, "--level 1"), &[1]));
}

#[test]
fn level_4_survives_the_loss_of_a_data_server_or_the_parity_server() {
    isolated(|| survives_losses(Cluster::with(4, "--level 4"), &[3]));
}

#[test]
fn level_5_on_three_servers_with_md5_survives_a_loss() {
    isolated(|| {
        let cluster = Cluster::with(3, "--level 5 --checksum md5");
        assert!(cluster.mount.admin("show config").succeeded().contains("md5"));
        survives_losses(cluster, &[2]);
    });
}

#[test]
fn level_5_on_sixteen_servers_survives_a_loss() {
    isolated(|| survives_losses(Cluster::with(16, "--level 5"), &[1]));
}

#[test]
fn level_6_on_sixteen_servers_at_full_width_survives_two_losses() {
    isolated(|| survives_losses(Cluster::with(16, "--level 6 --width 16"), &[7, 15]));
}

#[test]
fn level_6_on_four_servers_survives_two_losses() {
    isolated(|| survives_losses(Cluster::with(4, "--level 6"), &[1, 2]));
}

/// How many different servers hold parity for the blocks of a file.
fn parity_holders(level: &str) -> usize {
    let cluster = Cluster::with(4, level);
    Pattern(1).write("raid/file", 2 * MIB);
    let holder = |step: u64| {
        let place = cluster.mount.json(&format!("locate raid/file --offset {}", step * 64 * KIB));
        place["parity_servers"][0].as_u64().unwrap()
    };
    (0..32).map(holder).collect::<std::collections::BTreeSet<_>>().len()
}

#[test]
fn level_4_keeps_parity_on_one_server() {
    isolated(|| assert_eq!(parity_holders("--level 4"), 1));
}

#[test]
fn level_5_spreads_parity_over_all_servers() {
    isolated(|| assert_eq!(parity_holders("--level 5"), 4));
}
