//! A mount that shares the volume waits for no disk, and loses nothing for as long as it lives.

use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use raid5_tests::harness::*;

const FILES: u64 = 400;

fn make_archive() {
    sh(&format!(
        "for n in $(seq {FILES}); do mkdir -p tree/$((n / 20)); echo $n > tree/$((n / 20))/$n; done
         ln -s 1 tree/0/symbolic; ln tree/0/1 tree/0/hard; tar cf tree.tar tree"
    ));
}

/// The packets with data that a host has sent to others than the servers. Each is a call or a ping.
fn calls_from(host: &Host) -> u64 {
    let sockets =
        sh(&format!("{} ss -Hnti state established not dst {}", host.wrapper(), Host::SERVERS));
    let counts = sockets.split_whitespace().filter_map(|word| word.strip_prefix("data_segs_out:"));
    counts.map(|count| count.parse::<u64>().unwrap()).sum()
}

#[test]
fn small_files_cost_no_flush_each_and_few_round_trips() {
    isolated(|| {
        let team = Team::start(2);
        make_archive();
        // Without a delegation these take 8.5, 0.2, 4.5 and 1.5 calls to the leader for each file. On a
        // busy machine, a delegation lapses now and then.
        let jobs = [
            ("tar xf ../tree.tar", 3.0),
            ("ls -lR tree", 1.0),
            ("tar cf - tree | cat", 1.5),
            ("rm -r tree", 1.0),
        ];
        for point in ["a", "b"] {
            for (job, most_calls) in jobs {
                thread::sleep(Duration::from_millis(1200));
                team.mounts[0].admin("stats --reset").succeeded();
                let before = calls_from(&team.hosts[1]);
                sh(&format!("cd {point}; {job} > /dev/null; sync ."));
                let calls = (calls_from(&team.hosts[1]) - before) as f64 / FILES as f64;
                let requests =
                    team.mounts[0].counter("requests").iter().sum::<u64>() as f64 / FILES as f64;
                measured(format!(
                    "{job} on {point}: {calls:.2} calls and {requests:.2} requests to servers a file"
                ));
                // A record of the journal takes two requests.
                assert!(requests < 0.5, "{job} on {point}");
                assert!(calls < if point == "a" { 0.5 } else { most_calls }, "{job} on {point}");
            }
        }
    });
}

#[test]
fn tree_that_the_leader_lost_is_made_again_as_it_was() {
    isolated(|| {
        let team = Team::start(3);
        make_archive();
        let listing = |point: &str| {
            sh(&format!("cd {point}; find tree -printf '%p %i %n %m %s %T@ %C@ %l\\n' | sort"))
        };
        let holds = |signal| team.cluster.servers.iter().for_each(|server| server.signal(signal));
        // While the servers are frozen, the leader can commit none of this.
        holds(Signal::SIGSTOP);
        sh("tar xf tree.tar -C b tree/0; cd b/tree/0; mv 2 moved; rm 3; echo more >> 4");
        let before = listing("b");
        team.mounts[0].kill();
        holds(Signal::SIGCONT);
        assert_eq!(listing("c"), before);
        assert_eq!(sh("cd c/tree/0; cat hard moved 4"), "1\n2\n4\nmore");
        sh("sync b");
        team.mounts[2].assert_clean();
    });
}

#[test]
fn leader_that_was_cut_off_loses_only_what_another_has_changed_since() {
    isolated(|| {
        let team = Team::start(2);
        sh("echo old > a/both; sync a");
        let mut both = File::options().write(true).open("a/both").unwrap();
        team.hosts[0].unplug();
        fs::write("a/mine", "mine").unwrap();
        both.write_all(b"aaa").unwrap();
        fs::write("b/both", "bbb").unwrap();
        fs::write("b/theirs", "theirs").unwrap();
        team.hosts[0].plug_in();
        team.await_all();

        assert_eq!(errno(both.sync_all()), Errno::EIO);
        assert_eq!(errno(File::open("a").unwrap().sync_all()), Errno::EIO);
        for point in ["a", "b"] {
            assert_eq!(sh(&format!("cd {point}; cat mine both theirs")), "minebbbtheirs");
        }
        assert!(
            team.mounts[0].log().contains("1 of this mount's last changes cannot be made again")
        );
    });
}

#[test]
fn dirsync_and_sync_keep_the_changes_of_a_mount_that_dies() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let follower = Mount::new("other", "--lead never");
        for (round, option) in ["dirsync", "sync", "dirsync", "sync"].into_iter().enumerate() {
            cluster.mount.flags = format!("-o {option}");
            cluster.mount.remount();
            if round == 2 {
                follower.start();
            }
            let last = if option == "sync" { "echo text > file; chmod 600 file" } else { "mv a b" };
            sh(&format!("cd raid; mkdir {round}; cd {round}; mkdir a; {last}"));
            cluster.mount.kill();
            cluster.mount.start();
            let (look, found) =
                if option == "sync" { ("stat -c '%a %s' file", "600 5") } else { ("ls", "b") };
            assert_eq!(sh(&format!("cd raid/{round}; {look}")), found);
        }
    });
}

#[test]
fn with_dirsync_a_name_is_made_once_also_across_a_cut() {
    isolated(|| {
        let mut team = Team::start(2);
        team.mounts[0].flags = "-o dirsync --lead prefer".to_owned();
        team.mounts[0].remount();
        team.await_successor(1);
        team.await_all();
        team.hosts[0].unplug();
        thread::scope(|scope| {
            let cut_off = scope.spawn(|| fs::create_dir("a/name"));
            fs::create_dir("b/name").unwrap();
            team.hosts[0].plug_in();
            assert_eq!(errno(cut_off.join().unwrap()), Errno::EEXIST);
        });
    });
}

#[test]
fn attribute_that_is_set_shows_at_once_where_the_file_was_known_to_have_none() {
    isolated(|| {
        let _team = Team::start(2);
        for setter in ["a", "b"] {
            let (set, seen) = (format!("{setter}/{setter}"), format!("b/{setter}"));
            File::create(&seen).unwrap();
            assert_eq!(xattr::list(&seen).unwrap().count(), 0);
            xattr::set(set, "user.a", b"1").unwrap();
            assert_eq!(xattr::list(&seen).unwrap().count(), 1);
        }
    });
}
