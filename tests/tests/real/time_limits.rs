//! Time limits: a hung server costs one pause of 2 s at most, and `status` answers within 1 s.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use raid5_tests::harness::*;
use serde_json::Value;

const MAX_PAUSE: Duration = Duration::from_secs(2);
const MAX_STATUS: Duration = Duration::from_secs(1);
const SIZE: u64 = 2 * MIB;

/// Asks for the status until it shows `state`, and demands that every answer be prompt.
fn watch_status_until(mount: &Mount, state: &str) {
    watch_status(mount, state, |status| status["state"] == state);
}

fn watch_status(mount: &Mount, goal: &str, is_reached: impl Fn(&Value) -> bool) {
    let mut slowest = Duration::ZERO;
    wait_until(goal, || {
        let (status, time) = timed(|| mount.status());
        slowest = slowest.max(time);
        is_reached(&status)
    });
    measured(format!("slowest status {slowest:.0?}"));
    assert!(slowest <= MAX_STATUS);
}

#[track_caller]
fn assert_short(what: &str, pause: Duration) {
    measured(format!("{what} {pause:.2?}"));
    assert!(pause <= MAX_PAUSE);
}

#[test]
fn a_frozen_server_costs_one_pause_and_its_old_blocks_never_return() {
    isolated_alone(|| {
        let mut cluster = Cluster::start();
        Pattern(0).write("raid/file", SIZE);
        let file = File::options().write(true).open("raid/file").unwrap();
        let overwrite_and_read = |seed| {
            file.write_all_at(&Pattern(seed).bytes(0, SIZE), 0).unwrap();
            file.sync_all().unwrap();
            Pattern(seed).check("raid/file", SIZE);
        };
        cluster.servers[1].signal(Signal::SIGSTOP);
        assert_short("the pause", timed(|| overwrite_and_read(1)).1);
        let later = (2..=10).map(|seed| timed(|| overwrite_and_read(seed)).1).max().unwrap();
        assert!(later < Duration::from_millis(500), "the server was awaited again: {later:?}");
        watch_status_until(&cluster.mount, "degraded");

        cluster.servers[1].signal(Signal::SIGCONT);
        Pattern(10).check("raid/file", SIZE);
        cluster.mount.admin("online 1").succeeded();
        cluster.mount.assert_clean();
        cluster.lose(2);
        Pattern(10).check("raid/file", SIZE);
    });
}

#[test]
fn a_frozen_server_costs_a_reader_one_pause() {
    isolated_alone(|| {
        let cluster = Cluster::start();
        Pattern(1).write("raid/file", 16 * MIB);
        cluster.mount.remount();
        cluster.servers[2].signal(Signal::SIGSTOP);
        assert_short("the whole read", timed(|| Pattern(1).check("raid/file", 16 * MIB)).1);
    });
}

fn assert_one_short_pause(writer: SyncingWriter) {
    writer.await_progress();
    let ledger = writer.finish();
    assert_short("the longest pause", ledger.longest_pause);
    ledger.check();
}

#[test]
fn two_frozen_servers_at_level_6_cost_one_pause() {
    isolated_alone(|| {
        let cluster = Cluster::with(5, "--level 6");
        let writer = SyncingWriter::start("raid/log");
        [0, 3].iter().for_each(|id| cluster.servers[*id].signal(Signal::SIGSTOP));
        watch_status_until(&cluster.mount, "degraded");
        assert_one_short_pause(writer);
    });
}

#[test]
fn a_server_that_stalls_some_requests_costs_small_syncs_one_pause() {
    isolated_alone(|| {
        let flags = |id| if id == 3 { "--delay-every 200" } else { "" };
        let cluster = Cluster::on((0..4).map(|id| Server::new(id, flags(id))).collect(), "");
        let writer = SyncingWriter::start("raid/log");
        // A stall that hits a record of the journal leaves the server behind in nothing.
        watch_status(&cluster.mount, "it is behind, or has stalled five times", |status| {
            status["state"] == "degraded" || cluster.mount.counter("requests")[3] > 1000
        });
        assert_one_short_pause(writer);
    });
}

#[test]
fn a_server_that_stalls_some_requests_costs_large_writes_one_pause() {
    isolated_alone(|| {
        let flags = |id| if id == 3 { "--delay-every 200" } else { "" };
        let cluster = Cluster::on((0..4).map(|id| Server::new(id, flags(id))).collect(), "");
        let (mut seed, mut longest) = (0, Duration::ZERO);
        wait_within(Duration::from_secs(30), "the server is dropped", || {
            seed += 1;
            longest = longest.max(timed(|| Pattern(seed).write("raid/file", 8 * MIB)).1);
            cluster.mount.status()["state"] == "degraded"
        });
        assert_short("the longest pause", longest);
        Pattern(seed).check("raid/file", 8 * MIB);
    });
}

#[test]
fn status_answers_while_every_server_is_frozen() {
    isolated_alone(|| {
        let cluster = Cluster::start();
        let writer = SyncingWriter::start("raid/log");
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGSTOP));
        watch_status_until(&cluster.mount, "unavailable");
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGCONT));
        writer.await_progress();
        writer.finish().check();
    });
}

#[test]
fn a_server_of_forty_tebibytes_starts_at_once() {
    isolated_alone(|| {
        let mut cluster = Cluster::on(Server::several(4, "--size 40T"), "");
        Pattern(1).write("raid/file", SIZE);
        cluster.lose(0);
        assert_short("from start to online", timed(|| cluster.regain(0)).1);
    });
}

#[test]
fn unsynced_data_is_safe_after_five_seconds() {
    isolated_alone(|| {
        let cluster = Cluster::start();
        let mut still_open = File::create("raid/file").unwrap();
        still_open.write_all(&Pattern(1).bytes(0, MIB)).unwrap();
        // The delay is the promise.
        thread::sleep(Duration::from_secs(5));
        cluster.mount.kill();
        cluster.mount.start();
        Pattern(1).check("raid/file", MIB);
    });
}
