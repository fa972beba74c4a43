//! Adding and removing servers, changing the level, and healing onto a spare.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::sys::signal::Signal;
use raid5_tests::harness::*;
use serde_json::{Value, json};

const SIZE: u64 = 64 * MIB;

fn sized(mebibytes: &[u64], init_flags: &str) -> Cluster {
    let server = |(number, size)| Server::new(number, &format!("--size {size}M"));
    Cluster::on(mebibytes.iter().enumerate().map(server).collect(), init_flags)
}

fn total(mount: &Mount) -> u64 {
    mount.status()["space"]["total"].as_u64().unwrap()
}

/// Each listed server's number, with one of its keys.
fn listed(mount: &Mount, key: &str) -> Value {
    let status = mount.status();
    status["servers"].as_array().unwrap().iter().map(|it| json!([it["id"], it[key]])).collect()
}

/// The disk space of a server's files whose names start so.
fn bytes_on_disk(server: &Server, prefix: &str) -> u64 {
    let files = fs::read_dir(&server.data).unwrap().flatten();
    let files = files.filter(|file| file.file_name().to_str().unwrap().starts_with(prefix));
    files.filter_map(|file| Some(file.metadata().ok()?.blocks() * 512)).sum()
}

/// Files of a mebibyte, each with the pattern of its number.
fn write_files(numbers: impl Iterator<Item = u64>) {
    numbers.for_each(|number| Pattern(number).write(format!("raid/{number}"), MIB));
}

fn check_files(numbers: impl Iterator<Item = u64>) {
    numbers.for_each(|number| Pattern(number).check(format!("raid/{number}"), MIB));
}

/// Runs fsx, one seed after another, for as long as `work` takes.
fn beside_fsx(work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    fs::write("fsx.toml", include_str!("../../conformance/fsx.toml")).unwrap();
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for seed in (1..).take_while(|_| !stop.load(SeqCst)) {
                let report =
                    run(&format!("fsx -f fsx.toml -N 1000 -S {seed} -P . raid/fsx")).succeeded();
                assert!(report.contains("A-OK"), "{report}");
            }
        });
        let _stop = Stop(&stop);
        wait_until("fsx runs", || fs::exists("raid/fsx").unwrap());
        work();
    });
}

#[test]
fn three_servers_become_six_at_level_6_lose_one_and_survive_two_more() {
    isolated(|| {
        let mut cluster = sized(&[128; 3], "");
        write_files(0..40);
        sh("cp -a /usr/include/linux raid/tree");
        let tree = fingerprint("raid/tree");
        // Only the first snapshot holds these, and the second is taken between two moves.
        write_files(40..48);
        let past = fingerprint("raid");
        sh("raid5-admin snapshot create three && rm raid/4[0-7]");
        let mut six = String::new();
        beside_fsx(|| {
            for id in 3..6 {
                let address = cluster.start_blank(128);
                assert_eq!(cluster.mount.json(&format!("add {address}"))["id"], id);
            }
            assert_eq!(cluster.mount.json("show config")["width"], 6);
            cluster.mount.admin("snapshot create six").succeeded();
            six = fingerprint("raid/.snapshots/six");
            cluster.mount.admin("reshape --level 6").succeeded();
            assert_eq!(cluster.mount.status()["spare_failures"], 2);
            cluster.mount.admin("remove 1").succeeded();
            cluster.servers[1].destroy();
            cluster.mount.assert_clean();
            [0, 4].into_iter().for_each(|id| cluster.servers[id].destroy());
            check_files(0..40);
        });
        let everything = fingerprint("raid");
        cluster.mount.remount();
        let states = json!([
            [0, "unreachable"],
            [2, "online"],
            [3, "online"],
            [4, "unreachable"],
            [5, "online"]
        ]);
        assert_eq!(listed(&cluster.mount, "state"), states);
        check_files(0..40);
        assert_eq!((fingerprint("raid/tree"), fingerprint("raid")), (tree, everything));
        assert_eq!(["raid/.snapshots/three", "raid/.snapshots/six"].map(fingerprint), [past, six]);
    });
}

