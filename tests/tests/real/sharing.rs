//! Several mounts of one volume: one test for each thing that docs/sharing.md says they see.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use raid5_tests::harness::*;

use crate::coherence::PAIRS;

#[test]
fn an_open_sees_every_write_that_returned_elsewhere() {
    isolated(|| {
        let _team = Team::start(3);
        for (from, to) in PAIRS {
            let (here, there) = (format!("{from}/{from}{to}"), format!("{to}/{from}{to}"));
            let writer = File::create(&here).unwrap();
            let _keeps_the_cache_alive = File::open(&there).unwrap();
            for (round, size) in (0..).zip([100, 100, 5000, 5000, MIB, MIB, 3000, 0, 70_000]) {
                writer.set_len(size).unwrap();
                writer.write_all_at(&Pattern(round).bytes(0, size), 0).unwrap();
                assert_eq!(File::open(&there).unwrap().metadata().unwrap().len(), size);
                assert!(
                    fs::read(&there).unwrap() == Pattern(round).bytes(0, size),
                    "{there} {round}"
                );
            }
        }
    });
}

#[test]
fn a_new_name_is_visible_at_once() {
    isolated(|| {
        let cluster = Cluster::start();
        assert!(!fs::exists("raid/first").unwrap());
        Mount::new("second", "").start();
        fs::write("second/first", "1").unwrap();
        assert!(fs::exists("raid/first").unwrap());
        for (round, (from, to)) in
            [("raid", "second"), ("second", "raid")].repeat(10).into_iter().enumerate()
        {
            assert!(!fs::exists(format!("{to}/{round}")).unwrap());
            fs::write(format!("{from}/{round}"), "old").unwrap();
            assert_eq!(fs::read(format!("{to}/{round}")).unwrap(), b"old");
            assert_eq!(fs::read_dir(to).unwrap().count(), round + 2);

            fs::write(format!("{from}/draft{round}"), "new").unwrap();
            fs::rename(format!("{from}/draft{round}"), format!("{from}/{round}")).unwrap();
            assert_eq!(fs::read(format!("{to}/{round}")).unwrap(), b"new");
        }
        cluster.mount.assert_clean();
    });
}

#[test]
fn of_mounts_that_create_one_name_at_once_all_open_it_and_one_makes_it() {
    isolated(|| {
        let _team = Team::start(3);
        let race = |mount: &str| {
            let made = (0..100).filter(|name| {
                File::options()
                    .create(true)
                    .append(true)
                    .open(format!("{mount}/shared{name}"))
                    .unwrap();
                File::create_new(format!("{mount}/own{name}")).is_ok()
            });
            made.count()
        };
        let made = thread::scope(|scope| {
            ["a", "b", "c"]
                .map(|mount| scope.spawn(move || race(mount)))
                .map(|it| it.join().unwrap())
        });
        assert_eq!(made.iter().sum::<usize>(), 100);
    });
}

#[test]
fn an_unlinked_file_stays_readable_where_it_is_open_and_is_freed_afterwards() {
    isolated(|| {
        let team = Team::start(3);
        let used = || team.mounts[0].status()["space"]["used"].as_u64().unwrap();
        for (remover, reader) in PAIRS {
            Pattern(1).write(format!("{remover}/{remover}{reader}"), 16 * MIB);
            // Every kernel has the name in its cache.
            sh(&format!("stat ?/{remover}{reader}"));
            let mut file = File::open(format!("{reader}/{remover}{reader}")).unwrap();
            fs::remove_file(format!("{remover}/{remover}{reader}")).unwrap();
            team.mounts[0].assert_clean();
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).unwrap();
            assert!(bytes == Pattern(1).bytes(0, 16 * MIB));
            drop(file);
            wait_until("its space is free", || used() < 8 * MIB);
        }
    });
}

#[test]
fn space_of_a_file_returns_when_two_mounts_have_each_removed_one_of_its_names() {
    isolated(|| {
        let team = Team::start(2);
        Pattern(1).write("a/one", 16 * MIB);
        sh("ln a/one a/two; rm b/one a/two");
        let used = || team.mounts[0].status()["space"]["used"].as_u64().unwrap();
        wait_until("its space is free", || used() < 8 * MIB);
    });
}

#[test]
fn appends_from_all_mounts_land_whole_once_and_in_order() {
    isolated(|| {
        let _team = Team::start(3);
        const LENGTHS: &[u32] = &[679, 12, 4096, 5000, 128 << 10, 679, 512 << 10, 33];
        let paths = ["a/log", "b/log", "c/log"];
        let writers: Vec<_> = (0..6)
            .map(|id| Appender::start(paths[id as usize % 3], id, LENGTHS, Duration::ZERO))
            .collect();
        // A reader that follows the end of the file gets no byte that was not written there.
        let (mut tail, mut seen) = (File::open("b/log").unwrap(), Vec::new());
        while seen.len() < 8 << 20 {
            (&mut tail).take(MIB).read_to_end(&mut seen).unwrap();
        }
        writers.iter().for_each(|writer| writer.await_more(8));
        let writers: Vec<_> = writers.into_iter().map(Appender::stop).collect();
        assert!(writers.iter().all(|writer| writer.result.is_ok()), "{writers:?}");
        paths.iter().for_each(|path| Appended::check(path, &writers));
        let log = fs::read("a/log").unwrap();
        assert!(
            log.starts_with(&seen)
                && log == fs::read("b/log").unwrap()
                && log == fs::read("c/log").unwrap()
        );
    });
}

