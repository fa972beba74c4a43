//! The trash, and `undelete`.

use std::fs;

use raid5_tests::harness::*;

fn cluster_with_trash(time: &str) -> Cluster {
    let mut cluster = Cluster::small();
    cluster.mount.flags = format!("--trash {time}");
    cluster.mount.remount();
    cluster
}

#[test]
fn a_deleted_file_is_listed_and_restored_after_a_crash() {
    isolated(|| {
        let Cluster { mount, .. } = &cluster_with_trash("24h");
        Pattern(1).write("raid/file", MIB);
        let attributes = "stat -c '%a %U %h %s %y' raid/file && getfattr -d raid/file";
        sh("chown daemon raid/file && chmod 640 raid/file && setfattr -n user.a -v b raid/file");
        let before = sh(attributes);
        sh("rm raid/file && sync raid");
        mount.kill();
        mount.start();
        assert_eq!(mount.trash(), ["file"]);
        assert!(mount.admin("undelete").succeeded().contains(&scratch("raid/file")));

        assert!(!fs::exists("raid/file").unwrap());
        mount.admin("undelete raid/file").succeeded();
        mount.kill();
        mount.start();
        assert_eq!(sh(attributes), before);
        Pattern(1).check("raid/file", MIB);
        mount.admin("undelete raid/file").refused(1, &["not in the trash"]);
    });
}

#[test]
fn a_removed_directory_comes_back_whole_or_in_part() {
    isolated(|| {
        let Cluster { mount, .. } = &cluster_with_trash("24h");
        let empty = free_space("raid");
        sh("mkdir -p raid/d/{a,b/c,empty}; cd raid/d; for n in {1..300}; do echo $n > a/$n; done
            echo deep > b/c/f; ln b/c/f hard; ln -s a/1 soft; chmod 700 b");
        let before = fingerprint("raid");
        sh("rm -r raid/d && ! test -e raid/d && raid5-admin undelete raid/d");
        assert_eq!(fingerprint("raid"), before);
        assert_eq!(sh("touch raid/d/b/new && stat -c %h raid/d/hard raid/d"), "2\n5");

        sh("rm -r raid/d && cd raid && raid5-admin undelete d/b/c/f");
        assert_eq!(sh("find raid/d"), "raid/d\nraid/d/b\nraid/d/b/c\nraid/d/b/c/f");
        sh("raid5-admin undelete raid/d && rm raid/d/b/new");
        assert_eq!(fingerprint("raid"), before);
        mount.assert_clean();
        sh("rm -r raid/d && raid5-admin undelete --empty");
        mount.await_free_space(empty);
    });
}

#[test]
fn nothing_is_restored_over_a_file() {
    isolated(|| {
        let Cluster { mount, .. } = &cluster_with_trash("24h");
        sh("cd raid; mkdir d; echo old | tee f d/f d/g; rm -r d
            mkdir d; echo new | tee g d/f; mv g f");
        mount.admin("undelete raid/f").refused(1, &["exists", "--to"]);
        mount.admin("undelete raid/f --to raid/d/f").refused(1, &["exists"]);
        mount.admin("undelete raid/f --to raid/missing/f").refused(1, &["missing"]);
        mount.admin("undelete raid/f --to raid/earlier").succeeded();
        let outcome = mount.json("undelete raid/d");
        assert!(outcome["restored"] == 1 && outcome["taken"] == 1, "{outcome}");
        assert_eq!(sh("cd raid && cat f d/f earlier d/g"), "new\nnew\nold\nold");
    });
}

#[test]
fn a_directory_that_was_made_again_is_said_to_exist() {
    isolated(|| {
        let Cluster { mount, .. } = &cluster_with_trash("24h");
        sh("mkdir -p raid/d/again && rmdir raid/d/again && mkdir raid/d/again");
        assert_eq!(mount.trash(), ["d/again"]);
        mount.admin("undelete raid/d/again").refused(1, &["exists"]);
        mount.admin("undelete raid/d").refused(1, &["exists"]);
    });
}

#[test]
fn the_trash_empties_by_age() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let empty = free_space("raid");
        sh("echo a > raid/f && rm raid/f");
        mount.admin("undelete raid/f").refused(1, &["off", "--trash"]);
        sh("echo 'trash = \"3s\"' >> etc/raid5.toml");
        mount.remount();
        Pattern(1).write("raid/file", MIB);
        let ((), kept) = timed(|| {
            fs::remove_file("raid/file").unwrap();
            wait_until("the trash is empty", || mount.trash().is_empty());
        });
        assert!(kept.as_secs() >= 3, "{kept:?}");
        mount.await_free_space(empty);
        Mount::new("other", "--trash 24").try_start().refused(2, &["24h"]);
    });
}

#[test]
fn the_trash_gives_way_to_a_follower_of_a_read_only_leader() {
    isolated(|| {
        let mut cluster = Cluster::small();
        cluster.mount.unmount();
        cluster.mount.flags = "--trash 24h -o ro".to_owned();
        cluster.mount.start();
        let follower = Mount::new("follower", "--trash 24h");
        follower.start();
        let most = free_space("follower") / 3 * 2;
        Pattern(1).write("follower/old", most);
        sh("rm follower/old");
        assert_eq!(cluster.mount.trash(), ["old"]);
        Pattern(2).write("follower/new", most);
        Pattern(2).check("raid/new", most);
    });
}

#[test]
fn the_trash_gives_way_oldest_first_when_space_is_short() {
    isolated(|| {
        let Cluster { mount, .. } = &cluster_with_trash("24h");
        let fifth = free_space("raid") / 5;
        for number in 0..4 {
            Pattern(number).write(format!("raid/{number}"), fifth);
        }
        sh("cd raid && rm 2 && rm 0 && rm 3 && rm 1");
        Pattern(9).write("raid/new", fifth * 5 / 2);
        assert_eq!(mount.trash(), ["3", "1"]);
        mount.admin("undelete raid/3").succeeded();
        Pattern(3).check("raid/3", fifth);

        sh(&format!("! fallocate -l {} raid/reserved", 3 * fifth));
        assert_eq!(mount.trash(), ["1"]);
        sh(&format!("fallocate -l {fifth} raid/reserved"));
        assert_eq!(mount.trash(), [""; 0]);
        mount.assert_clean();
    });
}
