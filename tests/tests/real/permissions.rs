//! Who may do what, on a mount that root started.

use raid5_tests::harness::*;

#[test]
fn other_users_are_served_under_ordinary_permissions() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("cd raid && touch public private && chmod 600 private && mkdir -m 777 open");
        cluster.mount.remount();
        nobody_may("cat raid/public");
        nobody_may_not("cat raid/private", "Permission denied");
        nobody_may_not("touch raid/new", "Permission denied");
        nobody_may_not("chmod 777 raid/public", "not permitted");
        nobody_may_not("setfattr -n user.note raid/public", "Permission denied");
        nobody_may_not("setfattr -n system.posix_acl_access_x raid/public", "not supported");
        nobody_may("touch raid/open/own");
        assert_eq!(sh("stat -c %U:%G raid/open/own"), "nobody:nogroup");
    });
}

#[test]
fn setgid_sticky_and_setuid_bits_take_effect() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("cd raid; mkdir team; chgrp daemon team; chmod 3777 team; touch team/roots
            echo program > setuid; chmod 4777 setuid");
        nobody_may("mkdir raid/team/directory");
        nobody_may("touch raid/team/file");
        nobody_may_not("rm -f raid/team/roots", "not permitted");
        nobody_may("dd if=/dev/zero of=raid/setuid count=1 conv=notrunc");
        cluster.mount.remount();
        assert_eq!(
            sh("cd raid && stat -c '%G %a' team/directory team/file setuid"),
            "daemon 2755\ndaemon 644\nroot 777"
        );
        nobody_may("rm raid/team/file");
    });
}

#[test]
fn every_change_by_another_user_takes_setuid_and_setgid_away() {
    isolated(|| {
        let _cluster = Cluster::start();
        let privileged = || sh("echo a > raid/f && echo b >> raid/f && chmod 6777 raid/f");
        for change in [
            "dd if=/dev/zero of=raid/f oflag=append conv=notrunc count=1",
            "cp /dev/null raid/f",
            "truncate -s 1 raid/f",
            "fallocate -l 9999 raid/f",
            "dd if=/dev/zero of=raid/f oflag=direct conv=notrunc bs=4k count=1",
        ] {
            privileged();
            nobody_may(change);
            assert_eq!(sh("stat -c %a raid/f"), "777", "{change}");
        }
        privileged();
        assert_eq!(sh("echo x >> raid/f && stat -c %a raid/f"), "6777");
        assert_eq!(sh("chown daemon raid/f && stat -c %a raid/f"), "777");
    });
}

#[test]
fn acls_grant_access_and_follow_chmod() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("touch raid/file && chmod 600 raid/file && setfacl -m u:nobody:r raid/file");
        cluster.mount.remount();
        assert_eq!(sh("stat -c %a raid/file"), "640");
        nobody_may("cat raid/file");

        sh("chmod 600 raid/file");
        nobody_may_not("cat raid/file", "Permission denied");
        assert!(sh("getfacl raid/file").contains("mask::---"));
    });
}

#[test]
fn a_default_acl_is_inherited_and_overrides_the_umask() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("cd raid; mkdir shared; setfacl -dm u:nobody:rwx,o::- shared
            umask 077; mkdir shared/inner; touch shared/inner/file plain");
        cluster.mount.remount();
        assert_eq!(
            sh("cd raid && stat -c %a shared/inner shared/inner/file plain"),
            "770\n660\n600"
        );
        assert!(sh("getfacl raid/shared/inner").contains("default:user:nobody:rwx"));
        nobody_may("truncate -s 1 raid/shared/inner/file");
    });
}

#[test]
fn the_control_socket_refuses_other_users() {
    isolated(|| {
        let cluster = Cluster::start();
        let stranger = Mount { wrapper: AS_NOBODY.to_owned(), ..cluster.mount.clone() };
        for command in ["status", "offline 1", "unmount"] {
            stranger.admin(command).refused(1, &["root"]);
        }
        assert_eq!(cluster.mount.status()["state"], "healthy");
    });
}

#[test]
fn privileges_go_and_stay_just_as_on_the_local_filesystem() {
    isolated(|| {
        let _team = Team::start(2);
        sh("mkdir local; head -c 8K /dev/zero | tee local/source >b/source");
        for change in [
            "chown : f",
            "dd if=source of=f conv=notrunc",
            "dd if=source of=f oflag=direct bs=4k conv=notrunc",
            "dd if=source of=f oflag=append conv=notrunc",
            "truncate -s 1 f",
            "fallocate --punch-hole -l 4096 f",
            "/usr/bin/python3 -c 'import os; os.copy_file_range(os.open(\"source\", 0), os.open(\"f\", 1), 99)'",
        ] {
            let outcomes = |place: &str| {
                sh(&format!(
                    "cd {place}
                     for mode in 4755 6777 6666 2666; do for owner in root:root root:nogroup nobody:root; do
                         cp source f; chown $owner f; chmod $mode f
                         {AS_NOBODY} {change} 2>/dev/null || echo -n 'refused '
                         echo $mode $owner $(stat -c %a f); rm f
                     done; done"
                ))
            };
            assert_eq!(outcomes("b"), outcomes("local"), "{change}");
        }
    });
}
