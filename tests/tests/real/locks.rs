//! `fcntl` and `flock`, on one mount and across several.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use raid5_tests::harness::locks::{open, range, try_lock};
use raid5_tests::harness::*;

fn lock(file: &File, start: i64) -> Result<(), Errno> {
    fcntl(file, FcntlArg::F_SETLKW(&range(libc::F_WRLCK, start, 1))).map(drop)
}

#[test]
fn fcntl_locks_hold_across_mounts_until_a_descriptor_is_closed() {
    isolated(|| {
        let _team = Team::start(3);
        let [a, b, c] = ["a/file", "b/file", "c/file"].map(open);
        try_lock(&b, libc::F_WRLCK, 10, 10).unwrap();
        try_lock(&b, libc::F_RDLCK, 30, 10).unwrap();
        for other in [&a, &c] {
            assert_eq!(try_lock(other, libc::F_RDLCK, 19, 1), Err(Errno::EAGAIN));
            assert_eq!(try_lock(other, libc::F_WRLCK, 35, 0), Err(Errno::EAGAIN));
            try_lock(other, libc::F_RDLCK, 20, 0).unwrap();
        }
        let mut found = range(libc::F_RDLCK, 0, 0);
        fcntl(&c, FcntlArg::F_GETLK(&mut found)).unwrap();
        assert_eq!((found.l_type, found.l_start, found.l_len), (libc::F_WRLCK as i16, 10, 10));
        drop(open("b/file"));
        try_lock(&a, libc::F_WRLCK, 10, 10).unwrap();
        assert_eq!(try_lock(&b, libc::F_RDLCK, 10, 1), Err(Errno::EAGAIN));
    });
}

#[test]
fn locks_of_an_open_file_hold_across_mounts_until_its_last_descriptor_is_closed() {
    isolated(|| {
        let cluster = Cluster::start();
        let held = open("raid/file");
        held.lock().unwrap();
        assert!(matches!(open("raid/file").try_lock_shared(), Err(TryLockError::WouldBlock)));
        // It was taken before there was a second mount.
        Mount::new("second", "").start();
        let (copy, other) = (held.try_clone().unwrap(), open("second/file"));
        drop(held);
        assert!(matches!(other.try_lock_shared(), Err(TryLockError::WouldBlock)));
        drop(copy);
        other.lock_shared().unwrap();
        run("flock -ns raid/file true").succeeded();
        run("flock -n raid/file true").exited(1);
        other.unlock().unwrap();

        fcntl(&other, FcntlArg::F_OFD_SETLK(&range(libc::F_WRLCK, 5, 1))).unwrap();
        drop(open("second/file"));
        let here = open("raid/file");
        assert_eq!(try_lock(&here, libc::F_RDLCK, 5, 1), Err(Errno::EAGAIN));
        drop(other);
        lock(&here, 5).unwrap();
        cluster.mount.assert_clean();
    });
}

#[test]
fn flock_ignores_fcntl_and_two_holders_can_both_upgrade() {
    isolated(|| {
        let _team = Team::start(2);
        let files = ["a/file", "b/file"].map(open);
        try_lock(&files[0], libc::F_WRLCK, 0, 0).unwrap();
        files.iter().for_each(|file| file.lock_shared().unwrap());
        assert_eq!(try_lock(&files[1], libc::F_RDLCK, 0, 0), Err(Errno::EAGAIN));
        thread::scope(|scope| _ = files.map(|file| scope.spawn(move || file.lock().unwrap())));
    });
}

