//! A call that has returned on one mount is seen by every later call on another, which has just used the name.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;
use raid5_tests::harness::*;

/// From the leader to a follower, back, and between followers.
pub const PAIRS: [(&str, &str); 3] = [("a", "b"), ("b", "a"), ("b", "c")];
/// A mount gets leases on what another has changed only after a second.
const REST: Duration = Duration::from_millis(1200);

/// Runs `check` for each pair, on one directory as the two see it, which `prepare` has filled.
fn between_mounts(prepare: &str, check: impl Fn(&str, &str)) {
    isolated(|| {
        let _team = Team::start(3);
        for (from, to) in PAIRS {
            sh(&format!("mkdir {from}/{from}{to}; cd {from}/{from}{to}; {prepare}"));
        }
        for (from, to) in PAIRS {
            thread::sleep(REST);
            let (here, there) = (format!("{from}/{from}{to}"), format!("{to}/{from}{to}"));
            sh(&format!("ls -lR {there}"));
            check(&here, &there);
        }
    });
}

#[test]
fn backup_that_was_moved_away_is_not_overwritten() {
    between_mounts("echo old > f", |here, there| {
        fs::rename(format!("{here}/f"), format!("{here}/f.bak")).unwrap();
        fs::write(format!("{there}/f"), "new").unwrap();
        assert_eq!(sh(&format!("cat {here}/f.bak {here}/f")), "old\nnew");
    });
}

#[test]
fn directory_that_was_moved_away_is_not_emptied() {
    between_mounts("mkdir work; echo kept > work/file", |here, there| {
        fs::rename(format!("{here}/work"), format!("{here}/keep")).unwrap();
        fs::create_dir(format!("{here}/work")).unwrap();
        fs::remove_dir_all(format!("{there}/work")).unwrap();
        assert_eq!(sh(&format!("cat {here}/keep/file")), "kept");
    });
}

#[test]
fn attributes_and_removed_names_are_never_stale() {
    between_mounts("touch changed removed linked; ln linked twin; mkdir gone", |here, there| {
        let look = |name: &str| fs::metadata(format!("{there}/{name}"));
        look("changed").unwrap();
        fs::set_permissions(format!("{here}/changed"), PermissionsExt::from_mode(0o600)).unwrap();
        assert_eq!(look("changed").unwrap().mode() & 0o777, 0o600);
        assert_eq!(look("linked").unwrap().nlink(), 2);
        fs::remove_file(format!("{here}/twin")).unwrap();
        assert_eq!(look("linked").unwrap().nlink(), 1);
        for name in ["removed", "gone"] {
            look(name).unwrap();
            sh(&format!("rm -r {here}/{name}"));
            assert_eq!(errno(look(name)), Errno::ENOENT);
        }
    });
}

#[test]
fn name_that_a_mount_has_renamed_itself_is_not_stale_either() {
    between_mounts("touch old", |here, there| {
        fs::rename(format!("{there}/old"), format!("{there}/new")).unwrap();
        fs::rename(format!("{here}/new"), format!("{here}/newest")).unwrap();
        assert!(!fs::exists(format!("{there}/new")).unwrap());
    });
}

#[test]
fn open_gives_the_new_file_while_the_old_one_is_open() {
    between_mounts("echo old > f; echo new > draft", |here, there| {
        let _old = File::open(format!("{there}/f")).unwrap();
        fs::rename(format!("{here}/draft"), format!("{here}/f")).unwrap();
        assert_eq!(fs::read(format!("{there}/f")).unwrap(), b"new\n");
    });
}

#[test]
fn file_that_is_replaced_in_a_loop_always_opens_whole() {
    between_mounts("echo 0 > f", |here, there| {
        thread::scope(|scope| {
            let replacer = scope.spawn(|| {
                for round in 0..150 {
                    fs::write(format!("{here}/draft"), format!("{round}\n")).unwrap();
                    fs::rename(format!("{here}/draft"), format!("{here}/f")).unwrap();
                }
            });
            while !replacer.is_finished() {
                for reader in [here, there] {
                    assert!(fs::read(format!("{reader}/f")).unwrap().ends_with(b"\n"));
                }
            }
        });
    });
}

#[test]
fn read_without_a_stat_has_the_new_size() {
    between_mounts("head -c 3M /dev/urandom > shrunk; echo > grown", |here, there| {
        sh(&format!("cat {there}/* > /dev/null"));
        fs::write(format!("{here}/shrunk"), "new").unwrap();
        let mut bytes = vec![0; MIB as usize];
        assert_eq!(File::open(format!("{there}/shrunk")).unwrap().read(&mut bytes).unwrap(), 3);

        fs::read(format!("{there}/grown")).unwrap();
        Pattern(1).write(format!("{here}/grown"), MIB);
        let script = format!(
            "import os; print(os.sendfile(os.open('copy', os.O_WRONLY | os.O_CREAT), os.open('{there}/grown', 0), 0, 9 << 20))"
        );
        assert_eq!(sh(&format!("python3 -c \"{script}\"")), MIB.to_string());
    });
}

