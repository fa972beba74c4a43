//! Encrypted volumes: what their servers can see, and what it takes to open one.

use std::collections::BTreeSet;
use std::fs;

use raid5_tests::harness::*;

const SECRET: &str = "Kingfisher";

fn encrypted() -> Cluster {
    sh("raid5-admin keygen volume.key");
    Cluster::on(Server::several(4, "--size 128M"), "--encrypt --volume-key-file volume.key")
}

/// Puts the word into every kind of record, leaves some only in the journal, and lists the files that have it.
fn leaks(cluster: &Cluster) -> Vec<String> {
    let mount = &cluster.mount;
    sh(&format!(
        "cd raid; mkdir {SECRET}; cd {SECRET}
         echo {SECRET} > tiny; ln -s {SECRET} link; setfattr -n user.{SECRET} -v {SECRET} tiny
         for file in {SECRET}-lost large; do head -c 20M <(yes {SECRET}) > $file; done; sync ."
    ));
    mount.admin(&format!("snapshot create {SECRET}")).succeeded();
    mount.destroy_block(mount.locate(&format!("raid/{SECRET}/{SECRET}-lost"), 0).0, 1);
    mount.admin("scrub").exited(1);
    assert!(mount.status()["lost_files"].to_string().contains(SECRET));
    sh(&format!("echo {SECRET} > raid/journal-{SECRET}; sync raid"));
    mount.kill();
    Vec::from_iter(sh(&format!("grep -rl {SECRET} server? || true")).lines().map(str::to_owned))
}

#[test]
fn plain_volume_shows_its_servers_names_and_contents() {
    isolated(|| {
        let leaks = leaks(&Cluster::small()).join(" ");
        assert!(["slab", "journal", "roots"].iter().all(|kind| leaks.contains(kind)), "{leaks}");
    });
}

#[test]
fn no_name_attribute_or_content_reaches_a_server() {
    isolated(|| {
        let cluster = encrypted();
        assert_eq!(leaks(&cluster), [""; 0]);
        let asked =
            run(&keyed(&format!("raid5-admin status --json --servers {}", cluster.addresses())));
        assert!(!asked.text().contains(SECRET));
        let status = asked.json();
        assert_eq!((&status["encrypted"], &status["state"]), (&true.into(), &"damaged".into()));

        cluster.mount.start();
        assert_eq!(
            sh(&format!("cat raid/journal-{SECRET} raid/{SECRET}/tiny")),
            format!("{SECRET}\n{SECRET}")
        );
        sh(&format!("cmp raid/{SECRET}/large <(head -c 20M <(yes {SECRET}))"));
        assert!(cluster.mount.status()["lost_files"].to_string().contains(SECRET));
    });
}

#[test]
fn rebuilds_scrubs_moves_and_salvage_work_as_on_any_volume() {
    isolated(|| {
        let mut cluster = encrypted();
        cluster.mount.admin("set compression zstd").succeeded();
        Pattern(1).write("raid/file", 24 * MIB);
        sh("seq 1000000 > raid/text");
        cluster.replace(1);
        let address = cluster.start_blank(128);
        cluster.mount.admin(&format!("add {address}")).succeeded();
        cluster.mount.admin("reshape --level 6").succeeded();
        cluster.mount.assert_clean();
        cluster.mount.unmount();
        cluster.servers[..2].iter_mut().for_each(Server::destroy);
        Mount::new("raid", "--salvage").start();
        Pattern(1).check("raid/file", 24 * MIB);
        sh("cmp raid/text <(seq 1000000)");
    });
}

#[test]
fn mounts_with_the_key_share_it_and_the_servers_key_opens_nothing() {
    isolated(|| {
        let cluster = encrypted();
        let second = Mount::new("second", "");
        second.start();
        Pattern(1).write("second/streamed", 40 * MIB);
        Pattern(1).check("raid/streamed", 40 * MIB);
        second.remount();
        Pattern(1).check("second/streamed", 40 * MIB);

        let flags = keyed(&format!("--config /dev/null --servers {}", cluster.addresses()));
        sh("raid5-admin keygen other.key");
        for more in ["", "--salvage"] {
            Mount::new("third", &format!("{flags} {more}"))
                .try_start()
                .refused(1, &["encrypted", "--volume-key-file"]);
        }
        for key in [KEY_FILE, "other.key"] {
            Mount::new("third", &format!("{flags} --volume-key-file {key}"))
                .try_start()
                .refused(1, &["does not hold"]);
        }
        cluster.mount.kill();
        wait_until("the other leads", || second.status()["role"] == "leader");
        Pattern(1).check("second/streamed", 40 * MIB);
    });
}

