//! Direct and asynchronous writes, as virtual machines and databases make them.

use std::fs;

use raid5_tests::harness::*;

#[test]
fn reader_never_keeps_old_bytes_after_an_asynchronous_write() {
    isolated(|| {
        let _cluster = Cluster::start();
        python(
            "import threading
             open('raid/f', 'wb').write(bytes(1 << 20))
             reader, aio = os.open('raid/f', os.O_RDONLY), Aio()
             writer = os.open('raid/f', os.O_RDWR | os.O_DIRECT)
             def read():
                 while True: os.pread(reader, 1 << 20, 0)
             threading.Thread(target=read, daemon=True).start()
             for round in range(1, 200):
                 data = bytes([round]) * (1 << 20)
                 assert aio.write(writer, data, 0) == len(data)
                 assert os.pread(reader, 1 << 20, 0) == data, round",
        );
    });
}

#[test]
fn qemu_writes_an_image_beside_a_reader_with_each_kind_of_asynchronous_io() {
    isolated(|| {
        let team = Team::start(2);
        sh(
            "truncate -s 16M b/disk; timeout 300 sh -c 'while :; do cat b/disk; done' &>/dev/null &",
        );
        for (kind, byte) in [("native", 1), ("io_uring", 4), ("threads", 7)] {
            let commands = String::from_iter((byte..byte + 3).map(|byte| {
                let write = |at| format!("-c 'aio_write -q -P {byte} {at}M 2M' ");
                String::from_iter((0..16).step_by(2).map(write)) + "-c aio_flush "
            }));
            let last = byte + 2;
            sh(&format!(
                "qemu-io -f raw --cache=none --aio={kind} {commands} -c 'read -P {last} 0 16M' b/disk
                 for mount in b a; do cmp $mount/disk <(head -c 16M /dev/zero | tr '\\0' '\\{last:o}'); done"
            ));
        }
        team.mounts[0].assert_clean();
    });
}

#[test]
fn appends_of_two_mounts_land_in_order_however_they_are_asked_for() {
    isolated(|| {
        let _team = Team::start(2);
        python(
            "data, flags = os.urandom(16 << 20), os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DIRECT
             assert Aio().write(os.open('b/large', flags), data, 0) == len(data)
             assert open('a/large', 'rb').read() == data

             for name, access in [('w', os.O_WRONLY), ('rw', os.O_RDWR)]:
                 files = [os.open(f'{mount}/{name}', access | os.O_CREAT) for mount in 'ab']
                 records = [b'%d ' % number * 300 for number in range(12)]
                 for number, record in enumerate(records):
                     assert os.pwritev(files[number % 2], [record], 0, os.RWF_APPEND) == len(record)
                 assert open(f'a/{name}', 'rb').read() == b''.join(records), name",
        );
    });
}

#[test]
fn direct_write_that_fails_cuts_off_nothing_that_another_mount_has_added() {
    isolated(|| {
        let _cluster = Cluster::small();
        Mount::new("b", "").start();
        let mut program = Paused::start(
            "open('b/f', 'w').close()
             file = os.open('b/f', os.O_RDWR | os.O_DIRECT)
             input('\\n')
             assert refusal(os.pwrite, file, aligned(bytes(4096)), 1 << 20) == 'ENOSPC'
             input('\\n')
             os.ftruncate(file, 2)",
        );
        sh("echo added >>raid/f");
        Pattern(1).fill("raid/filler");
        program.step();
        assert_eq!(sh("cat raid/f; rm raid/filler"), "added");
        program.finish();
        assert_eq!(sh("cat raid/f"), "ad");
    });
}

#[test]
fn postgresql_goes_on_through_a_failover_with_every_transaction() {
    isolated(|| {
        let cluster = Cluster::start();
        let follower = Mount::new("b", "");
        follower.start();
        let programs = sh("ls -d /usr/lib/postgresql/*/bin | tail -n 1");
        let line = |line: &str| {
            format!("{AS_NOBODY} env PGHOST=/tmp PGDATABASE=postgres {programs}/{line}")
        };
        let number =
            |query: &str| sh(&line(&format!("psql -Atc '{query}'"))).parse::<u64>().unwrap();
        let start = || sh(&line("pg_ctl -D b/db -l /tmp/log -o '-k /tmp' start >/dev/null"));
        sh("install -d -o nobody b/db");
        sh(&line("initdb --data-checksums --no-sync b/db"));
        start();
        sh(&line("pgbench --initialize --quiet"));
        let mut load = command(&line("pgbench --client=2 --transactions=600")).spawn().unwrap();
        let done = || number("select count(*) from pgbench_history");
        wait_until("transactions are made", || done() > 100);
        cluster.mount.kill();
        assert!(done() < 1200 && load.wait().unwrap().success());
        assert_eq!(follower.status()["role"], "leader");

        sh(&line("pg_ctl -D b/db stop --mode=immediate"));
        follower.remount();
        start();
        assert_eq!(done(), 1200);
        let balance = "select abs((select sum(abalance) from pgbench_accounts) - sum(delta)) from pgbench_history";
        assert_eq!(number(balance), 0);
        sh(&line("pg_ctl -D b/db stop"));
        sh(&line("pg_checksums b/db"));
        assert!(!fs::read_to_string("/tmp/log").unwrap().contains("PANIC"));
    });
}