#[test]
fn user_cannot_make_a_file_setuid_that_root_has_taken() {
    between_mounts("touch f; chown nobody f", |here, there| {
        let (path, user) = (format!("{here}/f"), fs::metadata(format!("{there}/f")).unwrap().uid());
        let script = format!(
            "import os\nwhile not os.path.exists('{there}/stop'):\n try: os.chmod('{there}/f', 0o4755)\n except PermissionError: pass"
        );
        fs::write("try.py", script).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| nobody_may("/usr/bin/python3 try.py"));
            let is_setuid = || fs::metadata(&path).unwrap().mode() & 0o4000 != 0;
            let won = (0..20).filter(|_| {
                chown(&path, Some(user), None).unwrap();
                wait_until("the user is at work", is_setuid);
                chown(&path, Some(0), None).unwrap();
                thread::sleep(Duration::from_millis(20));
                is_setuid()
            });
            let won = won.count();
            File::create(format!("{here}/stop")).unwrap();
            assert_eq!(won, 0);
        });
        let capable = "--inh-caps +fowner --ambient-caps +fowner";
        nobody_may(&format!("{capable} chmod 600 {there}/f"));
    });
}

#[test]
fn acl_that_was_revoked_gives_no_access_under_a_new_name() {
    between_mounts("touch f; chmod 600 f; setfacl -m u:nobody:r,u:daemon:r f", |here, there| {
        nobody_may(&format!("cat {there}/f"));
        let _keeps_the_inode = File::open(format!("{there}/f")).unwrap();
        sh(&format!("cd {here}; setfacl -x u:nobody f; mv f g"));
        thread::sleep(REST);
        nobody_may_not(&format!("cat {there}/g"), "Permission denied");
    });
}

/// A file that one mount changes, whose bytes and time both give its version.
struct Register {
    owner: &'static str,
    /// The last version whose calls have all returned.
    settled: AtomicU64,
}

impl Register {
    fn advance(&self, random: &mut fastrand::Rng) {
        let (version, path) = (self.settled.load(SeqCst) + 1, format!("{0}/{0}/file", self.owner));
        let is_new = version == 1 || random.bool();
        let target = if is_new { format!("{path}.draft") } else { path.clone() };
        let file = File::options().write(true).create(true).truncate(false).open(&target).unwrap();
        file.write_all_at(&version.to_le_bytes(), 0).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(version)).unwrap();
        if is_new {
            fs::rename(target, path).unwrap();
        }
        self.settled.store(version, SeqCst);
    }

    fn check(&self, mount: &str) {
        let (known, path) = (self.settled.load(SeqCst), format!("{mount}/{}/file", self.owner));
        let time = fs::metadata(&path).unwrap().mtime() as u64;
        let bytes = u64::from_le_bytes(fs::read(&path).unwrap().try_into().unwrap());
        assert!(time.min(bytes) >= known, "{path} shows {time} and {bytes} after {known}");
    }
}

/// Stops the threads, also if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn random_changes_are_never_seen_late_through_kills_partitions_and_hand_overs() {
    isolated(|| {
        let (team, is_over) = (Team::start(4), &AtomicBool::new(false));
        let registers =
            &["a", "b", "c"].map(|owner| Register { owner, settled: AtomicU64::new(0) });
        for register in registers {
            fs::create_dir(format!("a/{}", register.owner)).unwrap();
            register.advance(&mut fastrand::Rng::with_seed(0));
        }
        thread::scope(|scope| {
            let _stop = Stop(is_over);
            for (seed, own) in (1..).zip(registers) {
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(seed);
                    while !is_over.load(SeqCst) {
                        own.advance(&mut random);
                        let longest = if random.u8(..4) == 0 { 7000 } else { 50 };
                        thread::sleep(Duration::from_millis(random.u64(..longest)));
                    }
                });
                scope.spawn(move || {
                    while !is_over.load(SeqCst) {
                        registers.iter().for_each(|register| register.check(own.owner));
                        thread::sleep(Duration::from_millis(5));
                    }
                });
            }
            let versions = || registers.each_ref().map(|register| register.settled.load(SeqCst));
            for host in &team.hosts[..3] {
                let before = versions();
                team.mounts[0].admin(&format!("hand-over {}", scratch("d"))).succeeded();
                team.mounts[3].kill();
                team.await_successor(3);
                team.mounts[3].start();
                host.unplug();
                thread::sleep(Duration::from_millis(500));
                host.plug_in();
                team.await_all();
                wait_until("each file has changed again", || {
                    versions().into_iter().zip(before).all(|(now, then)| now > then + 1)
                });
            }
        });
    });
}