#[test]
fn leader_does_not_talk_to_one_who_has_only_the_servers_key() {
    isolated(|| {
        const ADDRESS: &str = "127.0.0.1:8100";
        let mut cluster = encrypted();
        cluster.mount.flags = format!("--listen {ADDRESS}");
        cluster.mount.remount();
        // The leader of a plain volume would finish the handshake, and only then find the protocol wrong.
        run(&keyed(&format!("raid5-admin status --servers {ADDRESS}")))
            .refused(1, &["its key is not"]);
    });
}

#[test]
fn replica_is_encrypted_too_unless_the_owner_says_otherwise() {
    isolated(|| {
        let cluster = encrypted();
        let source = &cluster.mount;
        source.admin("set compression lz4").succeeded();
        sh(&format!(
            "head -c 3M <(yes {SECRET}) > raid/{SECRET}; cp raid/{SECRET} raid/copy; raid5-admin keygen far.key"
        ));
        Mount::new("plain", "--config /dev/null --local p0,p1").start();
        Mount::new("far", "--local f0,f1 --volume-key-file far.key").start();
        source.admin("replicate plain").refused(1, &["encrypted", "--unencrypted"]);
        source.admin("replicate far").succeeded();
        sh(&format!("cmp raid/copy far/{SECRET}; ! grep -r {SECRET} p? f?"));
        source.admin("replicate plain --unencrypted").succeeded();
        sh("cmp raid/copy plain/copy");
    });
}

/// Runs a command on a terminal, types a line at each prompt, and returns its exit status and all that it showed.
fn at_terminal(line: &str, answers: &[&str]) -> String {
    python(&format!(
        "import os, pty, termios, time
pid, terminal = pty.fork()
if pid == 0:
    os.execvp('sh', ['sh', '-c', {line:?}])
shown, answers = b'', {answers:?}
try:
    while True:
        shown += os.read(terminal, 1000)
        if answers and shown.endswith((b'volume: ', b'again: ')):
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, (answers.pop(0) + '\\n').replace('CTRL-C\\n', chr(3)).encode())
except OSError:
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), shown.decode())"
    ))
}

#[test]
fn passphrase_is_asked_for_and_can_be_changed_without_rewriting() {
    isolated(|| {
        const OLD: &str = "äpfel und birnen";
        let mut servers = Server::several(3, "--size 64M");
        servers.iter_mut().for_each(Server::start);
        let cluster = Cluster { servers, mount: Mount::new("raid", "") };
        let (init, mount) = (
            keyed(&format!("raid5-admin init --encrypt --servers {}", cluster.addresses())),
            &cluster.mount,
        );
        assert!(at_terminal(&init, &["short"]).contains("8 to 512"));
        assert!(at_terminal(&init, &[OLD, "another one"]).contains("differ"));
        let shown = at_terminal(&init, &[OLD, OLD]);
        assert!(
            shown.starts_with("0 ") && shown.contains("encrypted") && !shown.contains(OLD),
            "{shown}"
        );

        run(&format!("setsid --wait {}", mount.command_line()))
            .refused(1, &["terminal", "--volume-key-file"]);
        assert!(
            at_terminal(&mount.command_line(), &["a", "b", "c"])
                .contains("not the volume's passphrase")
        );
        let interrupted = at_terminal(&mount.command_line(), &["CTRL-C"]);
        assert!(
            interrupted.starts_with("130 ") && !interrupted.contains("daemon"),
            "{interrupted}"
        );
        assert!(at_terminal(&mount.command_line(), &["a", OLD]).starts_with("0 "));
        Pattern(1).write("raid/file", 8 * MIB);
        let slots = || BTreeSet::from_iter(cluster.servers.iter().flat_map(key_slots));
        let (written, old_slots) = (mount.counter("blocks_written"), slots());

        sh(&format!(
            "umask 077; echo '{OLD}' > old; printf '\\xef\\xbb\\xbfnew words\\r\\n' > new"
        ));
        mount
            .admin(&format!("change-key --volume-key-file {KEY_FILE}"))
            .refused(1, &["every server holds"]);
        sh("cp -p new raid/inside; ln -s raid/inside link");
        mount.admin("change-key --volume-key-file link").refused(1, &["raid5 volume"]);
        mount.admin("change-key --volume-key-file old").refused(1, &["already"]);
        mount.admin("change-key --volume-key-file new").succeeded();
        assert!(
            mount
                .counter("blocks_written")
                .iter()
                .zip(written)
                .all(|(now, before)| now - before < 64)
        );
        mount.unmount();
        assert_eq!((old_slots.len(), slots().len()), (1, 1));
        assert_ne!(old_slots, slots());
        Mount::new("raid", "--volume-key-file old")
            .try_start()
            .refused(1, &["does not hold", "passphrase"]);
        assert!(at_terminal(&mount.command_line(), &["new words"]).starts_with("0 "));
        Pattern(1).check("raid/file", 8 * MIB);
    });
}