#[test]
fn fourth_server_gives_a_nearly_full_volume_half_as_much_again() {
    isolated(|| {
        let mut cluster = sized(&[64; 3], "");
        let before = total(&cluster.mount);
        // Filled to the brim first, so that no server has a row left outside its reserve.
        let fill = run("dd if=/dev/zero of=raid/all bs=1M");
        assert!(fill.stderr.contains("No space left"), "{fill:?}");
        fs::remove_file("raid/all").unwrap();
        let files = before * 95 / 100 / MIB + 1;
        write_files(0..files);
        let address = cluster.start_blank(64);
        let mut add =
            command(&cluster.mount.admin_line(&format!("add {address}"))).spawn().unwrap();
        wait_until("the server is added", || {
            assert!(cluster.servers.iter().all(|server| bytes_on_disk(server, "") <= SIZE));
            add.try_wait().unwrap().is_some()
        });
        assert!(add.wait().unwrap().success());
        let growth = total(&cluster.mount) as f64 / before as f64;
        measured(format!("a fourth server gives {growth:.3} times the space"));
        assert!((1.425..1.575).contains(&growth), "{growth}");

        let rest = free_space("raid");
        Pattern(1000).write("raid/rest", rest);
        assert!(cluster.servers.iter().all(|server| bytes_on_disk(server, "") <= SIZE));
        cluster.mount.assert_clean();
        cluster.servers[0].destroy();
        check_files(0..files);
        Pattern(1000).check("raid/rest", rest);
    });
}

#[test]
fn server_beyond_the_width_limit_takes_over_whole_zones() {
    isolated(|| {
        let mut cluster = sized(&[64; 3], "--width 3");
        let before = total(&cluster.mount);
        write_files(0..90);
        let address = cluster.start_blank(64);
        cluster.mount.admin(&format!("add {address}")).succeeded();
        assert_eq!(cluster.mount.json("show config")["width"], 3);
        let growth = total(&cluster.mount) as f64 / before as f64;
        assert!((1.3..1.4).contains(&growth), "{growth}");
        let used = cluster.servers.iter().map(|server| bytes_on_disk(server, "raid5.slab"));
        assert!(used.clone().max().unwrap() - used.min().unwrap() < SIZE / 16);
        cluster.servers[3].destroy();
        check_files(0..90);
    });
}

#[test]
fn unequal_servers_are_used_as_far_as_parity_allows() {
    isolated(|| {
        let mut cluster = sized(&[64, 96, 200], "");
        let share = total(&cluster.mount) as f64 / ((64 + 96) * MIB) as f64;
        assert!((0.85..1.0).contains(&share), "{share}");
        let unusable = listed(&cluster.mount, "unusable");
        let wasted = unusable[2][1].as_u64().unwrap();
        assert!(
            unusable[0][1] == 0 && unusable[1][1] == 0 && wasted.abs_diff(104 * MIB) < MIB,
            "{unusable}"
        );
        let status = cluster.mount.admin("status").succeeded();
        assert!(status.contains("of server 2 cannot be used: parity needs"), "{status}");

        let free = free_space("raid");
        Pattern(1).write("raid/all", free);
        let address = cluster.start_blank(200);
        cluster.mount.admin(&format!("add {address}")).succeeded();
        let share = total(&cluster.mount) as f64 / ((64 + 96 + 200) * MIB) as f64;
        assert!((0.88..1.0).contains(&share), "{share}");
        assert!(!cluster.mount.admin("status").succeeded().contains("cannot be used"));
        cluster.servers[2].destroy();
        Pattern(1).check("raid/all", free);
    });
}

#[test]
fn shrinking_is_refused_with_the_numbers_until_files_are_deleted() {
    isolated(|| {
        let mut cluster = Cluster::small();
        write_files(0..160);
        for order in ["remove 2", "reshape --level 6"] {
            cluster
                .mount
                .admin(order)
                .refused(1, &["MiB are in use, and the servers would hold 11"]);
        }
        let status = cluster.mount.status();
        assert!(status["level"] == 5 && status["jobs"] == json!([]), "{status}");

        // What is kept lies in every zone.
        (0..160).step_by(2).for_each(|number| fs::remove_file(format!("raid/{number}")).unwrap());
        cluster.mount.admin("remove 2").succeeded();
        assert_eq!(bytes_on_disk(&cluster.servers[2], "raid5.slab"), 0);
        cluster.servers[2].destroy();
        cluster.mount.remount();
        assert_eq!(
            listed(&cluster.mount, "state"),
            json!([[0, "online"], [1, "online"], [3, "online"]])
        );
        let rest = free_space("raid");
        assert!(rest > 20 * MIB, "{rest}");
        Pattern(1000).write("raid/rest", rest);
        assert!([0, 1, 3].iter().all(|id| bytes_on_disk(&cluster.servers[*id], "") <= SIZE));
        cluster.mount.assert_clean();
        cluster.servers[3].destroy();
        check_files((1..160).step_by(2));
    });
}

