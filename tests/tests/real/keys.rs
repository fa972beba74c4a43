//! The key file, and what happens when two ends do not share one.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;
use raid5_tests::harness::*;

/// Returns the key's id.
fn keygen(path: &str) -> String {
    run(&format!("raid5-admin keygen {path} --json")).json()["key_id"].as_str().unwrap().to_owned()
}

fn pair(flags: &str) -> Vec<Server> {
    vec![Server::new(0, flags), Server::new(1, flags)]
}

#[test]
fn keygen_writes_a_private_file_and_never_over_another() {
    isolated(|| {
        sh("umask 0 && raid5-admin keygen new/a.key && umask 277 && raid5-admin keygen b.key");
        assert_eq!(sh("stat -c %a new/a.key b.key"), "600\n600");
        let key = fs::read("b.key").unwrap();
        assert_ne!(key, fs::read("new/a.key").unwrap());

        sh("ln -s elsewhere link.key");
        for path in ["b.key", "link.key", "new"] {
            run(&format!("raid5-admin keygen {path}")).refused(1, &[path, "exists"]);
        }
        run("raid5-admin keygen b.key/c.key").refused(1, &["cannot write", "b.key/c.key"]);
        assert_eq!(key, fs::read("b.key").unwrap());
        assert!(!fs::exists("elsewhere").unwrap());

        sh("mkdir full && mount -t tmpfs -o size=4k tmpfs full && echo > full/other");
        run("raid5-admin keygen full/a.key").refused(1, &["No space"]);
        assert!(!fs::exists("full/a.key").unwrap());
    });
}

#[test]
fn no_program_uses_the_network_without_a_sound_key_or_the_word_insecure() {
    isolated(|| {
        sh(&format!("head -c 50 {KEY_FILE} > cut.key; echo hunter2 > word.key; : > empty.key"));
        for program in [
            "raid5-server --data new",
            "raid5-mount raid --servers 127.0.0.1:8000,127.0.0.1:8001",
            "raid5-admin init --servers 127.0.0.1:8000,127.0.0.1:8001",
        ] {
            let with = |flags: &str| run(&format!("{program} {flags}"));
            with("").refused(2, &["raid5-admin keygen", "--key-file", "--insecure"]);
            with(&format!("--insecure --key-file {KEY_FILE}")).refused(2, &["contradict"]);
            with("--key-file missing.key").refused(1, &["missing.key", "No such file", "keygen"]);
            with("--key-file cut.key").refused(1, &["cut.key", "line 1", "cut short"]);
            with("--key-file word.key").refused(1, &["word.key", "line 1", "not a raid5 key"]);
            with("--key-file empty.key").refused(1, &["empty.key", "not a raid5 key"]);
            with("--key-file /dev/zero").refused(1, &["/dev/zero", "over 1 MiB"]);
            let mixed_up = with(&format!("--config {KEY_FILE}"));
            assert!(!mixed_up.stderr.contains(&fs::read_to_string(KEY_FILE).unwrap()[12..24]));
            mixed_up.refused(1, &["line 1", "--key-file"]);
        }
        assert_eq!(sh("ls -A /etc/raid5"), "");
        assert!(!fs::exists("new").unwrap() && !fs::exists("raid").unwrap());
    });
}

#[test]
fn a_key_is_the_same_key_however_it_was_saved() {
    isolated(|| {
        let id = keygen("a.key");
        let key = fs::read_to_string("a.key").unwrap().trim().to_owned();
        let utf16 =
            format!("\u{feff}{key}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let texts = [
            key.clone(),
            format!("\u{feff}{key}\r\n"),
            format!("\n  {} \n\n", key.to_uppercase()),
            format!("{}\n{}\n", &key[..40], &key[40..]),
        ];
        let mut servers = Vec::new();
        for (number, bytes) in texts.map(String::into_bytes).into_iter().chain([utf16]).enumerate()
        {
            fs::write(format!("{number}.key"), bytes).unwrap();
            servers.push(Server::new(number, &format!("--key-file {number}.key")));
        }
        let cluster = Cluster::on(servers, "--key-file a.key");
        cluster.mount.assert_clean();
        let log = cluster.servers[4].log();
        assert!(log.contains(&format!("key {id}")) && log.contains("chmod o="), "{log}");
    });
}

#[test]
fn without_the_key_nothing_is_created_read_or_fenced_and_both_ends_say_why() {
    isolated(|| {
        let (right, wrong) = (keygen("right.key"), keygen("wrong.key"));
        let cluster = Cluster::unmounted(pair("--key-file right.key"), "--key-file right.key");
        cluster.mount.start();
        Pattern(1).write("raid/file", MIB);
        cluster.mount.unmount();
        let files = || sh("find server0 -printf '%p %s %C@\\n' | sort");
        let (before, addresses) = (files(), cluster.addresses());

        for (flag, said, logged) in [
            ("--key-file wrong.key", format!("not key {wrong}"), format!("not key {right}")),
            ("--insecure", "it uses a key".to_owned(), "it runs with --insecure".to_owned()),
        ] {
            for _ in 0..5 {
                // With this timeout, the test would end before a mount that waited.
                Mount::new("other", &format!("{flag} --io-timeout 1h"))
                    .try_start()
                    .refused(1, &["127.0.0.1:8000", &said, "--key-file"]);
            }
            run(&format!("raid5-admin init {flag} --config new.toml --servers {addresses}"))
                .refused(1, &[&said, "--key-file"]);
            wait_until("the server says why", || cluster.servers[0].log().contains(&logged));
            // A minute may have turned meanwhile.
            assert!(cluster.servers[0].log().matches(&logged).count() <= 2);
        }
        assert_eq!(files(), before);
        cluster.mount.start();
        Pattern(1).check("raid/file", MIB);
    });
}