#[test]
fn key_is_not_changed_while_a_spare_would_keep_the_old_one() {
    isolated(|| {
        let mut cluster = encrypted();
        let (spare, id) = (cluster.start_blank(8192), cluster.servers.len() - 1);
        cluster.mount.admin(&format!("add {spare} --spare")).succeeded();
        sh("raid5-admin keygen new.key");
        cluster.servers[id].kill();
        cluster.mount.await_server(id, "unreachable");
        cluster.mount.admin("change-key --volume-key-file new.key").refused(1, &["spare"]);
        cluster.servers[id].start();
        cluster.mount.await_server(id, "spare");
        cluster.mount.admin("change-key --volume-key-file new.key").succeeded();
    });
}

#[test]
fn init_makes_a_volume_key_and_never_replaces_one() {
    isolated(|| {
        const FLAG: &str = "--new-volume-key keys/volume.key";
        run(&keyed(&format!("raid5-admin init --servers 127.0.0.1:1,127.0.0.1:2 {FLAG}")))
            .exited(1);
        let key = sh("cat keys/volume.key");
        let Cluster { mount, .. } = &Cluster::with(3, FLAG);
        assert_eq!(mount.status()["encrypted"], true);
        assert_eq!(sh("cat keys/volume.key; stat -c %a keys/volume.key"), key + "\n600");
    });
}

/// The start of the key slot in each root that a server keeps.
fn key_slots(server: &Server) -> Vec<Vec<u8>> {
    // The costs of stretching a passphrase, which come first.
    const COSTS: [u8; 6] = [1, 0x80, 0x80, 4, 3, 4];
    let ring = fs::read(std::path::Path::new(&server.data).join("raid5.roots")).unwrap();
    ring.windows(40).filter(|bytes| bytes.starts_with(&COSTS)).map(<[u8]>::to_vec).collect()
}

#[test]
fn no_slip_leaves_files_unencrypted_or_the_key_with_the_servers() {
    isolated(|| {
        let mut servers = Server::several(3, "--size 64M");
        servers.iter_mut().for_each(Server::start);
        let cluster = Cluster { servers, mount: Mount::new("raid", "") };
        let init = |flags: &str| {
            run(&keyed(&format!("raid5-admin init --servers {} {flags}", cluster.addresses())))
        };
        sh("umask 077; raid5-admin keygen volume.key; head -c 50 volume.key > cut; touch empty");
        init(&format!("--encrypt --volume-key-file {KEY_FILE}"))
            .refused(2, &["every server holds"]);
        for (file, cause) in [("cut", "cut short"), ("empty", "empty"), ("missing", "No such file")]
        {
            init(&format!("--encrypt --volume-key-file {file}")).refused(1, &[file, cause]);
        }
        // The servers could do this too.
        assert_eq!(init("--json").json()["encrypted"], false);
        Mount::new("raid", "--volume-key-file volume.key")
            .try_start()
            .refused(1, &["not encrypted"]);
        fs::write("own.toml", "encrypted = true").unwrap();
        let flags = keyed(&format!("--config own.toml --servers {}", cluster.addresses()));
        Mount::new("raid", &flags).try_start().refused(1, &["not encrypted"]);
        cluster.mount.start();
        cluster
            .mount
            .admin("change-key --volume-key-file volume.key")
            .refused(1, &["not encrypted"]);

        let local = Mount::new("local", "--local a,b,c --volume-key-file volume.key");
        local.start();
        assert_eq!(local.status()["encrypted"], true);
        local.unmount();
        Mount::new("local", "--local a,b,c").try_start().refused(1, &["encrypted"]);
    });
}
