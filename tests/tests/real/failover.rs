//! Leaders and followers that die, freeze, are cut off, or leave.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use raid5_tests::harness::locks::{open, try_lock};
use raid5_tests::harness::*;

const FAILOVER: Duration = Duration::from_secs(10);
const LEASE: Duration = Duration::from_secs(5);

fn appender(mount: &Mount, id: u32) -> Appender {
    Appender::start(
        &format!("{}/log", mount.point),
        id,
        &[679, 679, 20_000],
        Duration::from_millis(20),
    )
}

#[test]
fn no_acknowledged_record_is_lost_or_repeated_in_twenty_failovers() {
    isolated(|| {
        let team = Team::start(3);
        let mut writers: Vec<_> =
            (0..).zip(&team.mounts).map(|(id, mount)| appender(mount, id)).collect();
        let (mut leader, mut ended) = (0, Vec::new());
        for round in 0..20 {
            writers.iter().for_each(|writer| writer.await_more(5));
            let (old, is_killed) = (leader, round % 2 == 0);
            if is_killed {
                team.mounts[old].kill();
            } else {
                team.hosts[old].unplug();
            }
            leader = team.await_successor(old);
            writers[leader].await_more(5);
            if is_killed {
                ended.push(writers.remove(old).stop());
                team.mounts[old].start();
                writers.insert(old, appender(&team.mounts[old], 100 + round));
            } else {
                team.hosts[old].plug_in();
            }
            team.await_all();
        }
        let survivors: Vec<_> = writers.into_iter().map(Appender::stop).collect();
        for killed in &ended {
            let errno = killed.result.as_ref().err().and_then(std::io::Error::raw_os_error);
            assert!(
                matches!(errno, None | Some(libc::ENOTCONN | libc::ECONNABORTED)),
                "{killed:?}"
            );
        }
        assert!(survivors.iter().all(|writer| writer.result.is_ok()), "{survivors:?}");
        ended.extend(survivors);
        ["a/log", "b/log", "c/log"].iter().for_each(|path| Appended::check(path, &ended));
        measured(format!("{} records", ended.iter().map(|writer| writer.count).sum::<u32>()));
        team.mounts[0].assert_clean();
    });
}

#[test]
fn followers_keep_their_open_files_locks_and_unsynced_writes() {
    isolated(|| {
        let team = Team::start(3);
        Pattern(1).write("a/unlinked", 4 * MIB);
        let mut unlinked = ["b/unlinked", "c/unlinked"].map(|path| File::open(path).unwrap());
        fs::remove_file("a/unlinked").unwrap();
        let locked = ["a/locked", "b/locked", "c/locked"].map(open);
        (0..).zip(&locked).for_each(|(byte, file)| try_lock(file, libc::F_WRLCK, byte, 1).unwrap());
        let mut unsynced = File::create("b/unsynced").unwrap();
        unsynced.write_all(&Pattern(2).bytes(0, 3 * MIB)).unwrap();
        team.mounts[0].kill();

        Pattern(2).check("c/unsynced", 3 * MIB);
        unsynced.sync_all().unwrap();
        assert_eq!(try_lock(&locked[1], libc::F_WRLCK, 2, 1), Err(Errno::EAGAIN));
        assert_eq!(try_lock(&locked[2], libc::F_WRLCK, 1, 1), Err(Errno::EAGAIN));
        try_lock(&locked[2], libc::F_WRLCK, 0, 1).unwrap();
        team.mounts[1].assert_clean();
        for file in &mut unlinked {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).unwrap();
            assert!(bytes == Pattern(1).bytes(0, 4 * MIB));
        }
    });
}

#[test]
fn a_frozen_leader_wakes_as_a_follower_and_does_no_harm() {
    isolated(|| {
        let team = Team::start(2);
        fs::write("a/file", "old").unwrap();
        assert_eq!(fs::read("a/file").unwrap(), b"old");
        let (locked, writer) = (open("a/locked"), appender(&team.mounts[0], 0));
        try_lock(&locked, libc::F_WRLCK, 0, 0).unwrap();
        writer.await_more(5);
        // No program may start meanwhile: closing its copies of these files would wait for the daemon.
        team.mounts[0].signal(Signal::SIGSTOP);
        fs::write("b/file", "new").unwrap();
        try_lock(&open("b/locked"), libc::F_WRLCK, 0, 0).unwrap();
        team.mounts[0].signal(Signal::SIGCONT);

        assert_eq!(fs::read("a/file").unwrap(), b"new");
        assert_eq!(errno((&locked).write(b"late")), Errno::EIO);
        writer.await_more(5);
        let appended = writer.stop();
        assert!(appended.result.is_ok(), "{appended:?}");
        Appended::check("b/log", &[appended]);
        assert_eq!(team.mounts[0].status()["role"], "follower");
        team.mounts[0].assert_clean();
    });
}

