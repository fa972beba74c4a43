//! A mount keeps within its budget of memory.

use std::fs;

use raid5_tests::harness::*;

fn peak(mount: &Mount) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", mount.daemon().unwrap())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() * KIB
}

#[test]
fn streams_and_a_rebuild_stay_within_the_least_budget() {
    isolated(|| {
        let mut cluster = Cluster::unmounted(Server::several(4, ""), "");
        cluster.mount.flags = "--memory 128M".to_owned();
        cluster.mount.start();
        Pattern(1).write("raid/file", 300 * MIB);
        cluster.replace(1);
        sh("dd if=raid/file iflag=nocache count=0");
        Pattern(1).check("raid/file", 300 * MIB);
        assert!(peak(&cluster.mount) < 128 * MIB, "{}", peak(&cluster.mount) / MIB);
        assert_eq!(cluster.mount.json("show config")["cache"], 128 * MIB / 5);
    });
}

#[test]
fn budget_that_cannot_be_kept_is_refused() {
    isolated(|| {
        run("raid5-mount raid --memory 100M").refused(2, &["at least 128"]);
        run("raid5-mount raid --memory 256M --cache 200M").refused(2, &["lower --cache"]);
    });
}
