//! Directories, links, special files and renaming.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::linkat;
use raid5_tests::harness::*;

#[test]
fn every_kind_of_file_keeps_its_attributes_through_a_remount() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("cd raid
            mkdir -p directory/a directory/b
            echo text > file; ln file directory/hard; ln -s file symbolic
            mkfifo fifo; mknod character c 1 3; mknod block b 259 70000
            chown -h 70000:70001 file symbolic; chmod 4751 file
            setfattr -n user.colour -v blue directory; setfattr -n trusted.mark -v 1 file");
        drop(std::os::unix::net::UnixListener::bind("raid/socket").unwrap());
        let everything = "cd raid; stat -c '%N %F %i %h %a %u %g %s %t %T %y %z' * directory/*
                          getfattr -hd -m - *";
        let before = sh(everything);
        cluster.mount.remount();

        assert_eq!(sh(everything), before);
        assert_eq!(
            sh("cd raid && stat -c '%A %h' block character directory fifo file socket symbolic"),
            "brw-r--r-- 1\ncrw-r--r-- 1\ndrwxr-xr-x 4\nprw-r--r-- 1\n-rwsr-x--x 2\nsrwxr-xr-x 1\nlrwxrwxrwx 1"
        );
        assert_eq!(fs::metadata("raid/block").unwrap().rdev(), libc::makedev(259, 70000));
        assert_eq!(sh("echo more >> raid/directory/hard && cat raid/symbolic"), "text\nmore");
        assert_eq!(xattr::get("raid/directory", "user.colour").unwrap().unwrap(), b"blue");
    });
}

#[test]
fn rename_honours_noreplace_and_exchange() {
    isolated(|| {
        let cluster = Cluster::start();
        sh("mkdir -p raid/a/directory raid/b; echo 1 > raid/a/directory/inner
            echo 2 > raid/b/file");
        let rename = |from: &str, to: &str, flags| renameat2(AT_FDCWD, from, AT_FDCWD, to, flags);
        let (keep, exchange) = (RenameFlags::RENAME_NOREPLACE, RenameFlags::RENAME_EXCHANGE);

        assert_eq!(rename("raid/b/file", "raid/a/directory/inner", keep), Err(Errno::EEXIST));
        assert_eq!(rename("raid/b/file", "raid/b/missing", exchange), Err(Errno::ENOENT));
        rename("raid/b/file", "raid/b/moved", keep).unwrap();
        rename("raid/b/moved", "raid/a/directory", exchange).unwrap();
        cluster.mount.remount();

        assert_eq!(sh("cat raid/b/moved/inner raid/a/directory"), "1\n2");
        assert_eq!(sh("stat -c %h raid/a raid/b"), "2\n3");
        cluster.mount.assert_clean();
    });
}

#[test]
fn an_unnamed_file_can_be_given_a_name() {
    isolated(|| {
        let cluster = Cluster::start();
        let mut options = File::options();
        let mut file = options.write(true).custom_flags(libc::O_TMPFILE).open("raid").unwrap();
        file.write_all(&Pattern(1).bytes(0, MIB)).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        assert_eq!(sh("ls -A raid"), "");

        let descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
        linkat(AT_FDCWD, &*descriptor, AT_FDCWD, "raid/named", AtFlags::AT_SYMLINK_FOLLOW).unwrap();
        drop(file);
        cluster.mount.remount();
        Pattern(1).check("raid/named", MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_file_unlinked_while_open_lives_until_it_is_closed() {
    isolated(|| {
        let cluster = Cluster::small();
        let empty = free_space("raid");
        Pattern(1).write("raid/file", 32 * MIB);
        let file = File::options().read(true).write(true).open("raid/file").unwrap();
        fs::remove_file("raid/file").unwrap();
        assert_eq!(sh("ls -A raid"), "");

        file.write_all_at(&Pattern(1).bytes(32 * MIB, MIB), 32 * MIB).unwrap();
        file.sync_all().unwrap();
        Pattern(1).check(format!("/proc/self/fd/{}", file.as_raw_fd()), 33 * MIB);
        assert!(free_space("raid") <= empty - 32 * MIB);
        drop(file);
        wait_until("the space is free", || free_space("raid") > empty - MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_large_directory_lists_each_name_once_while_it_changes() {
    isolated(|| {
        let cluster = Cluster::small();
        let names: BTreeSet<_> = (0..20_000).map(|number| format!("file-{number}")).collect();
        for name in &names {
            File::create(format!("raid/{name}")).unwrap();
        }
        cluster.mount.remount();

        let mut seen = BTreeSet::new();
        for entry in fs::read_dir("raid").unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if name.ends_with('7') {
                fs::rename(format!("raid/{name}"), format!("raid/{name}-moved")).unwrap();
            }
            assert!(seen.insert(name));
        }
        seen.retain(|name| !name.ends_with("-moved"));
        assert!(seen == names);
    });
}
