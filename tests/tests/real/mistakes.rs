//! A mistake gets one line, with its cause and its remedy, and changes nothing.

use std::fs::{self, File};

use raid5_tests::harness::*;

#[test]
fn a_wrong_server_block_path_or_flag_leaves_the_volume_alone() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        Pattern(1).write("raid/file", MIB);
        for command in ["repair 4", "offline 4", "online 4"] {
            mount.admin(command).refused(1, &["no server 4", "0 to 3"]);
        }
        for command in ["verify", "corrupt-block", "show block"] {
            mount.admin(&format!("{command} 99999999999")).refused(1, &["99999999999", "locate"]);
            mount.admin(&format!("{command} first")).refused(2, &["first", "--help"]);
        }
        for command in ["locate", "show inode"] {
            mount.admin(&format!("{command} raid/missing")).refused(1, &["missing"]);
            mount.admin(&format!("{command} /usr/include")).refused(1, &["/usr/include"]);
        }
        mount.admin("locate raid/file --offset 9999999").refused(1, &["9999999"]);
        mount.admin("repair 1 --to 127.0.0.1:9").refused(1, &["127.0.0.1:9", "another address"]);
        mount.admin("verifyall --quick").refused(2, &["--quick", "--help"]);
        mount.admin("reapir 1").refused(2, &["reapir", "repair"]);

        assert_eq!(mount.status()["state"], "healthy");
        mount.assert_clean();
        Pattern(1).check("raid/file", MIB);
    });
}

#[test]
fn admin_commands_say_when_nothing_is_mounted() {
    isolated(|| {
        run("raid5-admin status").refused(1, &["raid5-mount"]);
        let mount = Mount::new("raid", "");
        mount.start();
        mount.kill();
        run("raid5-admin status").refused(1, &["raid5-mount"]);
        mount.admin("repair 1").refused(1, &["raid5-mount"]);
    });
}

#[test]
fn a_missing_fuse_device_is_named_before_a_volume_is_created() {
    isolated(|| {
        sh("mount -t tmpfs tmpfs /dev && mknod /dev/null c 1 3 && mknod /dev/urandom c 1 9");
        Mount::new("raid", "").try_start().refused(1, &["/dev/fuse", "modprobe"]);
        assert_eq!(sh("ls -A /var/lib/raid5"), "");
        assert!(!fs::exists("raid").unwrap());
    });
}

#[test]
fn wrong_mount_flags_create_nothing() {
    isolated(|| {
        let mount = |flags| Mount::new("raid", flags).try_start();
        mount("--colour").refused(2, &["--colour", "--help"]);
        mount("--cache lots").refused(2, &["--cache", "256M"]);
        mount("--io-timeout soon").refused(2, &["--io-timeout", "30s"]);
        mount("-o sideways").refused(2, &["sideways"]);
        mount("--servers 127.0.0.1:8000,127.0.0.1:8001").refused(2, &["--insecure"]);
        mount("--config missing.toml").refused(1, &["missing.toml", "--config"]);
        sh("raid5-admin keygen /etc/raid5/raid5.key");
        mount("").refused(2, &["names no servers", "raid5-admin init", "--local"]);
        fs::write("/etc/raid5/raid5.toml", "cahce = \"1G\"").unwrap();
        mount("").refused(1, &["raid5.toml", "line 1", "cahce"]);
        assert_eq!(sh("ls -A /var/lib/raid5"), "");
        assert!(!fs::exists("raid").unwrap());
    });
}

#[test]
fn mounting_twice_or_unmounting_a_busy_volume_is_refused() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        mount.start();
        mount.try_start().refused(1, &["already"]);
        let open = File::create("raid/open").unwrap();
        mount.admin("unmount").refused(1, &["busy", "close"]);
        drop(open);

        Pattern(1).write("raid/file", MIB);
        mount.remount();
        Pattern(1).check("raid/file", MIB);
    });
}

