//! Taking, reading, listing and deleting snapshots.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use nix::errno::Errno;
use raid5_tests::harness::*;

fn names(mount: &Mount) -> Vec<String> {
    mount.snapshots().iter().map(|snapshot| snapshot["name"].as_str().unwrap().into()).collect()
}

#[test]
fn a_snapshot_keeps_the_past_through_changes_and_a_crash() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        Pattern(1).write("raid/big", 2 * MIB);
        sh("cd raid; mkdir d; echo one > d/f; ln d/f hard; ln -s d/f soft
            setfattr -n user.a -v old d/f");
        let before = fingerprint("raid");
        assert_eq!(errno(fs::metadata("raid/.snapshots/first")), Errno::ENOENT);
        mount.admin("snapshot create first").succeeded();
        assert_eq!(fingerprint("raid/.snapshots/first"), before);
        mount.kill();
        mount.start();

        Pattern(2).write("raid/big", MIB);
        sh("cd raid && echo two > hard && setfattr -n user.a -v new hard && rm -r d soft");
        assert_eq!(fingerprint("raid/.snapshots/first"), before);
        assert_eq!(sh("getfattr --only-values -n user.a raid/.snapshots/first/hard"), "old");
        mount.assert_clean();

        sh("raid5-admin snapshot delete first; test ! -e raid/.snapshots/first/big
            raid5-admin snapshot create first");
        assert_eq!(fingerprint("raid/.snapshots/first"), fingerprint("raid"));
    });
}

#[test]
fn a_snapshot_under_heavy_writing_is_of_one_moment() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::start();
        const FILES: u64 = 8;
        let path = |top: &str, number| format!("{top}/{number}");
        let files = Vec::from_iter((0..FILES).map(|n| File::create(path("raid", n)).unwrap()));
        let write_round = |round: u64| {
            let bytes = round.to_le_bytes().repeat(8192);
            files.iter().for_each(|file| file.write_all_at(&bytes, 0).unwrap());
        };
        write_round(0);
        let (stop, syncer) = (AtomicBool::new(false), SyncingWriter::start("raid/log"));
        let outcomes = thread::scope(|scope| {
            scope.spawn(|| (1..).take_while(|_| !stop.load(SeqCst)).for_each(write_round));
            scope.spawn(|| {
                let (bulk, bytes) = (File::create("raid/bulk").unwrap(), vec![1; MIB as usize]);
                let offsets = (0..64).cycle().take_while(|_| !stop.load(SeqCst));
                offsets.for_each(|offset| bulk.write_all_at(&bytes, offset * MIB).unwrap());
            });
            let create = |number| mount.admin(&format!("snapshot create {number}"));
            let outcomes = Vec::from_iter((0..6).map(create));
            stop.store(true, SeqCst);
            outcomes
        });
        syncer.finish().check();

        let mut firsts = Vec::new();
        for (number, outcome) in outcomes.into_iter().enumerate() {
            outcome.succeeded();
            let rounds = Vec::from_iter((0..FILES).map(|file| {
                let bytes = fs::read(path(&format!("raid/.snapshots/{number}"), file)).unwrap();
                assert!(bytes == bytes[..8].repeat(8192), "a write is torn");
                u64::from_le_bytes(bytes[..8].try_into().unwrap())
            }));
            let is_a_moment = rounds.is_sorted_by(|a, b| a >= b) && rounds[0] - rounds[7] <= 1;
            assert!(is_a_moment, "the files never held {rounds:?}");
            firsts.push(rounds[0]);
        }
        assert!(firsts[0] < firsts[5], "nothing was written meanwhile: {firsts:?}");
        mount.assert_clean();
    });
}

