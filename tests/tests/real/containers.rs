//! Overlays, idmapped mounts and bind mounts.

use raid5_tests::harness::*;

#[test]
fn overlay_keeps_its_upper_layer_on_a_follower_through_a_failover() {
    isolated(|| {
        let team = Team::start(2);
        let mount = |on: &str| {
            sh(&format!(
                "mount -t overlay -o lowerdir={on}/lower,upperdir={on}/upper,workdir={on}/work overlay merged"
            ))
        };
        sh("mkdir -p merged b/{lower/{kept,emptied},upper,work}; cd b/lower
            for name in moved removed shared setuid emptied/old; do echo $name >$name; done
            chmod 666 shared; chmod 4777 setuid; chmod 777 kept; setfacl -m u:daemon:r moved");
        mount("b");
        sh("cd merged; mv moved kept/here; rm -r removed emptied; mkdir emptied");
        // The overlay copies root's files up for a user who could not.
        sh(&format!(
            "{AS_NOBODY} sh -ec 'cd merged; echo more | tee -a shared setuid; touch kept/own; chmod 600 kept/own'"
        ));
        team.mounts[0].kill();
        team.await_successor(0);
        let view = || {
            sh("cd merged; find . -mindepth 1 -printf '%p %u %m\\n' | sort; cat kept/here shared")
        };
        let expected = "./emptied root 755\n./kept root 777\n./kept/here root 644\n./kept/own nobody 600\n\
                        ./setuid root 777\n./shared root 666\nmoved\nshared\nmore";
        assert_eq!(view(), expected);
        assert_eq!(
            sh("umount merged; stat -c '%F %t:%T' b/upper/moved"),
            "character special file 0:0"
        );
        team.mounts[0].start();
        mount("a");
        assert_eq!(view(), expected);
        team.mounts[0].assert_clean();
    });
}

#[test]
fn whiteout_is_one_step_with_its_rename() {
    isolated(|| {
        let team = Team::start(2);
        python(
            "import stat
             for name in 'fgh': open(f'b/{name}', 'w').write(name)
             assert refusal(rename, 'b/f', 'b/g', RENAME_WHITEOUT | RENAME_NOREPLACE) == 'EEXIST'
             rename('b/f', 'b/g', RENAME_WHITEOUT)
             rename('b/h', 'b/new', RENAME_WHITEOUT | RENAME_NOREPLACE)",
        );
        let view = || sh("cd b; stat -c '%n %i %F' *; cat g new");
        let before = view();
        assert!(
            before.ends_with("fh") && before.matches("character special").count() == 2,
            "{before}"
        );
        // The follower makes again what the leader has not made durable.
        team.mounts[0].kill();
        team.await_successor(0);
        team.mounts[1].remount();
        assert_eq!(view(), before);
        team.mounts[1].assert_clean();
    });
}

#[test]
fn idmapped_mount_shifts_owners_and_lets_them_change_their_files() {
    isolated(|| {
        let _team = Team::start(2);
        sh("mkdir view; install -d -o 1000 -g 1000 b/home; touch b/home/roots");
        let refused = python("print(refusal(mount_idmapped, 'b', 'view', 100000))");
        if sh("printf '%s\\n' 6.12 $(uname -r) | sort -V | head -n 1") != "6.12" {
            return assert_eq!(refused, "EINVAL", "FUSE has them since Linux 6.12");
        }
        assert_eq!(refused, "None");
        let as_user = "setpriv --reuid=101000 --regid=101000 --clear-groups";
        sh(&format!(
            "{as_user} sh -ec 'cd view/home; echo a >f; chmod 4750 f; echo b >>f; setfacl -m u:100001:r f'"
        ));
        assert_eq!(
            sh("stat -c '%u %g %a' view/home/f a/home/f"),
            "101000 101000 750\n1000 1000 750"
        );
        assert!(sh("getfacl -n a/home/f").contains("user:1:r--"));
        run(&format!("{as_user} chmod 777 view/home/roots")).refused(1, &["not permitted"]);
    });
}

#[test]
fn unmount_refuses_while_a_bind_mount_in_any_namespace_has_a_file_open() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        mount.start();
        sh("mkdir view raid/part; echo old >raid/part/f; mount --bind raid/part view");
        run("raid5-admin --mount view status").succeeded();
        let program = Paused::start(
            "checked(libc.unshare(0x20000))
             assert os.system('mount --make-rprivate /; umount -i raid') == 0
             pages = mapped('view/f')
             pages[:3] = b'new'
             input('\\n')",
        );
        sh("umount -i view");
        mount.admin("unmount").refused(1, &["busy", "bind mount"]);
        program.finish();
        mount.remount();
        assert_eq!(sh("cat raid/part/f"), "new");
    });
}
