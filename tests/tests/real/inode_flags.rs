//! Birth times, and the flags of `chattr`.

use raid5_tests::harness::*;

#[track_caller]
fn assert_refused(mount: &str, changes: &[&str]) {
    for change in changes {
        let said = sh(&format!("cd {mount}; if ({change}) 2>&1; then echo made; fi"));
        assert!(said.contains("not permitted") && !said.ends_with("made"), "{change}: {said}");
    }
}

#[test]
fn birth_time_is_the_same_on_every_mount_and_after_any_change() {
    isolated(|| {
        let team = Team::start(2);
        sh(
            "mkdir b/d; for name in {1..200}; do echo $name >b/d/$name; done; ln -s d b/link; touch a/f",
        );
        let births = |mount: &str| sh(&format!("cd {mount}; stat -c %.9W . f link d d/*"));
        let first = births("b");
        let now: f64 = sh("date +%s").parse().unwrap();
        assert!(
            first.lines().all(|line| (now - line.parse::<f64>().unwrap()).abs() < 900.0),
            "{first}"
        );
        sh("echo more >>b/d/200; touch -d 2001-01-01 a/d/*; chmod 700 b/d; mv a/f a/g; mv b/g b/f");
        team.mounts[0].admin("snapshot create then").succeeded();
        team.mounts.iter().for_each(Mount::remount);
        for place in ["a", "b", "a/.snapshots/then"] {
            assert_eq!(births(place), first, "{place}");
        }
    });
}

#[test]
fn immutable_and_append_only_files_resist_root_on_every_mount() {
    isolated(|| {
        let team = Team::start(2);
        sh("cd b; mkdir sealed log; for name in fixed grows other sealed/f log/f; do echo a >$name; done
            chattr +i fixed sealed; chattr +a grows log");
        team.mounts[0].remount();
        for mount in ["a", "b"] {
            for name in ["fixed", "grows"] {
                let changes = [
                    ": >F",
                    ": 3<>F",
                    "rm F",
                    "mv F new",
                    "mv other F",
                    "ln F new",
                    "chmod 600 F",
                    "chown daemon F",
                    "touch -d 2001-01-01 F",
                    "setfattr -n user.a F",
                    "setfacl -m u:daemon:r F",
                    "truncate -s 0 F",
                ];
                for change in changes {
                    assert_refused(mount, &[&change.replace('F', name)]);
                }
            }
            assert_refused(
                mount,
                &[
                    ": >>fixed",
                    "touch sealed/new",
                    "rm sealed/f",
                    "mv other sealed",
                    "mv sealed/f new",
                ],
            );
            assert_refused(mount, &["rm log/f", "mv log/f new", "mv other log/f", "mv log new"]);
            sh(&format!("cd {mount}; echo {mount} >>grows; touch log/{mount}; echo b >sealed/f"));
        }
        assert_eq!(sh("cat a/fixed b/grows"), "a\na\na\nb");
        assert_eq!(sh("cd a; lsattr -d fixed grows other | tr -d -"), "i fixed\na grows\n other");
        assert_eq!(sh("stat -c %a b/fixed"), "644");

        // A descriptor from before is no way round.
        python(
            "file = os.open('b/other', os.O_RDWR)
             assert os.system('chattr +a a/other 2>&1 | grep -q busy') == 0
             assert os.system('chattr +a b/other') == 0
             assert refusal(os.pwrite, file, b'x', 0) == 'EPERM'
             assert refusal(os.copy_file_range, os.open('b/grows', os.O_RDONLY), file, 1, 0, 0) == 'EPERM'
             assert os.system('chattr =i b/other') == 0
             assert refusal(os.pwrite, file, b'x', 2) == refusal(os.posix_fallocate, file, 0, 9) == 'EPERM'",
        );
        python(
            "import mmap
             assert refusal(os.open, 'b/grows', os.O_RDWR | os.O_APPEND) == 'EPERM'
             with open('b/mapped', 'w+') as file:
                 file.truncate(3)
                 pages = mmap.mmap(file.fileno(), 3)
                 pages[:] = b'new'
                 assert os.system('chattr +i b/mapped') == 0",
        );
        assert_eq!(sh("cat a/mapped; chattr -i a/mapped"), "new");
        team.mounts[0].admin("file reverse a/fixed").refused(1, &["immutable"]);
        sh("touch b/own; chown nobody b/own");
        nobody_may_not("chattr +i b/own", "not permitted");
        nobody_may("chattr +dA b/own");
        run("chattr +C b/own").refused(1, &["not supported"]);
        sh("cd b; chattr -ia fixed grows sealed log other; rm -r ../a/*");
        team.mounts[0].assert_clean();
    });
}

#[test]
fn released_leader_keeps_files_readable_and_is_trusted_with_no_flag() {
    isolated(|| {
        let mut servers = Server::several(3, "");
        servers.iter_mut().for_each(Server::start);
        let mut cluster = Cluster { servers, mount: Mount::new("raid", "") };
        let init = format!("raid5-admin init --servers {} {}", cluster.addresses(), keyed(""));
        run(&format!("{} {init}", as_released())).succeeded();
        cluster.mount.start();
        sh("touch raid/f");
        assert_ne!(sh("stat -c %W raid/f"), "0");
        run("chattr +i raid/f").refused(1, &["not supported"]);
        cluster.mount.unmount();

        cluster.mount.wrapper = as_released();
        cluster.mount.start();
        let follower = Mount::new("b", "");
        follower.start();
        assert_eq!(sh("echo a >>b/f; stat -c '%W %s' b/f"), "0 2");
        run("chattr +i b/f").refused(1, &["not supported"]);
        python("assert refusal(rename, 'b/f', 'b/g', RENAME_WHITEOUT) == 'ENOTSUP'");
        cluster.mount.unmount();
        follower.remount();
        wait_until("the volume is upgraded", || follower.admin("upgrade").code == Some(0));
        sh("chattr +i b/f");
    });
}