#[test]
fn a_snapshot_has_what_was_written_through_a_mapping() {
    isolated(|| {
        let _cluster = Cluster::small();
        sh(r#"head -c 8192 /dev/zero > raid/f; python3 -c "
import mmap, os
mapping = mmap.mmap(os.open('raid/f', os.O_RDWR), 8192)
mapping[:3] = b'new'
assert os.system('raid5-admin snapshot create s') == 0
mapping[:3] = b'end'
""#);
        assert_eq!(sh("head -c 3 raid/.snapshots/s/f"), "new");
    });
}

#[test]
fn snapshots_are_read_only_and_keep_their_permissions() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        sh("cd raid; mkdir -m 700 closed; mkdir empty; echo old | tee f closed/f private acl
            chmod 600 private acl; setfacl -m u:nobody:r acl");
        mount.admin("snapshot create s").succeeded();
        let before = fingerprint("raid");
        for change in [
            "echo x > s/f",
            "echo x >> s/f",
            "touch s/f",
            "touch s/new",
            "chmod 777 s/f",
            "chown daemon s/f",
            "setfattr -n user.a -v b s/f",
            "fallocate -l 9999 s/f",
            "cp ../acl s/f",
            "rm s/f",
            "rmdir s/empty",
            "mv s/f s/g",
            "mv s/f ../g",
            "mv ../f s/g",
            "ln s/f ../g",
            "ln -s f s/g",
            "mkdir new",
            "mv s t",
            "rmdir s",
            "rmdir ../.snapshots",
            "mv ../.snapshots ../other",
        ] {
            let said = sh(&format!("cd raid/.snapshots && ! ({change}) 2>&1"));
            assert!(said.contains("Read-only file system"), "{change}: {said}");
        }
        assert_eq!([fingerprint("raid"), fingerprint("raid/.snapshots/s")], [before.as_str(); 2]);

        sh("chmod -R a+rX raid && chmod 600 raid/f");
        nobody_may("cat raid/.snapshots/s/f raid/.snapshots/s/acl");
        nobody_may_not("cat raid/.snapshots/s/private", "Permission denied");
        nobody_may_not("cat raid/.snapshots/s/closed/f", "Permission denied");
    });
}

#[test]
fn tools_neither_wander_into_snapshots_nor_take_their_files_for_live_ones() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        sh("mkdir raid/d && echo old > raid/d/f && touch -d @1 raid/d/f");
        let (used, survey) = (sh("du -s raid"), "ls -a raid && find raid");
        let seen = sh(survey);
        mount.admin("snapshot create s").succeeded();
        assert_eq!(sh("ls raid/.snapshots && diff -r raid raid/.snapshots/s"), "s");
        assert_eq!([sh("du -s raid"), sh(survey)], [used, seen]);
        assert_eq!(sh("rsync -a raid/ backup && ls -A backup"), "d");
        assert_eq!(sh("cd raid/.snapshots/s/d && /bin/pwd"), scratch("raid/.snapshots/s/d"));

        // With the same size and time, only the inode number tells the two apart.
        sh("echo new > raid/d/f && touch -d @1 raid/d/f");
        assert!(run("diff -r raid raid/.snapshots/s").exited(1).contains("> old"));
        assert_eq!(sh("cp raid/.snapshots/s/d/f raid/d/f && cat raid/d/f"), "old");
    });
}

#[test]
fn the_list_shows_times_and_what_deleting_frees() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let (empty, now) = (free_space("raid"), || sh("date -u +%FT%TZ"));
        let start = now();
        Pattern(1).write("raid/shared", 2 * MIB);
        Pattern(2).write("raid/own", 4 * MIB);
        sh("raid5-admin snapshot create a && rm raid/own && raid5-admin snapshot create b");
        let (free, listed) = (free_space("raid"), mount.snapshots());
        assert!((start..=now()).contains(&listed[0]["time"].as_str().unwrap().to_owned()));
        let frees = [0, 1].map(|index| listed[index]["frees"].as_u64().unwrap());
        assert_eq!(frees.map(|bytes| bytes / MIB), [4, 0]);
        assert!(mount.admin("snapshot list").succeeded().contains("4.0 MiB"));

        mount.admin("snapshot delete a").succeeded();
        mount.await_free_space(free + frees[0]);
        sh("rm raid/shared && raid5-admin snapshot delete b");
        mount.await_free_space(empty);
    });
}