#[test]
fn dead_server_is_removed_and_its_number_is_not_used_again() {
    isolated(|| {
        let mut cluster = Cluster::small();
        write_files(0..20);
        cluster.lose(3);
        cluster.mount.admin("remove 3").succeeded();
        cluster.mount.assert_clean();
        cluster.mount.admin("remove 3").refused(1, &["no server 3; the servers are 0, 1, 2"]);
        cluster
            .mount
            .admin("remove 0")
            .refused(1, &["level 5 takes 3 servers, and there would be 2"]);
        cluster.mount.admin("reshape --level 6").refused(1, &["level 6 takes 4 servers"]);

        let [member, gone] = [0, 3].map(|id| format!("add {}", cluster.servers[id].address));
        cluster.mount.admin(&member).refused(1, &["is in the volume already"]);
        cluster.mount.admin(&gone).refused(1, &["start a server there"]);
        cluster.servers[3].start();
        cluster.mount.admin(&gone).refused(1, &["never overwritten"]);
        cluster.servers[3].restart_blank();
        assert_eq!(cluster.mount.json(&gone)["id"], 4);
        cluster.servers[0].destroy();
        cluster.mount.remount();
        check_files(0..20);
    });
}

#[test]
fn removal_that_is_taken_back_does_not_say_that_the_server_can_go() {
    isolated(|| {
        let mut cluster = Cluster::small();
        write_files(0..5);
        // This holds the move up.
        cluster.lose(0);
        let (mount, add) = (&cluster.mount, format!("add {}", cluster.servers[2].address));
        let remove = mount.admin_line("remove 2");
        std::thread::scope(|scope| {
            let remove = scope.spawn(|| run(&remove));
            wait_until("the server is leaving", || {
                mount.admin("status --json").json()["servers"][2]["leaving"] == true
            });
            mount.admin(&add).succeeded();
            remove.join().unwrap().refused(1, &["server 2 was added again and holds data"]);
        });
        cluster.regain(0);
        cluster.servers[1].destroy();
        check_files(0..5);
    });
}

#[test]
fn removal_ends_after_the_volume_was_filled_meanwhile_and_most_files_were_deleted() {
    isolated(|| {
        let mut cluster = Cluster::small();
        write_files(0..16);
        // This holds the move up while the volume is filled.
        cluster.lose(1);
        let mount = cluster.mount.clone();
        let mut remove = command(&mount.admin_line("remove 3")).spawn().unwrap();
        wait_until("the server is leaving", || mount.status()["servers"][3]["leaving"] == true);
        // The removal needs no command to wait for it.
        remove.kill().and_then(|()| remove.wait()).unwrap();
        let files = 16 + free_space("raid") / MIB - 2;
        write_files(16..files);
        Pattern(1000).fill("raid/rest");

        // What is kept lies in every zone, so that none comes free by itself.
        let (kept, gone): (Vec<u64>, Vec<u64>) = (0..files).partition(|number| number % 8 == 0);
        gone.iter().for_each(|number| fs::remove_file(format!("raid/{number}")).unwrap());
        assert!(bytes_on_disk(&cluster.servers[3], "raid5.slab") > 0);
        cluster.servers[1].start();
        wait_until("the removal ends", || {
            let status = mount.admin("status --json").json();
            status["servers"].as_array().unwrap().len() == 3 && status["advice"] == json!([])
        });
        assert_eq!(listed(&mount, "state"), json!([[0, "online"], [1, "online"], [2, "online"]]));
        cluster.servers[3].destroy();
        mount.assert_clean();
        cluster.lose(0);
        check_files(kept.into_iter());
    });
}

