//! `send`, `receive`, `replicate` and `promote`, between volumes of different shapes.

use std::fs;

use nix::errno::Errno;
use raid5_tests::harness::*;
use serde_json::json;

/// Everything that a filesystem keeps of a tree.
pub fn everything(top: &str) -> String {
    sh(&format!(
        "cd {top}; find . -printf '%p %y %m %U:%G %n %s %b %T@ %l\\n' | LC_ALL=C sort | cat -v
         find . -type f -print0 | LC_ALL=C sort -z | xargs -0r cksum | cat -v
         find . -print0 | LC_ALL=C sort -z | xargs -0 getfattr -hd -m - -e hex | cat -v
         find . -type c -exec stat -c %t:%T {{}} +"
    ))
}

pub fn make_oddities(top: &str) {
    sh(&format!(
        r#"mkdir -p {top}/deep/er; cd {top}
           echo tiny >tiny; ln tiny deep/link; ln -s /nowhere dangling; mkfifo pipe; mknod null c 1 3
           echo odd >$'not \xff UTF-8\n'; truncate -s 50M sparse; echo end >>sparse
           setfattr -n user.long -v "$(head -c 9000 /dev/zero | tr '\0' x)" tiny
           setfacl -m u:daemon:rx,d:u:nobody:rwx deep; chown nobody:daemon deep/er; chmod 3775 deep/er
           touch -d '1969-01-01 0:0:0.5' tiny"#
    ));
    Pattern(1).write(format!("{top}/large"), 5 * MIB + 3);
}

/// A volume of two servers, mounted at `name`.
fn other_volume(name: &str, first_server: usize) -> (Vec<Server>, Mount) {
    let mut servers =
        Vec::from_iter((first_server..first_server + 2).map(|it| Server::new(it, "--size 256M")));
    servers.iter_mut().for_each(Server::start);
    let (config, mount) =
        (format!("--config {name}.toml"), Mount::new(name, &format!("--config {name}.toml")));
    fs::write(format!("{name}.toml"), "").unwrap();
    run(&format!(
        "raid5-admin init --servers {},{} {}",
        servers[0].address,
        servers[1].address,
        keyed(&config)
    ))
    .succeeded();
    mount.start();
    (servers, mount)
}

fn send(from: &Mount, what: &str, file: &str) -> u64 {
    sh(&format!("{} >{file}", from.admin_line(&format!("send {what}"))));
    fs::metadata(file).unwrap().len()
}

fn receive(to: &Mount, file: &str, flags: &str) -> Outcome {
    Outcome::of(
        command(&to.admin_line(&format!("receive {flags}"))).stdin(fs::File::open(file).unwrap()),
    )
}

