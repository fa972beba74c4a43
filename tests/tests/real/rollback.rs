//! Rolling a mounted volume back to a snapshot.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

use nix::errno::Errno;
use raid5_tests::harness::*;

/// Returns the name under which the present was saved.
fn roll_back(mount: &Mount, name: &str) -> String {
    mount.json(&format!("snapshot rollback {name}"))["saved"].as_str().unwrap().to_owned()
}

#[test]
fn a_rollback_leaves_nothing_in_the_kernel_and_can_be_undone() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let empty = free_space("raid");
        let state = || (fingerprint("raid"), sh("stat -c '%n %a %h %s %Y' raid raid/* raid/d/*"));
        sh("cd raid && mkdir d && echo old | tee f gone d/f d/gone && ln -s f link");
        let old = state();
        sh("raid5-admin snapshot create old; cd raid; rm gone d/gone; chmod 711 . d
            echo newer | tee f new d/f d/new; ln -sf new link; test ! -e gone; test ! -e d/gone
            raid5-admin snapshot create later; echo unsaved > last");
        let new = state();

        let saved = roll_back(mount, "old");
        assert_eq!(state(), old);
        assert_eq!(errno(fs::metadata("raid/new")), Errno::ENOENT);
        assert_eq!(sh("cat raid/.snapshots/later/f"), "newer");
        assert_eq!(mount.snapshots().len(), 3);
        mount.kill();
        mount.start();
        assert_eq!(state(), old);

        roll_back(mount, &saved);
        assert_eq!(state(), new);
        mount.assert_clean();
        sh("ls raid/.snapshots | xargs -n 1 raid5-admin snapshot delete && rm -r raid/*");
        mount.await_free_space(empty);
    });
}

#[test]
fn a_rollback_changes_the_attributes_of_an_empty_root() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let state = || sh("stat -c '%a %U' raid && getfacl raid");
        let old = state();
        sh("raid5-admin snapshot create s && chown daemon raid && setfacl -m u:nobody:rwx raid");
        assert_ne!(state(), old);
        roll_back(mount, "s");
        assert_eq!(state(), old);
    });
}

#[test]
fn a_descriptor_left_open_is_stale_and_never_reaches_another_file() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        sh("mkdir raid/d; echo old > raid/kept; raid5-admin snapshot create s
            echo newer > raid/kept; echo newer > raid/new; echo newer > raid/unlinked");
        let open = |path| File::options().read(true).write(true).open(path).unwrap();
        let files = ["raid/kept", "raid/new", "raid/unlinked"].map(open);
        fs::remove_file("raid/unlinked").unwrap();
        let (mut listing, past) =
            (fs::read_dir("raid/d").unwrap(), File::open("raid/.snapshots/s/kept").unwrap());
        files.iter().for_each(|file| file.read_exact_at(&mut [0; 5], 0).unwrap());

        roll_back(mount, "s");
        // These take the places in the tree that the open files had.
        sh("echo other | tee raid/a raid/b");
        for file in &files {
            assert_eq!(errno(file.read_at(&mut [0; 5], 0)), Errno::ESTALE);
            assert_eq!(errno(file.write_at(b"wrong", 0)), Errno::ESTALE);
            assert_eq!(errno(file.metadata()), Errno::ESTALE);
        }
        assert_eq!(errno(listing.next().unwrap()), Errno::ESTALE);
        drop(files);
        assert_eq!(sh("cat raid/kept raid/a raid/b"), "old\nother\nother");
        assert_eq!(std::io::read_to_string(past).unwrap(), "old\n");
        mount.assert_clean();
    });
}

#[test]
fn what_a_writer_synced_before_a_rollback_is_in_the_saved_snapshot() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        mount.admin("snapshot create empty").succeeded();
        let writer = SyncingWriter::start("raid/log");
        let reader = thread::spawn(|| while fs::read("raid/log").is_ok() {});
        let saved = roll_back(mount, "empty");
        reader.join().unwrap();
        let ledger = writer.stop();
        assert_eq!(sh("ls -A raid"), "");
        roll_back(mount, &saved);
        ledger.check();
        mount.assert_clean();
    });
}

#[test]
fn a_rollback_that_timed_out_reaches_the_kernel_when_the_servers_return() {
    isolated(|| {
        let mut cluster = Cluster::small();
        cluster.mount.flags = "--io-timeout 2s".to_owned();
        cluster.mount.remount();
        sh("echo old > raid/f; raid5-admin snapshot create s; echo new > raid/f
            cat raid/f raid/.snapshots/s/f; sync raid");
        [0, 1].into_iter().for_each(|id| cluster.lose(id));
        cluster.mount.admin("snapshot rollback s").refused(1, &["may still be done"]);
        cluster.servers[..2].iter_mut().for_each(Server::start);
        wait_until("the old file shows", || fs::read("raid/f").is_ok_and(|text| text == b"old\n"));
        assert_eq!(sh("cat raid/.snapshots/before-rollback-*/f"), "new");
    });
}
