//! The stated limits are reachable, and one step past each gives the right error.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use nix::errno::Errno;
use nix::sys::statvfs::statvfs;
use raid5_tests::harness::*;

const MAX_FILE_SIZE: u64 = 1 << 60;

#[test]
fn a_name_has_up_to_255_bytes_and_a_link_target_4095() {
    isolated(|| {
        let cluster = Cluster::start();
        let (longest, target) = (format!("raid/{}", "n".repeat(255)), "t".repeat(4095));
        let too_long = format!("{longest}n");
        symlink(&target, &longest).unwrap();
        cluster.mount.remount();

        assert_eq!(fs::read_link(&longest).unwrap().as_os_str(), &*target);
        assert_eq!(statvfs("raid").unwrap().name_max(), 255);
        assert_eq!(errno(File::create(&too_long)), Errno::ENAMETOOLONG);
        assert_eq!(errno(fs::create_dir(&too_long)), Errno::ENAMETOOLONG);
        assert_eq!(errno(fs::rename(&longest, &too_long)), Errno::ENAMETOOLONG);
        assert_eq!(errno(symlink(target + "t", "raid/link")), Errno::ENAMETOOLONG);
    });
}

#[test]
fn a_file_reaches_one_exbibyte_and_no_further() {
    isolated(|| {
        let cluster = Cluster::small();
        let file = File::create("raid/file").unwrap();
        file.write_all_at(b"middle", 16 * TIB - 3).unwrap();
        file.write_all_at(b"end", MAX_FILE_SIZE - 3).unwrap();
        assert_eq!(errno(file.write_at(b"x", MAX_FILE_SIZE)), Errno::EFBIG);
        assert_eq!(errno(file.set_len(MAX_FILE_SIZE + 1)), Errno::EFBIG);
        drop(file);
        cluster.mount.remount();

        assert_eq!(read_uncached("raid/file", 16 * TIB - 4, 8).unwrap(), b"\0middle\0");
        assert_eq!(read_uncached("raid/file", MAX_FILE_SIZE - 3, 3).unwrap(), b"end");
        fs::remove_file("raid/file").unwrap();
        cluster.mount.assert_clean();
    });
}

#[test]
fn an_xattr_holds_64_kib_and_a_file_one_mebibyte_of_them() {
    isolated(|| {
        let cluster = Cluster::start();
        File::create("raid/file").unwrap();
        let set = |name: &str, size| xattr::set("raid/file", name, &Pattern(1).bytes(0, size));
        assert_eq!(errno(set("user.large", 64 * KIB + 1)), Errno::E2BIG);
        assert_eq!(errno(set(&format!("user.{}", "n".repeat(251)), 1)), Errno::ERANGE);
        assert_eq!(errno(set("unknown.name", 1)), Errno::EOPNOTSUPP);
        (0..16).for_each(|number| set(&format!("user.{number}"), 64 * KIB).unwrap());
        assert_eq!(errno(set("user.more", 1)), Errno::ENOSPC);
        cluster.mount.remount();

        assert_eq!(xattr::list("raid/file").unwrap().count(), 16);
        assert!(xattr::get("raid/file", "user.15").unwrap() == Some(Pattern(1).bytes(0, 64 * KIB)));
    });
}

#[test]
fn only_space_limits_the_number_of_inodes() {
    isolated(|| {
        let cluster = Cluster::small();
        // More files than the volume has blocks.
        let count = free_space("raid") / BLOCK + 1000;
        for number in 0..count {
            File::create(format!("raid/{number}")).unwrap();
        }
        cluster.mount.remount();
        assert_eq!(fs::read_dir("raid").unwrap().count() as u64, count);
        assert!(statvfs("raid").unwrap().files_free() > count);
    });
}