#[test]
fn mapped_pages_reach_other_mounts_also_through_a_descriptor_that_appends() {
    isolated(|| {
        let _team = Team::start(2);
        fs::write("a/file", "old").unwrap();
        let script = "import mmap; reader = open('b/file'); file = open('b/file', 'a+b'); \
                      pages = mmap.mmap(file.fileno(), 3); pages[:] = b'new'; pages.flush(); \
                      print(open('a/file').read())";
        assert_eq!(sh(&format!("python3 -c \"{script}\"")), "new");
    });
}

#[test]
fn a_follower_reads_from_the_servers_and_asks_the_leader_when_that_fails() {
    isolated_alone(|| {
        let mut team = Team::start(2);
        Pattern(1).write("a/file", 32 * MIB);
        team.mounts[0].assert_clean();
        team.mounts[1].json("stats --reset");
        Pattern(1).check("b/file", 32 * MIB);
        let by_the_leader: u64 = team.mounts[1].counter("blocks_read").iter().sum();
        assert!(by_the_leader < MIB / BLOCK, "the leader read {by_the_leader} blocks");

        let (block, server) = team.mounts[1].locate("b/file", 9 * MIB);
        team.mounts[1].admin(&format!("corrupt-block {block}")).succeeded();
        Pattern(1).check("b/file", 32 * MIB);
        assert_eq!(team.mounts[1].counter("checksum_errors")[server], 1);
        team.cluster.servers[0].signal(nix::sys::signal::Signal::SIGSTOP);
        Pattern(1).check("b/file", 32 * MIB);
        team.cluster.servers[0].kill();
        Pattern(1).check("b/file", 32 * MIB);
    });
}

#[test]
fn every_command_works_from_a_follower() {
    isolated(|| {
        let mut cluster = Cluster::unmounted(Server::several(4, ""), "");
        let leader = Mount::new("leader", "--trash 1h --listen 127.0.0.1:8100");
        leader.start();
        Mount::new("third", "--listen 127.0.0.1:8100")
            .try_start()
            .refused(1, &["cannot listen", "--listen"]);
        cluster.mount.start();
        let follower = cluster.mount.clone();
        let status = follower.status();
        assert_eq!(
            (&status["role"], &leader.status()["role"]),
            (&"follower".into(), &"leader".into())
        );
        for (listed, (mount, role)) in (0..).zip([(&leader, "leader"), (&follower, "follower")]) {
            assert!(status["mounts"][listed]["name"].as_str().unwrap().ends_with(&mount.point));
            assert_eq!(status["mounts"][listed]["role"], role);
        }
        assert!(follower.admin("status").succeeded().contains("/raid follows."));
        assert_eq!(follower.json("show config")["pid"], follower.daemon().unwrap().as_raw());

        Pattern(1).write("raid/file", MIB);
        follower.admin("snapshot create old").succeeded();
        assert!(follower.admin("snapshot list").succeeded().contains("old"));
        fs::remove_file("raid/file").unwrap();
        follower.admin("undelete raid/file").succeeded();
        Pattern(1).check("raid/file", MIB);
        Pattern(2).write("raid/file", MIB);
        let mut open = File::options().read(true).write(true).open("raid/file").unwrap();
        open.read_exact(&mut [0; 100]).unwrap();
        follower.admin("snapshot rollback old").succeeded();
        assert_eq!(errno(open.read_at(&mut [0; 100], 0)), Errno::ESTALE);
        assert_eq!(errno(open.write(b"late")), Errno::ESTALE);
        drop(open);
        follower.admin("snapshot delete old").succeeded();

        let (block, _) = follower.locate("raid/file", 0);
        let added = cluster.start_blank(1024);
        for command in ["show inode raid/file", &format!("verify {block}"), "offline 1", "online 1"]
        {
            follower.admin(command).succeeded();
        }
        follower.await_state("healthy");
        cluster.replace(2);
        for command in [&format!("add {added}"), "reshape --level 6", "remove 0"] {
            follower.admin(command).succeeded();
        }
        follower.assert_clean();
        Pattern(1).check("raid/file", MIB);
        follower.unmount();
        assert_eq!(leader.status()["mounts"].as_array().unwrap().len(), 1);
    });
}

#[test]
fn a_read_only_mount_leads_one_that_writes() {
    isolated(|| {
        let cluster = Cluster::unmounted(Server::several(4, ""), "");
        Mount::new("leader", "-o ro").start();
        cluster.mount.start();
        Pattern(1).write("raid/file", MIB);
        Pattern(1).check("leader/file", MIB);
        assert_eq!(errno(fs::remove_file("leader/file")), Errno::EROFS);
    });
}

#[test]
fn a_mount_that_cannot_reach_the_leader_says_where_it_tried() {
    isolated(|| {
        let mut team = Team::start(2);
        team.mounts.iter().for_each(Mount::unmount);
        team.mounts[0].flags = "--listen 127.0.0.1:8100".to_owned();
        team.mounts[0].start();
        team.mounts[1].try_start().refused(1, &["127.0.0.1:8100", "--listen"]);
    });
}
