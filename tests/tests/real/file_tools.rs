//! `file slice` and `file reverse`, which is also called `file mirror`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use raid5_tests::harness::*;

fn local() -> Mount {
    let mount = Mount::new("raid", "--local a,b,c");
    mount.start();
    mount
}

fn tool(arguments: &str) -> Outcome {
    run(&format!("raid5-admin file {arguments}"))
}

fn as_nobody(arguments: &str) -> Outcome {
    run(&format!("{AS_NOBODY} raid5-admin file {arguments}"))
}

fn reversed(length: u64) -> Vec<u8> {
    let mut bytes = Pattern(1).bytes(0, length);
    bytes.reverse();
    bytes
}

fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

/// Starts the tool under strace, which holds up a call of `syscall`, and waits for that moment.
/// Returns strace, and the tool's own process. Ending strace lets the call go on.
fn held_at(syscall: &str, arguments: &str) -> (Child, Pid) {
    let _ = fs::remove_file("trace");
    let line = format!(
        "strace -f -qq -o trace -e signal=none -e trace=execve,{syscall} \
         -e inject={syscall}:delay_enter=600s:when=1 raid5-admin file {arguments}"
    );
    let tracer = command(&line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let trace = || fs::read_to_string("trace").unwrap_or_default();
    wait_until("the tool has come that far", || trace().contains(&format!("{syscall}(")));
    (tracer, Pid::from_raw(trace().split(' ').next().unwrap().parse().unwrap()))
}

/// Returns what the tool printed as an error, once all its processes have ended.
fn release(tracer: Child) -> String {
    signal(&tracer, Signal::SIGKILL);
    String::from_utf8(tracer.wait_with_output().unwrap().stderr).unwrap()
}

#[test]
fn results_are_right_at_every_size_and_outlast_a_crash() {
    isolated(|| {
        let (mount, mut expected) = (local(), Vec::new());
        for size in [0, 1, 100, 3000, BLOCK, 3 * BLOCK + 1, 9 * MIB + 7] {
            let path = format!("raid/mirror{size}");
            Pattern(1).write(&path, size);
            assert_eq!(tool(&format!("reverse {path} --json")).json()["size"], size);
            expected.push((path, reversed(size)));
        }
        let large = 9 * MIB;
        for (size, offset, count) in [
            (0, 0, 0),
            (10, 10, 0),
            (10, 0, 10),
            (10, 2, 3),
            (3 * BLOCK, BLOCK, BLOCK),
            (3 * BLOCK, 0, 3 * BLOCK - 5),
            (large, 1, 4097),
            (large, 5 * MIB, 4 * MIB),
        ] {
            let path = format!("raid/slice{size}-{offset}-{count}");
            Pattern(1).write(&path, size);
            tool(&format!("slice {path} {offset} {count}")).succeeded();
            let mut bytes = Pattern(1).bytes(0, size);
            bytes.drain(offset as usize..(offset + count) as usize);
            expected.push((path, bytes));
        }
        mount.kill();
        mount.start();
        assert_eq!(fs::read_dir("raid").unwrap().count(), expected.len());
        for (path, bytes) in expected {
            assert!(fs::read(&path).unwrap() == bytes, "{path}");
        }
    });
}

#[test]
fn holes_stay_holes_and_memory_stays_small() {
    isolated(|| {
        let _mount = local();
        let file = File::create("raid/sparse").unwrap();
        file.write_all_at(b"first", 5).and_then(|()| file.write_all_at(b"second", GIB)).unwrap();
        file.set_len(TIB).unwrap();
        drop(file);
        tool("slice raid/sparse 1M 3").succeeded();
        tool("mirror raid/sparse").succeeded();
        let meta = fs::metadata("raid/sparse").unwrap();
        assert!(meta.len() == TIB - 3 && meta.blocks() * 512 <= 8 * BLOCK, "{meta:?}");
        assert_eq!(read_uncached("raid/sparse", TIB - 14, 11).unwrap(), b"\0tsrif\0\0\0\0\0");
        assert_eq!(read_uncached("raid/sparse", TIB - GIB - 7, 8).unwrap(), b"\0dnoces\0");

        Pattern(1).write("raid/large", 48 * MIB + 1);
        for edit in ["mirror raid/large", "slice raid/large 0 1", "mirror raid/large"] {
            run(&format!("prlimit --data={} raid5-admin file {edit}", 16 * MIB)).succeeded();
        }
        Pattern(1).check("raid/large", 48 * MIB);
    });
}

#[test]
fn owner_mode_attributes_and_links_to_it_are_kept() {
    isolated(|| {
        let mount = local();
        sh("cd raid; echo -n abcdef | tee rich plain; chown nobody:daemon rich; ln -s rich link
            setfattr -n user.note -v kept rich; setfattr -n user.empty rich
            setfattr -n trusted.note -v too rich; setfacl -m u:daemon:rw rich; chmod 6751 rich
            setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 rich
            setfacl -d -m u:nobody:rwx .");
        let describe = "cd raid; stat -c '%N %U:%G %a' *; getfattr -hd -m - -e hex rich plain";
        let before = sh(describe);
        assert!(before.contains("security.capability") && before.contains("6751"), "{before}");
        tool("mirror raid/link").succeeded();
        tool("slice raid/rich 1 2").succeeded();
        mount.admin("file mirror /plain").succeeded();
        mount.remount();
        assert_eq!(sh(describe), before);
        assert_eq!(sh("cat raid/rich raid/plain"), "fcbafedcba");
    });
}

#[test]
fn user_can_edit_their_own_files_and_no_others() {
    isolated(|| {
        let _mount = local();
        sh("cd raid; mkdir -m 777 open; mkdir -m 700 closed
            echo -n abc | tee open/{own,read-only,group,roots,shared} closed/own own
            chown nobody:nogroup open/{own,read-only} closed/own own; chown nobody:daemon open/group
            setfacl -m u:daemon:r open/own; setfattr -n user.note -v kept open/own
            chmod 444 open/read-only; chmod 666 open/shared; ln -s roots open/link");
        let describe = "stat -c '%U:%G %a' raid/open/own; getfattr -d -m - raid/open/own";
        let before = sh(describe);
        as_nobody("mirror raid/open/own").succeeded();
        as_nobody("slice raid/open/own 0 1").succeeded();
        assert_eq!([sh("cat raid/open/own"), sh(describe)], ["ba", &before]);

        let before = fingerprint("raid");
        for (path, why) in [
            ("open/roots", "Permission denied"),
            ("open/link", "Permission denied"),
            ("open/read-only", "Permission denied"),
            ("closed/own", "Permission denied"),
            ("open/shared", "another user's"),
            ("open/group", "group"),
            ("own", "directory"),
        ] {
            as_nobody(&format!("mirror raid/{path}")).refused(1, &[path, why]);
            as_nobody(&format!("slice raid/{path} 0 1")).refused(1, &[path, why]);
        }
        assert_eq!(fingerprint("raid"), before);
    });
}

#[test]
fn mistakes_are_refused_and_change_nothing() {
    isolated(|| {
        let mut mount = local();
        sh("echo -n 0123456789 | tee outside raid/{file,linked,outside,busy}
            ln raid/linked raid/twin; mkfifo raid/fifo; ln -s ../outside raid/out");
        let (before, writer) =
            (fingerprint("raid"), File::options().append(true).open("raid/busy").unwrap());
        for (arguments, code, why) in [
            ("slice raid/file 5 6", 1, "10 bytes"),
            ("slice raid/file 11 0", 1, "past"),
            ("slice raid/file 1000P 1000P", 1, "past"),
            ("slice raid/file 1 -1", 2, "-1"),
            ("slice raid/file one 1", 2, "OFFSET"),
            ("slice raid/file 1", 2, "COUNT"),
            ("mirror raid/missing", 1, "No such file"),
            ("mirror file", 1, "No such file"),
            ("mirror raid", 1, "not a regular file"),
            ("mirror raid/fifo", 1, "not a regular file"),
            ("mirror outside", 1, "not in the volume"),
            ("mirror outside --mount raid", 1, "not in the volume"),
            ("mirror raid/out", 1, "not in the volume"),
            ("mirror raid/linked", 1, "2 hard links"),
            ("mirror raid/busy", 1, "open for writing"),
        ] {
            tool(arguments).refused(code, &[why]);
        }
        drop(writer);
        mount.flags += " -o ro";
        mount.remount();
        tool("mirror raid/file").refused(1, &["read-only"]);
        assert_eq!([fingerprint("raid"), sh("cat outside")], [&before, "0123456789"]);
    });
}

#[test]
fn full_volume_leaves_the_file_and_the_space_as_they_were() {
    isolated(|| {
        let servers = [0, 1].map(|number| Server::new(number, "--size 64M"));
        let _cluster = Cluster::on(servers.into(), "");
        Pattern(1).write("raid/file", 36 * MIB);
        let free = free_space("raid");
        for edit in ["mirror raid/file", "slice raid/file 1 1"] {
            tool(edit).refused(1, &["unchanged", "no room"]);
            wait_until("the space is back", || free_space("raid") + MIB > free);
        }
        assert_eq!(sh("ls -A raid"), "file");
        Pattern(1).check("raid/file", 36 * MIB);
    });
}

#[test]
fn kill_at_any_step_leaves_the_old_file_or_the_new_and_nothing_else() {
    isolated(|| {
        let (mount, size) = (local(), 5 * MIB);
        for (step, is_done) in
            [("pwrite64", false), ("fsync", false), ("linkat", true), ("renameat2", true)]
        {
            Pattern(1).write("raid/file", size);
            let (tracer, tool) = held_at(step, "mirror raid/file");
            kill(tool, Signal::SIGKILL).unwrap();
            release(tracer);
            let expected = if is_done { reversed(size) } else { Pattern(1).bytes(0, size) };
            assert!(fs::read("raid/file").unwrap() == expected, "{step}");
            assert_eq!(sh("ls -A raid"), "file", "{step}");
            // What is free follows the disk, which other tests share.
            let used = || mount.status()["space"]["used"].as_u64().unwrap();
            wait_until("the space is back", || used() < size + MIB);
        }

        for (step, names) in [("linkat", 1), ("renameat2", 2)] {
            Pattern(1).write("raid/file", size);
            let (tracer, _) = held_at(step, "mirror raid/file");
            sh("sync raid");
            mount.kill();
            assert!(release(tracer).contains("unchanged"));
            mount.start();
            Pattern(1).check("raid/file", size);
            assert_eq!(fs::read_dir("raid").unwrap().count(), names);
        }
        tool("mirror raid/file").succeeded();
        assert_eq!(sh("ls -A raid"), "file");
    });
}

#[test]
fn another_program_that_changes_the_file_wins_and_loses_nothing() {
    isolated(|| {
        let _mount = local();
        for step in ["pwrite64", "renameat2"] {
            fs::write("raid/file", "abc").unwrap();
            let (tracer, _) = held_at(step, "mirror raid/file");
            tool("slice raid/file 0 1").refused(1, &["locked"]);
            let append = || File::options().append(true).open("raid/file")?.write_all(b"d");
            let writer = std::thread::spawn(append);
            wait_until("the writer waits", || sh("cat /proc/locks").contains("BREAKING"));
            assert!(release(tracer).contains("another program"), "{step}");
            writer.join().unwrap().unwrap();
            assert_eq!(sh("ls -A raid; cat raid/file"), "file\nabcd");

            for (change, left) in [
                ("echo -n new > other; mv other file", "file 644 new"),
                ("chmod 600 file", "file 600 abc"),
                ("mv file moved", "moved 644 abc"),
            ] {
                sh("rm raid/*; echo -n abc > raid/file");
                let (tracer, _) = held_at(step, "mirror raid/file");
                sh(&format!("cd raid; {change}"));
                assert!(release(tracer).contains("another program"), "{step}: {change}");
                assert_eq!(sh("cd raid; echo $(ls -A) $(stat -c %a *) $(cat *)"), left);
            }
            fs::remove_file("raid/moved").unwrap();
        }
    });
}

#[test]
fn a_writer_on_another_mount_wins_and_loses_nothing() {
    isolated(|| {
        let _team = Team::start(2);
        for (here, there) in [("a/file", "b/file"), ("b/file", "a/file")] {
            let open = || File::options().append(true).open(there).unwrap();
            let await_close = || {
                let ask = format!("getfattr -n system.raid5.open_elsewhere {here}");
                wait_until("the file is closed", || run(&ask).stderr.contains("No such attribute"));
            };
            fs::write(here, "abc").unwrap();
            let idle = open();
            tool(&format!("mirror {here}")).refused(1, &["open on another mount"]);
            drop(idle);
            for step in ["pwrite64", "renameat2"] {
                for stays_open in [true, false] {
                    await_close();
                    fs::write(here, "abc").unwrap();
                    let (tracer, _) = held_at(step, &format!("mirror {here}"));
                    let mut writer = Some(open());
                    let write = |mut file: File| file.write_all(b"d").unwrap();
                    if !stays_open {
                        writer.take().into_iter().for_each(write);
                        await_close();
                    }
                    assert!(release(tracer).contains("another"), "{step}");
                    writer.into_iter().for_each(write);
                    assert_eq!(fs::read(here).unwrap(), b"abcd", "{step}");
                }
            }
            await_close();
            tool(&format!("mirror {here}")).succeeded();
            assert_eq!(fs::read(there).unwrap(), b"dcba");
            fs::remove_file(here).unwrap();
        }
    });
}