fn names(mount: &Mount) -> Vec<String> {
    mount.snapshots().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn everything_arrives_and_later_only_what_has_changed() {
    isolated(|| {
        let (cluster, (_servers, replica)) = (Cluster::start(), other_volume("copy", 10));
        let (source, follower, far_follower) =
            (&cluster.mount, Mount::new("b", ""), Mount::new("c", &replica.flags));
        [&follower, &far_follower].into_iter().for_each(Mount::start);
        make_oddities("raid/home");
        sh("cp raid/home/large raid/clone; fallocate -l 1M raid/reserved; chattr +i raid/reserved");
        source.admin("snapshot create a").succeeded();
        assert!(send(&follower, "a", "full") < 5 * MIB + 100 * KIB);
        assert_eq!(receive(&far_follower, "full", "--json").json()["name"], "a");
        assert_eq!(everything("copy"), everything("raid/.snapshots/a"));
        assert!(sh("lsattr c/reserved").contains("-i-"));

        sh("cd raid; mv home house; cp clone second; rm house/tiny; truncate -s 3M clone; fallocate -p -o 8k -l 8k house/large
            dd if=/dev/urandom of=house/large bs=4k seek=300 count=25 conv=notrunc status=none");
        source.admin("snapshot create b").succeeded();
        assert!(send(source, "--from a b", "more") < 110 * KIB);
        assert!(receive(&replica, "more", "").succeeded().contains("Received the snapshot b"));
        for (copy, original) in [("copy", "b"), ("c", "b"), ("c/.snapshots/a", "a")] {
            assert_eq!(everything(copy), everything(&format!("raid/.snapshots/{original}")));
        }
        assert!(replica.status()["space"]["used"].as_u64().unwrap() < 8 * MIB);

        for top in ["copy", "c"] {
            assert_eq!(errno(fs::write(format!("{top}/new"), "")), Errno::EROFS);
            assert_eq!(errno(fs::write(format!("{top}/second"), "")), Errno::EROFS);
            assert_eq!(
                errno(fs::File::options().write(true).open(format!("{top}/second"))),
                Errno::EROFS
            );
            assert_eq!(errno(fs::remove_file(format!("{top}/second"))), Errno::EROFS);
        }
        replica.admin("snapshot rollback a").refused(1, &["replica", "promote"]);
        replica.admin("snapshot delete b").refused(1, &["the next copy builds on"]);
        replica.assert_clean();
    });
}

#[test]
fn stream_that_is_cut_damaged_or_for_another_volume_changes_nothing() {
    isolated(|| {
        let (cluster, (_servers, replica)) = (Cluster::start(), other_volume("copy", 10));
        let source = &cluster.mount;
        for name in ["a", "b", "c"] {
            Pattern(1).write(format!("raid/{name}"), 3 * MIB);
            source.admin(&format!("snapshot create {name}")).succeeded();
        }
        for (what, file) in [("a", "a"), ("--from a b", "ab"), ("--from b c", "bc")] {
            send(source, what, file);
        }
        source.admin("send d").refused(1, &["no snapshot named d"]);
        receive(source, "a", "").refused(1, &["has that snapshot already"]);
        sh("echo mine >copy/own");
        receive(&replica, "a", "").refused(1, &["files of its own", "--make-replica"]);
        sh("rm copy/own");
        replica.admin("snapshot create a").succeeded();
        receive(&replica, "a", "").succeeded();
        let before = everything("copy");
        sh(
            "head -c 2M ab >cut; cp ab bad; printf x | dd of=bad bs=1 seek=2000000 conv=notrunc status=none; cat ab ab >twice; : >empty",
        );
        for (file, words) in [
            ("bad", "damaged after byte"),
            ("twice", "damaged after byte"),
            ("empty", "cut short after 0"),
            ("raid/a", "not a stream"),
            ("bc", "builds on the snapshot b"),
            ("a", "has that snapshot already"),
            ("cut", "cut short"),
        ] {
            receive(&replica, file, "").refused(1, &[words]);
            assert_eq!(
                (everything("copy"), sh("ls copy/.snapshots")),
                (before.clone(), "a\na.2".to_owned())
            );
        }
        assert!(replica.admin("status").succeeded().contains("receive --abort"));
        assert_eq!(replica.json("receive --abort")["aborted"], true);

        let (_others, stranger) = other_volume("stranger", 20);
        stranger.admin("snapshot create x").succeeded();
        send(&stranger, "x", "x");
        receive(&replica, "x", "").refused(1, &["a replica of another"]);
        replica.assert_clean();
    });
}

#[test]
fn replicate_goes_on_after_a_broken_connection_and_keeps_what_the_next_run_needs() {
    isolated(|| {
        let (mut cluster, (_servers, replica)) = (Cluster::start(), other_volume("it's", 10));
        cluster.mount.flags = format!("--http {}", web::HTTP);
        cluster.mount.remount();
        let source = &cluster.mount;
        // It passes on 12 MiB of each stream, and notes all that it has passed.
        fs::write("ssh", "#!/bin/bash\n[[ $1 == nas ]] || exit 255\nhead -c 12M | tee -a passed | sh -c \"$2\" >answer\n[[ $2 == *--describe* ]] || ! grep -q 'cut short' answer || exit 255\ncat answer\n").unwrap();
        sh("chmod +x ssh");
        let replicate =
            |flags: &str| format!("replicate nas:{} --ssh ./ssh {flags}", replica.point);
        source
            .admin("replicate elsewhere:/mnt --ssh ./ssh")
            .refused(1, &["no answer", "elsewhere:/mnt"]);
        fs::write("ssh-as-user", format!("#!/bin/sh\nexec {AS_NOBODY} sh -c \"$2\"\n")).unwrap();
        sh("chmod +x ssh-as-user");
        source
            .admin(&format!("replicate nas:{} --ssh ./ssh-as-user", replica.point))
            .refused(1, &["add --sudo"]);
        source.admin(&format!("replicate {}", source.point)).refused(1, &["this very volume"]);
        source.admin("snapshot create named").succeeded();
        Pattern(1).write("raid/file", 30 * MIB);
        let first = source.json(&replicate(""));
        assert_eq!(
            (&first["sent"][0], first["sent"].as_array().unwrap().len()),
            (&json!("named"), 2)
        );
        assert!(fs::metadata("passed").unwrap().len() < 33 * MIB);
        Pattern(1).check("it's/file", 30 * MIB);
        let held = first["sent"][1].as_str().unwrap();
        source.admin(&format!("snapshot delete {held}")).refused(1, &["--forget"]);
        assert_eq!(source.json(&replicate(""))["sent"], json!([]));

        Pattern(2).write("raid/file", MIB);
        let (second, time) = timed(|| {
            source.json(&replicate("--limit 512K --keep-hourly 0 --keep-daily 0 --keep-weekly 0"))
        });
        assert!(time.as_millis() > 1700, "{time:?}");
        assert_eq!(second["thinned"], json!([held]));
        let kept = ["named", second["sent"][0].as_str().unwrap()];
        assert!(names(source) == kept && names(&replica) == kept);

        assert!(source.admin("status").succeeded().contains("The last good copy on nas:"));
        assert_eq!(replica.status()["replica"]["overdue"], false);
        for mount in [source, &replica] {
            mount.admin("set backup_overdue 1s").succeeded();
            wait_until("it is overdue", || mount.status()["warnings"][0]["kind"] == "backup");
        }
        let metrics = web::scrape();
        assert!(
            metrics
                .iter()
                .any(|(name, age)| name.starts_with("raid5_backup_age_seconds") && *age >= 1.0)
        );
        assert_eq!(metrics["raid5_warning kind=backup"], 1.0);
        source.admin(&replicate("--forget")).succeeded();
        assert_eq!(
            (source.status()["backups"].clone(), names(source)),
            (json!([]), strings("named"))
        );
    });
}

#[test]
fn after_a_disaster_the_replica_takes_over_and_later_gives_the_work_back() {
    isolated(|| {
        let (mut cluster, (_servers, replica)) = (Cluster::start(), other_volume("copy", 10));
        let replicate = |from: &Mount, to: &Mount, flags: &str| {
            from.admin(&format!("replicate {} --json {flags}", to.point))
        };
        make_oddities("raid/home");
        run("raid5-admin replicate copy").succeeded();
        let before = everything("raid");
        assert!(
            replicate(&replica, &cluster.mount, "")
                .exited(1)
                .contains("the source of this replica")
        );
        run("raid5-admin --mount raid replicate copy/home").refused(1, &["a whole volume"]);
        cluster.mount.admin("promote").refused(1, &["not a replica"]);
        cluster.mount.kill();
        cluster.servers.iter_mut().for_each(Server::destroy);

        replica.admin("promote").succeeded();
        assert_eq!(everything("copy"), before);
        sh("echo more >>copy/home/tiny");
        sh("mkdir copy/home/since; echo work >copy/home/since/file");
        let (_new_servers, new) = other_volume("new", 20);
        replicate(&replica, &new, "").succeeded();
        sh("echo late >copy/late");
        new.admin("promote").succeeded();
        sh("echo again >new/home/since/file");

        assert_eq!(replicate(&new, &replica, "").json()["code"], "refused");
        let back = replicate(&new, &replica, "--make-replica").json();
        assert!(back["bytes"].as_u64().unwrap() < 10 * KIB, "{back}");
        assert_eq!(everything("copy"), everything("new"));
        assert_eq!(
            sh(&format!("cat copy/.snapshots/{}/late", back["saved"].as_str().unwrap())),
            "late"
        );
        assert_eq!(errno(fs::write("copy/more", "")), Errno::EROFS);
        [&replica, &new].into_iter().for_each(Mount::assert_clean);

        // A former source has snapshots in common, and its timer may still run.
        let (_old_servers, old) = other_volume("old", 30);
        replicate(&new, &old, "").succeeded();
        old.admin("promote").succeeded();
        for round in 0..3 {
            sh(&format!("echo {round} >old/stale"));
            assert!(replicate(&old, &replica, "").exited(1).contains("a replica of another"));
        }
        assert!(names(&old).len() <= names(&new).len() + 2);
    });
}

#[test]
fn lost_blocks_are_reported_until_the_file_is_restored_and_the_rest_is_sent() {
    isolated(|| {
        let (cluster, (_servers, replica)) = (Cluster::start(), other_volume("copy", 10));
        let source = &cluster.mount;
        Pattern(1).write("raid/hurt", 2 * MIB);
        Pattern(2).write("raid/whole", 2 * MIB);
        source.destroy_block(source.locate("raid/hurt", MIB).0, 1);
        source.admin("snapshot create a").succeeded();
        let mut send = command(&source.admin_line("send a"));
        Outcome::of(send.stdout(fs::File::create("stream").unwrap()))
            .refused(1, &["4.0 KiB are lost", "hurt"]);
        assert!(
            receive(&replica, "stream", "")
                .exited(1)
                .contains("zeros where the sender had lost data: hurt")
        );
        Pattern(2).check("copy/whole", 2 * MIB);
        let mut expected = Pattern(1).bytes(0, 2 * MIB);
        expected[MIB as usize..][..BLOCK as usize].fill(0);
        assert!(fs::read("copy/hurt").unwrap() == expected);

        let replicate = format!("replicate {} --json", replica.point);
        let outcome = source.admin(&replicate);
        assert_eq!((outcome.code, &outcome.json()["lost_files"]), (Some(1), &json!(["hurt"])));
        assert_eq!(
            (&source.status()["backups"][0]["time"], &replica.status()["replica"]["has_gaps"]),
            (&json!(null), &json!(true))
        );
        Pattern(1).write("raid/hurt", 2 * MIB);
        source.admin(&replicate).succeeded();
        Pattern(1).check("copy/hurt", 2 * MIB);
        assert_eq!(replica.status()["warnings"], json!([]));

        // Of two lost blocks in one chunk, the replica has had the first.
        sh("dd if=/dev/urandom of=raid/whole bs=4k seek=1 count=1 conv=notrunc status=none");
        [0, BLOCK]
            .into_iter()
            .for_each(|offset| source.destroy_block(source.locate("raid/whole", offset).0, 1));
        for _ in 0..2 {
            source.admin(&replicate).exited(1);
            Pattern(2).check_start("copy/whole", BLOCK);
        }
        sh("rm raid/whole");
        source.admin(&replicate).succeeded();

        replica.destroy_block(replica.locate("copy/hurt", 0).0, 1);
        replica.admin("scrub").exited(1);
        wait_until("the loss is listed", || replica.status()["state"] == "damaged");
        assert_eq!(source.admin(&replicate).json()["target_damaged"], true);
        source.admin(&format!("{replicate} --full")).exited(1);
        Pattern(1).check("copy/hurt", 2 * MIB);
        for name in names(&replica).iter().rev().skip(1) {
            replica.admin(&format!("snapshot delete {name}")).succeeded();
        }
        replica.await_state("healthy");
        source.admin(&replicate).succeeded();
    });
}

#[test]
fn target_that_was_too_small_catches_up_once_the_large_file_is_deleted() {
    isolated(|| {
        let (cluster, (_servers, replica)) = (Cluster::start(), other_volume("copy", 10));
        let (source, replicate) = (&cluster.mount, format!("replicate {}", replica.point));
        source.admin("set snapshots.daily 2").succeeded();
        wait_until("the schedule has taken one", || source.snapshots().len() == 1);
        Pattern(1).write("raid/huge", 260 * MIB);
        source.admin(&replicate).refused(1, &["copy is full"]);
        sh("rm raid/huge; echo small >raid/small");
        source.admin(&replicate).succeeded();
        assert_eq!((sh("cat copy/*"), names(source)), ("small".to_owned(), names(&replica)));
    });
}
