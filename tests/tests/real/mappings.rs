//! Pages that are changed through a mapping, and never synced.

use nix::sys::signal::Signal;
use raid5_tests::harness::*;

fn change_2048_pages(path: &str, letter: char) -> Paused {
    Paused::start(&format!(
        "pages = mapped('{path}')
         pages[:] = b'{letter}' * (8 << 20)
         input('\\n')"
    ))
}

fn count_other_bytes(path: &str, letter: char) -> String {
    sh(&format!("[[ $(stat -c %s {path}) == 8388608 ]]; tr -d {letter} <{path} | wc -c"))
}

#[test]
fn snapshot_and_sigterm_keep_every_page_on_each_kind_of_mount() {
    isolated(|| {
        let team = Team::start(2);
        let local = Mount::new("local", &format!("--local {},{}", scratch("d0"), scratch("d1")));
        local.start();
        for (mount, name) in [(&team.mounts[1], "b"), (&team.mounts[0], "a"), (&local, "local")] {
            let file = format!("{name}/{name}");
            sh(&format!("head -c 8M /dev/zero >{file}"));
            let program = change_2048_pages(&file, 'x');
            mount.admin(&format!("snapshot create {name}")).succeeded();
            assert_eq!(count_other_bytes(&format!("{name}/.snapshots/{name}/{name}"), 'x'), "0");
            program.finish();

            let _program = change_2048_pages(&file, 'y');
            mount.signal(Signal::SIGTERM);
            wait_until("the daemon ends", || mount.daemon().is_none());
            mount.start();
            assert_eq!(count_other_bytes(&file, 'y'), "0");
        }
    });
}

#[test]
fn hole_that_was_just_written_is_data() {
    isolated(|| {
        let _cluster = Cluster::start();
        let program = Paused::start(
            "for name in 'abc': os.system(f'truncate -s 8M raid/{name}')
             a, b, c = (mapped(f'raid/{name}') for name in 'abc')
             a[5 << 20] = b[5 << 20] = c[0] = c[4096] = 7
             assert os.lseek(os.open('raid/b', os.O_RDONLY), 0, os.SEEK_DATA) == 5 << 20
             assert os.lseek(os.open('raid/c', os.O_RDONLY), 0, os.SEEK_HOLE) == 8192
             input('\\n')",
        );
        assert_eq!(sh("cp raid/a copy; cmp raid/a copy; tr -d '\\0' <copy | wc -c"), "1");
        program.finish();
    });
}

#[test]
fn page_that_a_full_volume_refuses_is_logged_and_told_by_the_leader() {
    isolated(|| {
        let cluster = Cluster::small();
        let follower = Mount::new("b", "");
        follower.start();
        sh("truncate -s 64M b/sparse");
        Pattern(1).fill("raid/filler");
        python("mapped('b/sparse')[:] = b'x' * (64 << 20)");
        let told = "/b has lost changes made through a mapping: the volume is full";
        wait_until("it is an event", || {
            cluster.mount.status()["events"].to_string().contains(told)
        });
        assert!(follower.log().contains("through a mapping of inode"));
    });
}
