//! What each `raid5-admin` command shows, to people and to scripts.

use std::fs;

use raid5_tests::harness::*;

#[test]
fn init_writes_the_configuration_that_a_mount_reads() {
    isolated(|| {
        let mut servers = [0, 1, 2].map(|number| Server::new(number, ""));
        servers.iter_mut().for_each(Server::start);
        let addresses = servers.each_ref().map(|server| &*server.address).join(",");
        let init = format!(
            "raid5-admin init --json --key-file {KEY_FILE} --config my.toml --servers {addresses}"
        );
        assert!(run(&init).json().is_object());
        assert!(!fs::exists("/etc/raid5/raid5.toml").unwrap());

        let mount = Mount::new("raid", "--config my.toml");
        mount.start();
        assert_eq!(mount.status()["servers"][2]["address"], *servers[2].address);
    });
}

#[test]
fn status_shows_each_server_and_what_to_do_next() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let status = run("raid5-admin --json status").json();
        assert!(status["state"] == "healthy" && status["role"] == "leader", "{status}");
        for (id, server) in cluster.servers.iter().enumerate() {
            let shown = &status["servers"][id];
            assert!(shown["id"] == id && shown["state"] == "online", "{shown}");
            assert_eq!(shown["address"], *server.address);
        }
        assert!(run("raid5-admin status").succeeded().contains("healthy"));

        cluster.lose(2);
        let text = run("raid5-admin status").exited(1);
        for word in ["degraded", "unreachable", &cluster.servers[2].address, "repair 2"] {
            assert!(text.contains(word), "{word:?} is not in:\n{text}");
        }
    });
}

#[test]
fn stats_show_an_even_load_and_can_be_reset() {
    isolated_alone(|| {
        let Cluster { mount, .. } = &Cluster::start();
        Pattern(1).write("raid/file", 24 * MIB);
        let about = |counts: Vec<u64>, bytes: u64| {
            assert!(counts.iter().all(|count| (count * BLOCK).abs_diff(bytes) < MIB), "{counts:?}");
        };
        about(mount.counter("blocks_written"), 8 * MIB);
        assert!(mount.counter("requests").iter().all(|requests| *requests > 0));

        mount.admin("stats --reset").succeeded();
        about(mount.counter("blocks_written"), 0);
        mount.remount();
        Pattern(1).check("raid/file", 24 * MIB);
        about(mount.counter("blocks_read"), 6 * MIB);
        assert_eq!(mount.counter("checksum_errors"), [0; 4]);
    });
}

#[test]
fn locate_and_show_lead_from_a_path_to_the_stored_bytes() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        sh("(head -c 8192 /dev/zero | tr '\\0' . && echo needle) > raid/file && sync raid/file");
        let place = mount.json("locate raid/file --offset 8195");
        assert_eq!(place["parity_servers"].as_array().unwrap().len(), 1);
        assert_ne!(place["parity_servers"][0], place["server"]);

        let block = place["block"].to_string();
        assert!(mount.admin("locate raid/file --offset 8195").succeeded().contains(&block));
        let dump = mount.admin(&format!("show block {block}")).succeeded();
        assert!(dump.contains("needle") && dump.contains("birth"), "{dump}");
        assert!(mount.admin("show inode raid/file").succeeded().contains("8199"));
        assert!(mount.admin("show config").succeeded().contains("xxh3"));
    });
}

#[test]
fn every_command_answers_in_json() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        Pattern(1).write("raid/file", MIB);
        let (block, _) = mount.locate("raid/file", 0);
        let commands = format!(
            "status,stats,show config,show inode raid/file,show block {block},verify {block},\
             corrupt-block {block},scrub,repair 1,offline 1,online 1,unmount"
        );
        for command in commands.split(',') {
            assert!(mount.json(command).is_object(), "{command}");
        }
    });
}

#[test]
fn long_work_draws_a_progress_bar_on_a_terminal_only() {
    isolated(|| {
        let mut cluster = Cluster::start();
        Pattern(1).write("raid/file", 128 * MIB);
        cluster.servers[1].restart_blank();
        cluster.mount.await_server(1, "blank");
        for command in ["repair 1", "scrub --deep"] {
            let screen = sh(&format!(
                "TERM=xterm script -qec 'stty cols 100 rows 24; raid5-admin {command}' /dev/null"
            ));
            assert!(screen.contains("\x1b[2K") && screen.contains('%'), "{screen:?}");
            let piped = cluster.mount.admin(command);
            assert!(!piped.text().contains(['\x1b', '\r']), "{piped:?}");
            piped.succeeded();
        }
    });
}

#[test]
fn with_two_volumes_mounted_one_must_be_named() {
    isolated(|| {
        let (first, second) = (Mount::new("a", "--local a0,a1"), Mount::new("b", "--local b0,b1"));
        first.start();
        second.start();
        run("raid5-admin unmount").refused(2, &["--mount"]);
        run("raid5-admin --mount b unmount").succeeded();
        assert!(first.is_mounted() && !second.is_mounted());
    });
}

#[test]
fn unmount_commits_what_was_never_synced() {
    isolated(|| {
        let mut cluster = Cluster::start();
        fs::write("raid/file", Pattern(1).bytes(0, 8 * MIB)).unwrap();
        run("raid5-admin unmount").succeeded();
        cluster.servers.iter_mut().for_each(Server::kill);
        cluster.servers.iter_mut().for_each(Server::start);
        cluster.mount.start();
        Pattern(1).check("raid/file", 8 * MIB);
    });
}
