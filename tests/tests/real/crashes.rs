//! `SIGKILL`: what was acknowledged is there afterwards, with no fsck.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::thread;

use nix::sys::signal::Signal;
use raid5_tests::harness::*;

#[test]
fn the_same_command_mounts_again_after_a_crash() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        mount.start();
        let mut options = File::options();
        options.write(true).create(true).custom_flags(libc::O_SYNC);
        let mut still_open = options.open("raid/file").unwrap();
        still_open.write_all(&Pattern(1).bytes(0, MIB)).unwrap();
        mount.kill();
        mount.start();
        Pattern(1).check("raid/file", MIB);
        mount.assert_clean();
    });
}

#[test]
fn killing_everything_and_wiping_a_server_loses_nothing_that_was_synced() {
    isolated(|| {
        let mut cluster = Cluster::start();
        let mut ledgers = Vec::new();
        for wiped in 0..4 {
            let writers =
                ["a", "b"].map(|name| SyncingWriter::start(&format!("raid/{name}{wiped}")));
            // Frozen first, so that no process sees another die.
            cluster.servers.iter().for_each(|server| server.signal(Signal::SIGSTOP));
            cluster.mount.kill();
            cluster.servers.iter_mut().for_each(Server::kill);
            ledgers.extend(writers.map(SyncingWriter::stop));

            cluster.servers[wiped].destroy();
            cluster.servers.iter_mut().for_each(Server::start);
            cluster.mount.start();
            ledgers.iter().for_each(Ledger::check);
            cluster.mount.admin(&format!("repair {wiped}")).succeeded();
            cluster.mount.assert_clean();
        }
    });
}

#[test]
fn a_file_replaced_by_rename_is_whole_after_a_crash() {
    isolated(|| {
        let cluster = Cluster::start();
        Pattern(0).write("raid/current", MIB);
        let replacer = thread::spawn(|| -> std::io::Result<()> {
            loop {
                fs::write("raid/next", Pattern(1).bytes(0, MIB))?;
                fs::rename("raid/next", "raid/current")?;
            }
        });
        wait_until("it is replaced", || {
            fs::read("raid/current").is_ok_and(|found| found == Pattern(1).bytes(0, MIB))
        });
        sh("sync raid");
        cluster.mount.kill();
        assert!(replacer.join().unwrap().is_err());
        cluster.mount.start();
        Pattern(1).check("raid/current", MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_crash_frees_files_that_were_unlinked_while_open() {
    isolated(|| {
        let cluster = Cluster::small();
        let empty = free_space("raid");
        Pattern(1).write("raid/file", 32 * MIB);
        let open = File::open("raid/file").unwrap();
        fs::remove_file("raid/file").and_then(|()| open.sync_all()).unwrap();
        cluster.mount.kill();
        cluster.mount.start();
        wait_until("the space is free", || free_space("raid") > empty - MIB);
        cluster.mount.assert_clean();
    });
}