#[test]
fn writes_that_are_lost_with_the_leader_and_the_lease_are_reported() {
    isolated(|| {
        let team = Team::start(3);
        let mut file = File::create("b/file").unwrap();
        let heir = File::options().append(true).open("c/file").unwrap();
        // With no server to take it, the write is in the two daemons' memory and nowhere else.
        team.cluster.servers.iter().for_each(|server| server.signal(Signal::SIGSTOP));
        file.write_all(b"lost").unwrap();
        team.mounts[1].signal(Signal::SIGSTOP);
        team.mounts[0].kill();
        team.cluster.servers.iter().for_each(|server| server.signal(Signal::SIGCONT));
        (&heir).write_all(b"kept").unwrap();
        team.mounts[1].signal(Signal::SIGCONT);

        assert_eq!(errno(file.sync_all()), Errno::EIO);
        assert_eq!(errno(File::open("b").unwrap().sync_all()), Errno::EIO);
        assert_eq!(fs::read("b/file").unwrap(), b"kept");
    });
}

#[test]
fn all_mounts_outlast_a_restart_of_every_server() {
    isolated(|| {
        let mut team = Team::start(2);
        let writers = [0, 1].map(|id| appender(&team.mounts[id], id as u32));
        writers.iter().for_each(|writer| writer.await_more(5));
        team.cluster.servers.iter_mut().for_each(Server::kill);
        team.mounts[1].await_state("unavailable");
        team.cluster.servers.iter_mut().for_each(Server::start);
        writers.iter().for_each(|writer| writer.await_more(5));
        let writers = writers.map(Appender::stop);
        assert!(writers.iter().all(|writer| writer.result.is_ok()), "{writers:?}");
        Appended::check("b/log", &writers);
    });
}

#[test]
fn a_change_of_leader_pauses_applications_for_no_longer_than_promised() {
    isolated_alone(|| {
        let mut team = Team::start(3);
        let pause_of = |what: &str, team: &mut Team, mount: usize, fault: &dyn Fn(&mut Team)| {
            let writer = appender(&team.mounts[mount], 0);
            writer.await_more(2);
            fault(team);
            // More than a delegation lasts for, under which the first may be answered at once.
            writer.await_more(50);
            let appended = writer.stop();
            assert!(appended.result.is_ok(), "{appended:?}");
            measured(format!("{what}: a pause of {:.2?}", appended.longest_call));
            appended.longest_call
        };
        let pause = pause_of("unmount", &mut team, 2, &|team| team.mounts[0].unmount());
        assert!(pause < Duration::from_secs(1));
        team.mounts[0].start();

        let leader = team.await_successor(0);
        assert!(pause_of("kill", &mut team, 0, &|team| team.mounts[leader].kill()) < FAILOVER);
        team.mounts[leader].start();

        // Its machine also ran a server.
        let (next, watcher) = (team.await_successor(leader), leader);
        let lose_machine = |team: &mut Team| {
            team.cluster.servers[0].signal(Signal::SIGSTOP);
            team.hosts[next].unplug();
        };
        assert!(pause_of("cut off", &mut team, watcher, &lose_machine) < FAILOVER);
        team.cluster.servers[0].signal(Signal::SIGCONT);
        team.hosts[next].plug_in();
        team.await_all();

        let dead = next;
        let held = open(&format!("{}/locked", team.mounts[dead].point));
        held.lock().unwrap();
        team.mounts[dead].kill();
        let ((), wait) =
            timed(|| open(&format!("{}/locked", team.mounts[watcher].point)).lock().unwrap());
        measured(format!("a dead follower's lock: a wait of {wait:.2?}"));
        assert!(wait < LEASE + Duration::from_millis(500));
    });
}
