//! `copy_file_range`, which shares blocks.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use raid5_tests::harness::*;

/// Between files, `io::copy` is `copy_file_range`.
fn copy_range(from: (&str, u64), to: (&str, u64), length: u64) {
    let [source, mut target] = [from, to].map(|(path, offset)| {
        let mut file = File::options().read(true).write(true).open(path).unwrap();
        file.seek(SeekFrom::Start(offset)).unwrap();
        file
    });
    assert_eq!(io::copy(&mut source.take(length), &mut target).unwrap(), length);
}

#[test]
fn cp_takes_no_space_and_either_copy_can_change() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let (empty, size) = (free_space("raid"), 16 * MIB + 5);
        Pattern(1).write("raid/a", size);
        mount.admin("snapshot create s").succeeded();
        let free = free_space("raid");
        sh("cp raid/a raid/b && cp raid/.snapshots/s/a raid/c && raid5-admin snapshot delete s");
        assert!(free - free_space("raid") < 100 * KIB);

        let mut expected = [(); 2].map(|()| Pattern(1).bytes(0, size));
        for ((path, offset), bytes) in [("raid/a", 100), ("raid/b", 5000)].iter().zip(&mut expected)
        {
            let file = File::options().write(true).open(path).unwrap();
            file.write_all_at(path.as_bytes(), *offset as u64).and(file.sync_all()).unwrap();
            bytes[*offset..][..6].copy_from_slice(path.as_bytes());
        }
        mount.kill();
        mount.start();
        assert!([fs::read("raid/a").unwrap(), fs::read("raid/b").unwrap()] == expected);
        sh("rm raid/a raid/b");
        mount.assert_clean();
        Pattern(1).check("raid/c", size);
        sh("rm raid/c");
        mount.await_free_space(empty);
    });
}

#[test]
fn cp_copies_a_file_that_is_larger_than_one_call_and_than_the_volume() {
    isolated(|| {
        let Cluster { mount, .. } = &Cluster::small();
        let (empty, piece) = (free_space("raid"), 80 * MIB);
        Pattern(1).write("raid/a", piece);
        for end in (0..6).map(|doublings| piece << doublings) {
            copy_range(("raid/a", 0), ("raid/a", end), end);
        }
        sh("cp raid/a raid/b && rm raid/a && sync raid");
        assert_eq!(fs::metadata("raid/b").unwrap().len(), 5 * GIB);
        for offset in [0, 4 * GIB - MIB, 5 * GIB - 2 * MIB] {
            let found = read_uncached("raid/b", offset, 2 * MIB).unwrap();
            assert!(found == Pattern(1).bytes(offset % piece, 2 * MIB), "at {offset}");
        }
        mount.assert_clean();
        sh("rm raid/b");
        mount.await_free_space(empty);
    });
}

#[test]
fn a_copy_into_a_cached_file_shows_at_once_at_any_alignment() {
    isolated(|| {
        let _cluster = Cluster::small();
        Pattern(1).write("raid/source", MIB);
        for (from, to, length) in
            [(0, 0, 8192), (100, 4196, 600_000), (1, 2, 70_000), (0, MIB, MIB)]
        {
            Pattern(2).write("raid/target", MIB);
            let mut expected = fs::read("raid/target").unwrap();
            copy_range(("raid/source", from), ("raid/target", to), length);
            let replaced = to as usize..expected.len().min((to + length) as usize);
            expected.splice(replaced, Pattern(1).bytes(from, length));
            assert!(fs::read("raid/target").unwrap() == expected, "from {from} to {to}");
        }
    });
}

#[test]
fn a_copy_by_another_user_takes_setuid_away() {
    isolated(|| {
        let _cluster = Cluster::small();
        Pattern(1).write("raid/source", 8 * KIB);
        sh("echo program > raid/f; chmod 6777 raid/f; echo \"import os
os.copy_file_range(os.open('raid/source', os.O_RDONLY), os.open('raid/f', os.O_WRONLY), 8192)\" > copy.py");
        nobody_may("/usr/bin/python3 copy.py");
        assert_eq!(sh("stat -c '%a %s' raid/f"), "777 8192");
    });
}