#[test]
fn init_refuses_what_it_cannot_use_and_leaves_the_servers_blank() {
    isolated(|| {
        let cluster = Cluster::start();
        Pattern(1).write("raid/file", MIB);
        let mut blank = [4, 5, 6].map(|number| Server::new(number, ""));
        blank.iter_mut().for_each(Server::start);
        let [a, b, c] = blank.each_ref().map(|server| &*server.address);
        let used = &cluster.servers[0].address;
        let init = |flags: String| {
            run(&format!(
                "raid5-admin init --key-file {KEY_FILE} --config new.toml --servers {flags}"
            ))
        };

        init(format!("{a},{b},{used}")).refused(1, &[used]);
        init(format!("{a},{b},127.0.0.1:9")).refused(1, &["127.0.0.1:9"]);
        init(format!("{a},{b},{a}")).refused(1, &[a]);
        init(format!("{a},{b},{c} --level 6")).refused(2, &["level 6", "--servers"]);
        init(format!("{a},{b},{c} --level 3")).refused(2, &["--level"]);
        init(format!("{a},{b},{c} --width 4")).refused(2, &["--width"]);
        assert!(!fs::exists("new.toml").unwrap());

        init(format!("{a},{b},{c}")).succeeded();
        cluster.mount.assert_clean();
        Pattern(1).check("raid/file", MIB);
    });
}

#[test]
fn a_mount_on_blank_servers_points_to_init() {
    isolated(|| {
        let mut servers = [0, 1].map(|number| Server::new(number, ""));
        servers.iter_mut().for_each(Server::start);
        let addresses = servers.each_ref().map(|server| &*server.address).join(",");
        let mount = Mount::new(
            "raid",
            &format!("--key-file {KEY_FILE} --io-timeout 1s --servers {addresses}"),
        );
        mount.try_start().refused(1, &["raid5-admin init"]);
        assert!(!mount.is_mounted());
    });
}

#[test]
fn a_misspelling_never_gets_the_suggestion_of_something_that_destroys() {
    isolated(|| {
        for (line, dangerous) in [
            ("raid5-admin corrupt", "corrupt-block"),
            ("raid5-admin scrup", "corrupt-block"),
            ("raid5-admin remova 1", "remove"),
            ("raid5-admin snapshot delte a", "delete"),
            ("raid5-admin snapshot rolback a", "rollback"),
            ("raid5-admin file slise a", "slice"),
            ("raid5-admin file revrse a", "reverse"),
            ("raid5-admin file miror a", "mirror"),
            ("raid5-admin undelete --emtpy", "--empty"),
            ("raid5-admin --emtpy undelete", "--empty"),
            ("raid5-admin corrupt-block 1 --forse", "--force"),
            ("raid5-mount raid --assume-last 1", "--assume-lost"),
        ] {
            let outcome = run(line);
            assert!(!outcome.stderr.contains(dangerous), "{line}: {}", outcome.stderr);
            outcome.refused(2, &["--help"]);
        }
        run("raid5-admin scrup").refused(2, &["'scrub'"]);
        run("raid5-admin scrub --depp").refused(2, &["'--deep'"]);
    });
}

#[test]
fn a_failure_has_the_same_code_on_the_leader_and_on_a_follower() {
    isolated(|| {
        let code = |outcome: Outcome| {
            let report = outcome.json();
            let code = report["code"].as_str().unwrap().to_owned();
            assert!(!report["error"].as_str().unwrap().contains(&format!("[{code}]")), "{report}");
            code
        };
        assert_eq!(code(run("raid5-admin --json status")), "not_mounted");
        assert_eq!(code(run("raid5-admin --json stauts")), "usage");
        let team = Team::start(2);
        team.mounts[0].admin("snapshot create taken").succeeded();
        for mount in &team.mounts {
            for (command, expected) in [
                ("online 99", "not_found"),
                ("snapshot delete missing", "not_found"),
                ("snapshot create taken", "exists"),
                ("snapshot create a/b", "invalid"),
                ("file reverse missing", "not_found"),
                ("add 127.0.0.1:9", "server_unavailable"),
                ("reshape --level 6 --width 3", "refused"),
            ] {
                assert_eq!(code(mount.admin(&format!("--json {command}"))), expected, "{command}");
            }
        }
    });
}