#[test]
fn a_snapshot_is_deleted_on_a_full_volume_and_across_a_crash() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let empty = free_space("raid");
        // These lie in the tree, so that freeing it takes many commits.
        (0..3000).for_each(|number| fs::write(format!("raid/{number}"), [1; 2000]).unwrap());
        Pattern(1).write("raid/old", 100 * MIB);
        sh("raid5-admin snapshot create s && rm raid/*");
        let size = Pattern(2).fill("raid/new");
        assert!(size < empty - 100 * MIB);
        mount.admin("snapshot create t").refused(1, &["full", "snapshot list"]);

        mount.admin("snapshot delete s").succeeded();
        mount.kill();
        mount.start();
        assert_eq!(names(mount), [""; 0]);
        Pattern(3).write("raid/more", 100 * MIB);
        Pattern(2).check("raid/new", size);
        mount.assert_clean();
        sh("rm raid/*");
        mount.await_free_space(empty);
    });
}

#[test]
fn scrub_and_repair_cover_blocks_that_only_a_snapshot_holds() {
    isolated(|| {
        let mut cluster = Cluster::small();
        let (mount, file) = (cluster.mount.clone(), "raid/.snapshots/s/file");
        Pattern(1).write("raid/file", 4 * MIB);
        sh("raid5-admin snapshot create s && rm raid/file");
        let (block, _) = mount.locate(file, 2 * MIB);
        mount.admin(&format!("corrupt-block {block}")).succeeded();
        assert_eq!(mount.json("scrub")["repaired"], 1);

        cluster.replace(1);
        mount.remount();
        cluster.lose(2);
        Pattern(1).check(file, 4 * MIB);
        cluster.regain(2);
        mount.assert_clean();

        mount.destroy_block(block, 1);
        assert!(mount.admin("scrub").exited(1).contains(file));
        mount.admin("snapshot delete s").succeeded();
        wait_until("the lost stripe is free", || mount.admin("scrub --deep").code == Some(0));
    });
}

#[test]
fn the_schedule_takes_snapshots_and_deletes_its_oldest() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        sh("echo old > raid/f; raid5-admin snapshot create mine
            printf '[snapshots]\nhourly = 1\ndaily = 2\nweekly = 1\n' >> etc/raid5.toml");
        let periods = || Vec::from_iter(names(mount).iter().map(|name| name[..4].to_owned()));
        // Only the daemon's calendar is wrong. It starts at noon on a Monday, and on the next days.
        for (day, expected) in [
            (4, &["mine", "hour", "dail", "week"][..]),
            (5, &["mine", "dail", "week", "hour", "dail"]),
            (6, &["mine", "week", "dail", "hour", "dail"]),
        ] {
            mount.unmount();
            sh(&format!(
                "LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) FAKETIME_DONT_FAKE_MONOTONIC=1 \
                 TZ=UTC FAKETIME='@2027-01-0{day} 12:00:00' {}",
                mount.command_line()
            ));
            wait_until("the schedule is followed", || periods() == expected);
        }
        assert_eq!(
            names(mount)[1..],
            ["weekly-2027-01-04", "daily-2027-01-05", "hourly-2027-01-06T12", "daily-2027-01-06"]
        );
        assert_eq!(sh("cat raid/.snapshots/daily-2027-01-05/f"), "old");
    });
}

#[test]
fn a_bad_name_gets_a_clear_error() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        mount.admin("snapshot create taken").succeeded();
        let admin = |verb: &str, name: &str| {
            Outcome::of(command(&mount.admin_line("snapshot")).args([verb, name]))
        };
        admin("create", "taken").refused(1, &["\"taken\"", "exists already"]);
        for verb in ["create", "delete", "rollback"] {
            admin(verb, "").refused(1, &["empty"]);
            admin(verb, "a/b").refused(1, &["slash"]);
            admin(verb, "..").refused(1, &["cannot be"]);
            admin(verb, &"n".repeat(256)).refused(1, &["255 bytes"]);
        }
        for verb in ["delete", "rollback"] {
            admin(verb, "missing").refused(1, &["no snapshot named \"missing\"", "snapshot list"]);
        }
        admin("create", "é \x1b[2J").succeeded();
        assert!(fs::metadata("raid/.snapshots/é \x1b[2J").unwrap().is_dir());
        assert_eq!(names(mount), ["taken", r"é \x1b[2J"]);

        mount.unmount();
        Mount::new("raid", "-o ro").start();
        admin("delete", "taken").refused(1, &["read-only"]);
    });
}