#[test]
fn taking_a_lock_refreshes_cached_data() {
    isolated(|| {
        let _team = Team::start(3);
        fs::write("a/counter", [0; 8]).unwrap();
        let count = |path| {
            let (file, mut bytes) = (open(path), [0; 8]);
            for _ in 0..100 {
                lock(&file, 0).unwrap();
                file.read_exact_at(&mut bytes, 0).unwrap();
                file.write_all_at(&(u64::from_le_bytes(bytes) + 1).to_le_bytes(), 0).unwrap();
                try_lock(&file, libc::F_UNLCK, 0, 0).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        };
        thread::scope(|scope| {
            _ = ["a/counter", "b/counter", "c/counter"].map(|path| scope.spawn(move || count(path)))
        });
        assert_eq!(fs::read("b/counter").unwrap(), 300_u64.to_le_bytes());
    });
}

#[test]
fn changes_through_a_mapping_reach_the_next_holder_of_the_lock() {
    isolated(|| {
        let _team = Team::start(3);
        fs::write("a/counter", [0; 8]).unwrap();
        let script = "import fcntl, mmap, sys\n\
            file = open(sys.argv[1], 'r+b'); words = memoryview(mmap.mmap(file.fileno(), 8)).cast('Q')\n\
            for _ in range(100): fcntl.lockf(file, fcntl.LOCK_EX); words[0] += 1; fcntl.lockf(file, fcntl.LOCK_UN)";
        fs::write("count.py", script).unwrap();
        sh("for mount in a b c; do python3 count.py $mount/counter & done; wait");
        assert_eq!(fs::read("b/counter").unwrap(), 300_u64.to_le_bytes());
    });
}

#[test]
fn waiter_gets_its_turn_among_programs_that_never_leave_the_lock_free() {
    isolated(|| {
        let _team = Team::start(2);
        for (busy, waiting, is_shared) in [("a", "b", false), ("b", "a", false), ("a", "b", true)] {
            let (turns, is_served) = (&AtomicU32::new(0), &AtomicBool::new(false));
            let take_turns = |file: File| {
                while !is_served.load(SeqCst) && turns.load(SeqCst) < 1000 {
                    if is_shared { file.lock_shared() } else { file.lock() }.unwrap();
                    thread::sleep(Duration::from_millis(
                        20 + u64::from(turns.fetch_add(1, SeqCst) % 7),
                    ));
                    file.unlock().unwrap();
                }
            };
            thread::scope(|scope| {
                let file = open(&format!("{waiting}/file"));
                for _ in 0..3 {
                    scope.spawn(|| take_turns(open(&format!("{busy}/file"))));
                }
                wait_until("they take turns", || turns.load(SeqCst) > 10);
                let before = turns.load(SeqCst);
                file.lock().unwrap();
                is_served.store(true, SeqCst);
                assert!(
                    turns.load(SeqCst) - before < 50,
                    "{} turns went first",
                    turns.load(SeqCst) - before
                );
            });
        }
    });
}

#[test]
fn a_blocked_lock_can_be_interrupted_and_a_deadlock_is_refused() {
    isolated(|| {
        let _team = Team::start(2);
        let held = open("a/file");
        held.lock().unwrap();
        for mount in ["a", "b"] {
            // The first is ended by a signal that it handles, and the second by one that kills it.
            run(&format!("flock -w 0.3 {mount}/file true")).exited(1);
            run(&format!("timeout 0.3 flock {mount}/file true")).exited(124);
        }
        drop(held);
        run("flock -w 60 b/file true").succeeded();

        let files = ["a/file", "b/file"].map(open);
        (0..).zip(&files).for_each(|(byte, file)| lock(file, byte).unwrap());
        let mut outcomes = thread::scope(|scope| {
            let cross = |(byte, file): (i64, File)| scope.spawn(move || lock(&file, 1 - byte));
            Vec::from_iter(
                Vec::from_iter((0..).zip(files).map(cross))
                    .into_iter()
                    .map(|it| it.join().unwrap()),
            )
        });
        outcomes.sort_by_key(Result::is_err);
        assert_eq!(outcomes, [Ok(()), Err(Errno::EDEADLK)]);
    });
}

#[test]
fn a_mount_that_was_cut_off_loses_its_locks_and_gets_errors_on_those_files() {
    isolated(|| {
        let team = Team::start(2);
        fs::write("a/locked", "old").unwrap();
        let [locked, unlocked] = ["b/locked", "b/unlocked"].map(open);
        lock(&locked, 0).unwrap();
        locked.read_exact_at(&mut [0; 3], 0).unwrap();
        team.hosts[1].unplug();
        let heir = open("a/locked");
        lock(&heir, 0).unwrap();
        heir.write_all_at(b"new", 0).unwrap();
        team.hosts[1].plug_in();

        assert_eq!(errno(locked.write_at(b"bad", 0)), Errno::EIO);
        assert_eq!(errno(locked.sync_all()), Errno::EIO);
        assert_eq!(try_lock(&locked, libc::F_WRLCK, 7, 1), Err(Errno::EIO));
        wait_until("reads fail too", || locked.read_at(&mut [0; 3], 0).is_err());
        unlocked.write_all_at(b"fine", 0).unwrap();
        assert_eq!(fs::read("b/locked").unwrap(), b"new");
    });
}

#[test]
fn outage_breaks_no_open_file_and_no_lock_that_nobody_asked_for() {
    isolated(|| {
        let team = Team::start(2);
        let held = ["a/first", "b/second"].map(open);
        held.iter().for_each(|file| lock(file, 0).unwrap());
        let nameless = open("b/nameless");
        nameless.write_all_at(b"kept", 0).unwrap();
        fs::remove_file("b/nameless").unwrap();
        // The whole network, then the follower, and then the leader.
        for cut in [&[0, 1][..], &[1], &[0]] {
            cut.iter().for_each(|host| team.hosts[*host].unplug());
            match cut {
                [one] => wait_until("the other mount is alone", || {
                    let status = team.mounts[1 - one].status();
                    status["role"] == "leader" && status["mounts"].as_array().unwrap().len() == 1
                }),
                _ => thread::sleep(Duration::from_secs(8)),
            }
            cut.iter().for_each(|host| team.hosts[*host].plug_in());
            team.await_all();
            for (file, other) in held.iter().zip(["b/first", "a/second"]) {
                file.write_all_at(b"mine", 0).and_then(|()| file.sync_all()).unwrap();
                assert_eq!(try_lock(&open(other), libc::F_WRLCK, 0, 1), Err(Errno::EAGAIN));
            }
            assert_eq!(nameless.metadata().unwrap().len(), 4);
            nameless.write_all_at(b"kept", 0).unwrap();
        }
    });
}

#[test]
fn a_lock_that_failed_in_an_outage_is_not_held() {
    isolated(|| {
        let mut cluster = Cluster::start();
        cluster.mount.flags = "--io-timeout 2s".to_owned();
        cluster.mount.remount();
        for is_alone in [true, false] {
            let file = open("raid/file");
            cluster.servers.iter_mut().for_each(Server::kill);
            // The lease stands, and locks are given, while the mount has missed only two of them.
            (0..cluster.servers.len()).for_each(|id| cluster.mount.await_server(id, "unreachable"));
            assert_eq!(errno(file.lock()), Errno::EIO);
            cluster.servers.iter_mut().for_each(Server::start);
            cluster.mount.await_state("healthy");
            run("flock -n raid/file true").succeeded();
            if is_alone {
                Mount::new("second", "").start();
            }
        }
    });
}

#[test]
fn sqlite_from_two_machines_passes_its_integrity_check() {
    isolated(|| {
        let _team = Team::start(3);
        sh("sqlite3 a/db 'create table t(who, n, filler); create index i on t(n, who)'
            insert() {
                for n in $(seq 100); do echo \"insert into t values('$1', $n, randomblob(900));\"; done |
                    sqlite3 -bail -cmd '.timeout 80000' $1/db
            }
            insert a & first=$!; insert b & second=$!; insert c; wait $first; wait $second");
        for mount in ["a", "b"] {
            let checks = "pragma integrity_check; pragma journal_mode; select count(*) from t";
            assert_eq!(sh(&format!("sqlite3 {mount}/db '{checks}'")), "ok\ndelete\n300");
        }
    });
}
