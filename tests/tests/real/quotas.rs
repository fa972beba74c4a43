//! Limits on a directory, a user and a group, on two mounts.

use std::fs::{self, File};
use std::io::Write;

use nix::errno::Errno;
use raid5_tests::harness::*;
use serde_json::{Value, json};

/// Appends until the quota is met, which `fsync` must not be the first to say. Returns the size reached.
fn fill(path: &str, piece: u64) -> u64 {
    let mut file = File::create(path).unwrap();
    let refusal =
        std::iter::repeat_with(|| file.write_all(&vec![1; piece as usize])).find(Result::is_err);
    assert_eq!(errno(refusal.unwrap()), Errno::EDQUOT);
    file.sync_all().unwrap();
    file.metadata().unwrap().len()
}

fn used(mount: &Mount) -> Value {
    let quotas = mount.json("quota list")["quotas"].as_array().unwrap().clone();
    quotas.iter().map(|it| json!([it["bytes"], it["files"]])).collect()
}

fn two_mounts() -> (Cluster, Mount) {
    let (cluster, follower) = (Cluster::start(), Mount::new("b", ""));
    follower.start();
    (cluster, follower)
}

#[test]
fn directory_with_data_is_limited_on_every_mount_and_through_a_crash() {
    isolated(|| {
        let (cluster, follower) = two_mounts();
        sh("mkdir -p raid/homes/ann/deep raid/homes/bob");
        Pattern(1).write("raid/homes/ann/deep/old", 4 * MIB);
        follower.admin("quota set b/homes/ann 20M").succeeded();
        follower.admin("quota set b/homes 30M").succeeded();
        assert_eq!(sh("df --output=size,used -m b/homes/ann/deep | tail -1 | xargs"), "20 4");
        assert!(free_space("b") > 100 * MIB);
        assert_eq!(fill("b/homes/ann/new", 64 * KIB), 16 * MIB);
        assert_eq!(fill("raid/homes/bob/new", MIB), 10 * MIB);
        assert!(run("fallocate -l 1M b/homes/bob/reserved").text().contains("quota"));
        assert!(run("cp b/homes/ann/new b/homes/bob/copy").text().contains("quota"));
        sh("dd if=/dev/zero of=b/homes/ann/new bs=1M count=1 conv=notrunc,fsync status=none");
        Pattern(2).write("b/outside", MIB);

        assert_eq!(errno(fs::rename("b/outside", "b/homes/ann/inside")), Errno::EDQUOT);
        assert_eq!(errno(fs::hard_link("b/outside", "b/homes/ann/inside")), Errno::EXDEV);
        assert_eq!(errno(fs::rename("b/homes/ann/deep", "b/deep")), Errno::EXDEV);
        sh(
            "rm b/homes/bob/*; mv b/homes/ann/new b/; mv b/homes/ann b/homes/anna; mv b/outside b/homes/anna/; sync b/homes/anna",
        );
        let expected = json!([[5 * MIB, 6], [5 * MIB, 4]]);
        wait_until("the deleted files are free", || used(&follower) == expected);
        cluster.mount.kill();
        wait_until("the follower leads", || follower.status()["role"] == "leader");
        assert_eq!(used(&follower), expected);

        sh("mkdir -p b/homes/eve/deep; echo text >b/homes/eve/deep/file");
        follower.admin("quota set b/homes/eve 1M").succeeded();
        assert!(run("fallocate -l 2M b/homes/eve/reserved").text().contains("quota"));
        assert_eq!(sh("stat -c %b b/homes/eve/reserved; rm -r b/homes/eve"), "0");
        wait_until("its quota has gone", || used(&follower) == expected);

        follower.admin("quota remove b/homes/anna").succeeded();
        assert_eq!(fill("b/homes/anna/more", MIB), 25 * MIB);
        follower.admin("quota remove b/homes/anna").refused(1, &["has no quota"]);
        follower.admin("quota set b/new 1G").refused(1, &["not a directory"]);
        follower.admin("quota set b/homes 500").refused(2, &["its unit"]);
        follower.assert_clean();
    });
}

#[test]
fn user_and_group_are_limited_and_the_trash_does_not_count() {
    isolated(|| {
        let (_cluster, follower) = two_mounts();
        follower.admin("set trash 1h").succeeded();
        sh("mkdir -m 777 b/all; mkdir b/team; chgrp daemon b/team; chmod g+s b/team");
        follower.admin("quota set --user nobody 2M --files 300").succeeded();
        follower.admin("quota set --group daemon 3M").succeeded();
        assert_eq!(fill("b/team/file", 64 * KIB), 3 * MIB);
        nobody_may("dd if=/dev/zero of=b/all/first bs=1M count=2 status=none");
        nobody_may_not("dd if=/dev/zero of=b/all/second bs=1 count=1 status=none", "quota");
        nobody_may("rm b/all/first b/all/second");
        let unnamed = "exec >b/all/log; rm b/all/log; head -c 3M /dev/zero";
        assert!(sh(&format!("{AS_NOBODY} bash -c '{unnamed}' 2>&1 || true")).contains("quota"));
        let made = sh(&format!(
            "{AS_NOBODY} bash -c 'for n in {{1..400}}; do : >b/all/$n || break; done 2>/dev/null; ls b/all | wc -l'"
        ));
        assert_eq!(made, "300");
        follower.admin("undelete b/all/first").refused(1, &["quota"]);
        sh("chown nobody b/team/file");
        assert_eq!(used(&follower), json!([[3 * MIB, 301], [3 * MIB, 2]]));
        follower.admin("quota set --user no-such-one 1G").refused(1, &["no user"]);
    });
}

#[test]
fn quota_outlasts_a_rollback_of_the_volume_and_of_its_folder() {
    isolated(|| {
        let cluster = Cluster::start();
        let mount = &cluster.mount;
        sh("mkdir raid/ann");
        Pattern(1).write("raid/ann/old", MIB);
        mount.admin("snapshot create before").succeeded();
        mount.admin("quota set raid/ann 3M").succeeded();
        for rollback in ["snapshot rollback before", "snapshot rollback before --path raid/ann"] {
            assert_eq!(fill("raid/ann/new", MIB), 2 * MIB);
            mount.admin(rollback).succeeded();
            wait_until("it is counted again", || used(mount) == json!([[MIB, 2]]));
        }
        mount.admin("set trash 1h").succeeded();
        sh("rm -r raid/ann");
        mount.admin("quota set raid 1G").succeeded();
        mount.admin("undelete raid/ann").succeeded();
        assert_eq!(used(mount), json!([[MIB, 3], [MIB, 2]]));
        mount.admin("quota remove raid").succeeded();
        mount.admin("set trash off").succeeded();
        sh("rm -r raid/ann");
        wait_until("it goes with its directory", || used(mount) == json!([]));
    });
}