#[test]
fn every_level_converts_to_the_next_and_survives_what_it_should() {
    isolated(|| {
        let mut cluster = sized(&[64; 5], "");
        write_files(0..10);
        let start = total(&cluster.mount);
        for (level, lost) in [(6, &[0, 3][..]), (5, &[1]), (1, &[2]), (4, &[4]), (5, &[0])] {
            assert_eq!(cluster.mount.json(&format!("reshape --level {level}"))["level"], level);
            lost.iter().for_each(|id| cluster.lose(*id));
            cluster.mount.remount();
            check_files(0..10);
            lost.iter().for_each(|id| cluster.regain(*id));
            cluster.mount.assert_clean();
        }
        assert!(total(&cluster.mount).abs_diff(start) < start / 20);
    });
}

#[test]
fn reshape_goes_on_after_a_crash_from_where_it_stopped() {
    isolated(|| {
        let mut cluster = Cluster::small();
        write_files(0..80);
        // 80 MiB in stripes of two blocks.
        let stripes = 80 * MIB / 8192;
        let progress = |mount: &Mount| {
            let job = mount.admin("status --json").json()["jobs"][0].clone();
            assert!(job.is_null() || job["kind"] == "reshape", "{job}");
            ["done", "total"].map(|key| job["progress"][key].as_u64().unwrap_or(0))
        };
        // A busy application slows the move, so that it is caught part of the way.
        let writer = SyncingWriter::start("raid/log");
        let mut reshape = command(&cluster.mount.admin_line("reshape --level 6")).spawn().unwrap();
        wait_until("a part has moved", || progress(&cluster.mount)[0] > stripes / 4);
        cluster.servers[1].signal(Signal::SIGSTOP);
        cluster.mount.kill();
        cluster.servers[1].kill();
        let ledger = writer.stop();
        assert!(!reshape.wait().unwrap().success());

        cluster.mount.start();
        ledger.check();
        wait_until("the move waits for the server", || {
            cluster.mount.admin("status").stdout.contains("data waits to be moved: server 1")
        });
        let [_, left] = progress(&cluster.mount);
        let log = fs::metadata("raid/log").unwrap().len() / 8192;
        assert!((1..stripes * 9 / 10 + log).contains(&left), "{left} of {stripes}");
        cluster.servers[1].start();
        wait_until("the level is reached", || {
            cluster.mount.admin("status --json").json()["spare_failures"] == 2
        });
        [1, 2].into_iter().for_each(|id| cluster.servers[id].destroy());
        check_files(0..80);
        ledger.check();
    });
}

#[test]
fn spare_takes_over_by_itself_and_the_old_server_is_not_trusted() {
    isolated_alone(|| {
        let mut cluster = sized(&[64; 3], "");
        write_files(0..20);
        let (before, address) = (total(&cluster.mount), cluster.start_blank(64));
        cluster.mount.admin(&format!("add {address} --spare")).succeeded();
        cluster.mount.flags = "--spare-after 4s".to_owned();
        cluster.mount.remount();
        cluster.mount.await_server(3, "spare");
        assert_eq!(total(&cluster.mount), before);

        cluster.lose(1);
        cluster.regain(1);
        cluster.mount.await_server(3, "spare");
        cluster.lose(1);
        Pattern(100).write("raid/0", MIB);
        cluster.mount.await_state("healthy");
        let addresses =
            json!([[0, cluster.servers[0].address], [1, address], [2, cluster.servers[2].address]]);
        assert_eq!(listed(&cluster.mount, "address"), addresses);

        cluster.servers[1].start();
        cluster.servers[2].destroy();
        cluster.mount.remount();
        assert_eq!(listed(&cluster.mount, "address"), addresses);
        Pattern(100).check("raid/0", MIB);
        check_files(1..20);
    });
}

#[test]
fn local_volume_grows_by_a_directory_and_reopens_with_the_same_command() {
    isolated(|| {
        let mount = Mount::new("raid", "--local a,b,c");
        mount.start();
        write_files(0..5);
        mount.admin("add d").refused(1, &["give an absolute path"]);
        mount.admin(&format!("add {}", scratch("a/d"))).refused(1, &["overlaps another"]);
        mount.admin(&format!("add {}", scratch("d"))).succeeded();
        mount.unmount();
        fs::remove_dir_all("a").unwrap();
        mount.start();
        assert_eq!(mount.json("show config")["width"], 4);
        check_files(0..5);
    });
}
