//! Three real mounts under the checker.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::thread;
use std::time::Duration;

use raid5_tests::checker::{
    Checker, DIRECTORY_MODE, FILE_MODE, Fault, MOUNTS, Op, Outcome, Subject, bytes, is_directory,
};
use raid5_tests::harness::*;
use raid5_tests::sim::checks::Verdict;

const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::ZERO, Duration::from_millis(400), Duration::from_millis(1200)];

struct Real(Team);

fn full(mount: usize, path: &str) -> String {
    format!("{}/{path}", ["a", "b", "c"][mount])
}

fn apply(mount: usize, op: &Op) -> io::Result<Outcome> {
    let at = |path: &String| full(mount, path);
    match op {
        Op::Create(path) if is_directory(path) => {
            fs::DirBuilder::new().mode(DIRECTORY_MODE.into()).create(at(path))?
        }
        Op::Create(path) => drop(
            File::options().write(true).create_new(true).mode(FILE_MODE.into()).open(at(path))?,
        ),
        Op::Remove(path) if is_directory(path) => fs::remove_dir(at(path))?,
        Op::Remove(path) => fs::remove_file(at(path))?,
        Op::Rename(from, to) => fs::rename(at(from), at(to))?,
        Op::Link(from, to) => fs::hard_link(at(from), at(to))?,
        Op::Write { path, offset, length, seed } => {
            let mut file = File::options().write(true).append(offset.is_none()).open(at(path))?;
            match offset {
                Some(offset) => file.write_all_at(&bytes(*length, *seed), *offset)?,
                None => file.write_all(&bytes(*length, *seed))?,
            }
        }
        Op::Truncate(path, size) => File::options().write(true).open(at(path))?.set_len(*size)?,
        Op::Chmod(path, mode) => {
            fs::set_permissions(at(path), Permissions::from_mode((*mode).into()))?
        }
        Op::Stat(path) => {
            let found = fs::metadata(at(path))?;
            let size_and_links = found.is_file().then(|| (found.len(), found.nlink()));
            return Ok(Outcome::Stat { mode: found.mode() as u16 & 0o7777, size_and_links });
        }
        Op::Read(path) => return Ok(Outcome::content(&fs::read(at(path))?)),
        Op::List(path) => {
            let name = |entry: io::Result<fs::DirEntry>| {
                Ok(entry?.file_name().to_string_lossy().into_owned())
            };
            let mut names = fs::read_dir(at(path))?.map(name).collect::<io::Result<Vec<_>>>()?;
            names.sort();
            return Ok(Outcome::Names(names));
        }
        Op::Sync => File::open(full(mount, "."))?.sync_all()?,
    }
    Ok(Outcome::Done)
}

impl Real {
    /// A mount is listed while it still makes its changes again, and is served only afterwards.
    fn reunite(&self) -> Verdict {
        self.0.await_all();
        (0..MOUNTS).for_each(|mount| _ = sh(&format!("stat -f {}", full(mount, "."))));
        Ok(())
    }
}

impl Subject for Real {
    async fn apply(&mut self, mount: usize, op: &Op) -> Verdict<Outcome> {
        apply(mount, op).or_else(|error| match error.kind() {
            ErrorKind::NotFound => Ok(Outcome::NotFound),
            ErrorKind::AlreadyExists => Ok(Outcome::Exists),
            ErrorKind::DirectoryNotEmpty => Ok(Outcome::NotEmpty),
            _ => Err(error.to_string()),
        })
    }

    async fn describe(&mut self, mount: usize, path: &str) -> Verdict<String> {
        Ok(sh(&format!("stat -c '%i %f %u %g %h %s %b %y %z' {}", full(mount, path))))
    }

    async fn pause(&mut self, time: Duration) {
        thread::sleep(time);
    }

    fn cut_off(&mut self, mount: usize) {
        self.0.hosts[mount].unplug();
    }

    async fn reconnect(&mut self, mount: usize) -> Verdict {
        self.0.hosts[mount].plug_in();
        self.reunite()
    }

    async fn kill_and_mount_again(&mut self, mount: usize) -> Verdict {
        self.0.mounts[mount].kill();
        self.0.mounts[mount].start();
        self.reunite()
    }

    async fn hand_over(&mut self) -> Verdict {
        self.0.mounts[0].admin("hand-over").succeeded();
        self.reunite()
    }
}

fn check(seed: u64, faults: &[Fault]) {
    let mut checker = Checker::new(Real(Team::start(MOUNTS as u8)), seed, &PAUSES);
    futures::executor::block_on(checker.run(6, faults)).unwrap();
    measured(format!("{} calls", checker.calls));
    checker.subject.0.mounts[0].assert_clean();
}

#[test]
fn random_calls_on_three_mounts_fit_one_history() {
    isolated(|| check(1, &[Fault::Kill, Fault::Partition, Fault::HandOver, Fault::Kill]));
}
