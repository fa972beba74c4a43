//! Ways to read and write a file.

use std::fs::{self, File};
use std::io::Write;
use std::num::NonZeroUsize;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::unistd::{Whence, lseek};
use raid5_tests::harness::*;

fn open(path: &str, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags | libc::O_CREAT).open(path).unwrap()
}

fn allocated(path: &str) -> u64 {
    fs::metadata(path).unwrap().blocks() * 512
}

#[test]
fn holes_take_no_space_and_can_be_sought() {
    isolated(|| {
        let cluster = Cluster::small();
        let file = open("raid/sparse", 0);
        file.write_all_at(&Pattern(1).bytes(0, 3 * MIB), GIB).unwrap();
        file.set_len(2 * GIB).unwrap();
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&file, punch, (GIB + MIB) as i64, MIB as i64).unwrap();
        drop(file);
        cluster.mount.remount();

        let file = File::open("raid/sparse").unwrap();
        let seek = |from: u64, whence| lseek(&file, from as i64, whence).map(|found| found as u64);
        assert_eq!(seek(0, Whence::SeekData), Ok(GIB));
        assert_eq!(seek(GIB, Whence::SeekHole), Ok(GIB + MIB));
        assert_eq!(seek(GIB + MIB, Whence::SeekData), Ok(GIB + 2 * MIB));
        assert_eq!(seek(GIB + 3 * MIB, Whence::SeekData), Err(Errno::ENXIO));
        assert_eq!(allocated("raid/sparse"), 2 * MIB);
        let mut expected = Pattern(1).bytes(0, 3 * MIB);
        expected[MIB as usize..2 * MIB as usize].fill(0);
        assert!(read_uncached("raid/sparse", GIB, 3 * MIB).unwrap() == expected);
    });
}

#[test]
fn bytes_cut_off_by_truncation_never_come_back() {
    isolated(|| {
        let cluster = Cluster::start();
        for kept in [0, 100, BLOCK, BLOCK + 1, MIB - 1] {
            let path = format!("raid/{kept}");
            Pattern(1).write(&path, MIB);
            let file = open(&path, 0);
            file.set_len(kept).and_then(|()| file.set_len(MIB)).unwrap();
        }
        cluster.mount.remount();
        for kept in [0, 100, BLOCK, BLOCK + 1, MIB - 1] {
            let mut expected = Pattern(1).bytes(0, kept);
            expected.resize(MIB as usize, 0);
            assert!(fs::read(format!("raid/{kept}")).unwrap() == expected, "cut at {kept}");
        }
    });
}

#[test]
fn fallocate_sets_space_aside_or_says_that_there_is_none() {
    isolated(|| {
        let cluster = Cluster::small();
        let empty = free_space("raid");
        let file = open("raid/file", 0);
        fallocate(&file, FallocateFlags::empty(), 0, 16 * MIB as i64).unwrap();
        fallocate(&file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 32 * MIB as i64).unwrap();
        drop(file);
        cluster.mount.remount();

        assert!(fs::read("raid/file").unwrap() == vec![0; 16 * MIB as usize]);
        assert_eq!(allocated("raid/file"), 32 * MIB);
        assert!(free_space("raid") <= empty - 32 * MIB);
        let too_much = fallocate(open("raid/other", 0), FallocateFlags::empty(), 0, GIB as i64);
        assert_eq!(too_much, Err(Errno::ENOSPC));
    });
}

#[test]
#[allow(unsafe_code)]
fn stores_to_a_shared_mapping_reach_the_servers() {
    isolated(|| {
        let cluster = Cluster::start();
        let contents = Pattern(1).bytes(0, MIB + 10);
        let file = open("raid/file", 0);
        file.set_len(MIB + 10).unwrap();
        let length = NonZeroUsize::new(contents.len()).unwrap();
        // SAFETY: the mapping is new, is as long as `contents`, and is not used once unmapped.
        unsafe {
            let map = mmap(None, length, ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, file, 0);
            let map = map.unwrap();
            map.cast::<u8>().as_ptr().copy_from(contents.as_ptr(), contents.len());
            munmap(map, contents.len()).unwrap();
        }
        sh("cp /bin/echo raid/echo");
        cluster.mount.remount();
        Pattern(1).check("raid/file", MIB + 10);
        assert_eq!(sh("raid/echo mapped"), "mapped");
    });
}

#[test]
fn concurrent_appends_never_overwrite_each_other() {
    isolated(|| {
        let cluster = Cluster::start();
        thread::scope(|scope| {
            for writer in 0..4 {
                scope.spawn(move || {
                    let mut file = open("raid/log", libc::O_APPEND);
                    (0..500).for_each(|_| file.write_all(&[writer; 777]).unwrap());
                });
            }
        });
        cluster.mount.remount();
        let mut counts = [0; 4];
        for record in fs::read("raid/log").unwrap().chunks(777) {
            assert_eq!(record, [record[0]; 777]);
            counts[usize::from(record[0])] += 1;
        }
        assert_eq!(counts, [500; 4]);
    });
}

#[test]
fn direct_and_buffered_io_see_each_other() {
    isolated(|| {
        let cluster = Cluster::start();
        Pattern(1).write("first", 4 * MIB);
        Pattern(2).write("second", 4 * MIB);
        sh("cp first raid/file
            dd if=raid/file iflag=direct bs=64k | cmp - first
            dd if=second of=raid/file oflag=direct conv=notrunc bs=1M
            cmp raid/file second");
        cluster.mount.remount();
        Pattern(2).check("raid/file", 4 * MIB);
    });
}

#[test]
fn locks_exclude_until_they_are_released() {
    isolated_alone(|| {
        let _cluster = Cluster::start();
        let (holder, rival) = (open("raid/file", 0), open("raid/file", 0));
        let range = |l_start| libc::flock {
            l_type: libc::F_WRLCK as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start,
            l_len: 10,
            l_pid: 0,
        };
        holder.lock().unwrap();
        fcntl(&holder, FcntlArg::F_SETLK(&range(0))).unwrap();

        assert!(matches!(rival.try_lock(), Err(fs::TryLockError::WouldBlock)));
        assert_eq!(fcntl(&rival, FcntlArg::F_OFD_SETLK(&range(5))), Err(Errno::EAGAIN));
        fcntl(&rival, FcntlArg::F_OFD_SETLK(&range(10))).unwrap();
        drop(holder);
        rival.try_lock().unwrap();
        fcntl(&rival, FcntlArg::F_OFD_SETLK(&range(5))).unwrap();
    });
}

#[test]
fn df_and_du_follow_what_is_stored() {
    isolated(|| {
        let cluster = Cluster::small();
        let empty = free_space("raid");
        assert!((160 * MIB..=192 * MIB).contains(&empty), "three servers of 64 MiB give {empty}");
        Pattern(1).write("raid/file", 50 * MIB);
        cluster.mount.remount();
        assert_eq!(sh("du -m raid/file | cut -f1"), "50");
        assert!((empty - free_space("raid")).abs_diff(50 * MIB) < MIB);

        fs::remove_file("raid/file").unwrap();
        wait_until("the space is free", || free_space("raid").abs_diff(empty) < MIB);
    });
}
