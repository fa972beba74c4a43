//! Things that real programs do, and that have broken other filesystems.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;
use raid5_tests::harness::*;

crate::conformance::healthy_and_degraded!(
    git_clones_commits_and_repacks,
    sqlite_vacuums_a_database_of_small_pages,
    appends_beside_a_listing_all_arrive,
    a_file_that_is_renamed_over_stays_usable,
    names_that_are_not_utf8_stay_distinct,
    extreme_times_come_back_exactly,
    empty_xattrs_and_xattr_flags_work,
);

fn git_clones_commits_and_repacks(mount: &Mount) {
    sh("git config --global user.name Tester
        git config --global user.email tester@example.com
        git config --global core.compression 0
        git config --global pack.window 0
        git init -q origin
        cp -r /usr/include/linux origin/");
    (0..50).for_each(|seed| Pattern(seed).write(format!("origin/{seed}"), MIB));
    sh("git -C origin add . && git -C origin commit -qm first");

    let head = sh("git clone -q --no-local origin raid/clone; cd raid/clone
        echo more >> 0; git mv linux headers; git commit -qam second
        git gc -q; git fsck --full; git rev-parse HEAD");
    mount.remount();
    assert_eq!(sh("cd raid/clone && git fsck --full && git status -s && git rev-parse HEAD"), head);
}

fn sqlite_vacuums_a_database_of_small_pages(mount: &Mount) {
    let sql = |statements: &str| sh(&format!("sqlite3 -bail raid/db \"{statements}\""));
    sql("PRAGMA page_size = 1024;
         CREATE TABLE t (id INTEGER PRIMARY KEY, body BLOB);
         CREATE INDEX by_length ON t (length(body));
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
         INSERT INTO t SELECT i, randomblob(50 + i % 300) FROM n;
         DELETE FROM t WHERE id % 2 = 0;
         VACUUM;");
    let check = "PRAGMA integrity_check; PRAGMA page_size; SELECT count(*) FROM t;";
    assert_eq!(sql(check), "ok\n1024\n10000");
    mount.remount();
    assert_eq!(sql(check), "ok\n1024\n10000");
}

fn appends_beside_a_listing_all_arrive(mount: &Mount) {
    File::create("raid/log").unwrap();
    let appender = thread::spawn(|| {
        for round in 0..5000 {
            let mut file = File::options().append(true).open("raid/log").unwrap();
            file.write_all(&Pattern(1).bytes(round * 2, 2)).unwrap();
        }
    });
    while !appender.is_finished() {
        Outcome::of(&mut command("ls -l raid")).succeeded();
    }
    appender.join().unwrap();
    Pattern(1).check("raid/log", 10_000);
    mount.remount();
    Pattern(1).check("raid/log", 10_000);
}

fn a_file_that_is_renamed_over_stays_usable(mount: &Mount) {
    Pattern(1).write("raid/target", 100_000);
    Pattern(2).write("raid/new", 70_000);
    let attributes = |meta: fs::Metadata| (meta.nlink(), meta.mode() & 0o777, meta.mtime());
    let untouched = attributes(fs::metadata("raid/new").unwrap());
    let old = File::open("raid/target").unwrap();
    fs::rename("raid/new", "raid/target").unwrap();

    let mut bytes = vec![0; 100_000];
    old.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == Pattern(1).bytes(0, 100_000));
    old.set_permissions(Permissions::from_mode(0o400)).unwrap();
    old.set_modified(UNIX_EPOCH + Duration::from_secs(1000)).unwrap();
    assert_eq!(attributes(old.metadata().unwrap()), (0, 0o400, 1000));
    drop(old);

    mount.remount();
    assert_eq!(attributes(fs::metadata("raid/target").unwrap()), untouched);
    Pattern(2).check("raid/target", 70_000);
}

fn names_that_are_not_utf8_stay_distinct(mount: &Mount) {
    let paths = [b"raid/f\xb9\xfb", b"raid/f\xb9\xfc"].map(|path| OsStr::from_bytes(path));
    paths.iter().zip(0..).for_each(|(path, seed)| Pattern(seed).write(path, MIB));
    mount.remount();

    let listing = fs::read_dir("raid").unwrap().map(|entry| entry.unwrap().path());
    let mut listing: Vec<_> = listing.collect();
    listing.sort();
    assert_eq!(listing, paths);
    paths.iter().zip(0..).for_each(|(path, seed)| Pattern(seed).check(path, MIB));
    let blocks = paths.map(|path| {
        Outcome::of(command("raid5-admin show inode").arg(path)).succeeded();
        Outcome::of(command("raid5-admin --json locate").arg(path)).json()["block"].as_u64()
    });
    assert_ne!(blocks[0].unwrap(), blocks[1].unwrap());
}

fn extreme_times_come_back_exactly(mount: &Mount) {
    let times = [
        "-0.500000000",
        "-315619200.000000000",
        "-315619200.000000001",
        "4294967296.000000000",
        "1700000000.123456789",
    ];
    for (file, time) in times.iter().enumerate() {
        sh(&format!("touch -d @{time} raid/{file}"));
    }
    let expected = times.map(|time| format!("{time} {time}")).join("\n");
    assert_eq!(sh("stat -c '%.9X %.9Y' raid/?"), expected);
    mount.remount();
    assert_eq!(sh("stat -c '%.9X %.9Y' raid/?"), expected);
}

#[allow(unsafe_code)]
fn set_xattr(name: &std::ffi::CStr, value: &[u8], flags: i32) -> nix::Result<i32> {
    let (path, bytes) = (c"raid/file".as_ptr(), value.as_ptr().cast());
    // SAFETY: both strings end in a NUL, and the length is that of `value`.
    Errno::result(unsafe { libc::setxattr(path, name.as_ptr(), bytes, value.len(), flags) })
}

fn empty_xattrs_and_xattr_flags_work(mount: &Mount) {
    File::create("raid/file").unwrap();
    set_xattr(c"user.empty", b"", libc::XATTR_CREATE).unwrap();
    mount.remount();
    assert_eq!(errno(set_xattr(c"user.empty", b"x", libc::XATTR_CREATE)), Errno::EEXIST);
    assert_eq!(errno(set_xattr(c"user.missing", b"x", libc::XATTR_REPLACE)), Errno::ENODATA);
    assert_eq!(xattr::get("raid/file", "user.empty").unwrap(), Some(Vec::new()));
    assert_eq!(Vec::from_iter(xattr::list("raid/file").unwrap()), ["user.empty"]);

    set_xattr(c"user.empty", b"full", libc::XATTR_REPLACE).unwrap();
    assert_eq!(xattr::get("raid/file", "user.empty").unwrap().unwrap(), b"full");
    xattr::remove("raid/file", "user.empty").unwrap();
    assert_eq!(errno(xattr::remove("raid/file", "user.empty")), Errno::ENODATA);
}