#[test]
fn a_key_holder_does_not_fall_back_to_an_insecure_server() {
    isolated(|| {
        let cluster = Cluster::unmounted(pair("--insecure"), "--insecure");
        Mount::new("raid", &keyed("")).try_start().refused(1, &["it runs with --insecure"]);
        wait_until("the server says why", || cluster.servers[0].log().contains("it uses a key"));

        cluster.mount.start();
        Pattern(1).write("raid/file", 4 * MIB);
        cluster.mount.remount();
        Pattern(1).check("raid/file", 4 * MIB);
    });
}

#[test]
fn a_server_that_returns_with_another_key_is_named_and_left_out() {
    isolated(|| {
        let mut cluster = Cluster::start();
        keygen("wrong.key");
        cluster.lose(1);
        cluster.servers[1].flags = "--key-file wrong.key".to_owned();
        cluster.servers[1].start();
        wait_until("the mount says why", || cluster.mount.log().contains("its key is not"));
        let advice = cluster.mount.admin("status").exited(1);
        assert!(advice.contains("the same --key-file") && !advice.contains("repair"), "{advice}");
        Pattern(1).write("raid/file", MIB);

        cluster.servers[1].kill();
        cluster.servers[1].flags.clear();
        cluster.regain(1);
        cluster.mount.assert_clean();
    });
}

/// Passes connections on to `server`, and keeps all that is sent to it.
fn tap(server: &str) -> (String, Arc<Mutex<Vec<u8>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, seen) = (listener.local_addr().unwrap().to_string(), Arc::default());
    let pass = |mut from: TcpStream, mut to: TcpStream, seen: Arc<Mutex<Vec<u8>>>| {
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                seen.lock().extend(&buffer[..count]);
                let _ = to.write_all(&buffer[..count]);
            }
            let _ = to.shutdown(Shutdown::Both);
        })
    };
    let (server, sent) = (server.to_owned(), Arc::clone(&seen));
    thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            let far = TcpStream::connect(&server).unwrap();
            pass(near.try_clone().unwrap(), far.try_clone().unwrap(), Arc::clone(&sent));
            pass(far, near, Arc::default());
        }
    });
    (address, seen)
}

#[test]
fn data_is_legible_on_the_wire_only_without_a_key() {
    isolated(|| {
        let secret = "the combination is 12345";
        for (first, flags, legible) in [(0, "--insecure".to_owned(), true), (2, keyed(""), false)] {
            let mut servers = [first, first + 1].map(|number| Server::new(number, &flags));
            servers.iter_mut().for_each(Server::start);
            let ((tapped, seen), other) = (tap(&servers[0].address), &servers[1].address);
            // The second time, this must also take `insecure` out of the configuration.
            run(&format!("raid5-admin init {flags} --servers {tapped},{other}")).succeeded();
            let mount = Mount::new("raid", "");
            mount.start();
            fs::write("raid/file", secret.repeat(10_000)).unwrap();
            mount.unmount();
            let seen = seen.lock();
            assert!(seen.len() > secret.len() * 10_000);
            assert_eq!(String::from_utf8_lossy(&seen).contains(secret), legible);
        }
    });
}

#[test]
fn key_is_changed_one_machine_at_a_time_with_no_error() {
    isolated(|| {
        let mut cluster = Cluster::start();
        keygen("new.key");
        sh(&format!("cat {KEY_FILE} new.key > both.key"));
        let mut mounts = [cluster.mount.clone(), Mount::new("other", "")];
        mounts[1].start();
        for key in ["both.key", "new.key"] {
            let flags = format!("--key-file {}", scratch(key));
            // Mounts and servers go in any order.
            for (turn, ids) in [0..2, 2..4].into_iter().enumerate() {
                let writer = SyncingWriter::start(&format!("{}/{key}", mounts[1 - turn].point));
                mounts[turn].flags.clone_from(&flags);
                mounts[turn].remount();
                for id in ids {
                    cluster.servers[id].flags.clone_from(&flags);
                    cluster.lose(id);
                    cluster.regain(id);
                    writer.await_progress();
                }
                writer.finish().check();
            }
        }
        let logs = cluster.mount.log() + &cluster.servers[0].log();
        assert!(!logs.contains("its key is not"), "{logs}");
        Mount::new("old", "").try_start().refused(1, &["its key is not"]);
    });
}
