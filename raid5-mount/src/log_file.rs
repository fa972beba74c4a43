//! The log: standard error, which a daemon in the background turns into a file of bounded size.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::Result;
use nix::sys::stat::fstat;
use nix::unistd::dup2_stderr;

use raid5_core::cli::config::own_directory;

/// At this size the file becomes `NAME.log.1`, in place of the last.
const MAX_SIZE: i64 = 16 << 20;
const MAX_NAME: usize = 200;

static PATH: OnceLock<PathBuf> = OnceLock::new();

struct Rotating;

impl Write for Rotating {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Some(path) = path()
            && fstat(io::stderr()).is_ok_and(|stat| stat.st_size >= MAX_SIZE)
        {
            let _ = fs::rename(path, path.with_added_extension("1"));
            open(path)?;
        }
        io::stderr().write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<()> {
    Ok(dup2_stderr(File::options().append(true).create(true).mode(0o600).open(path)?)?)
}

pub fn init() {
    raid5_core::cli::config::logger().target(env_logger::Target::Pipe(Box::new(Rotating))).init();
}

pub fn path() -> Option<&'static Path> {
    PATH.get().map(PathBuf::as_path)
}

/// Sends the log to a file named after the mount point. If that fails, it goes nowhere.
pub fn leave_terminal(mount_point: &Path) -> io::Result<()> {
    let plain = |letter: char| {
        if letter.is_ascii_alphanumeric() || "._".contains(letter) { letter } else { '-' }
    };
    let name: String = mount_point
        .to_string_lossy()
        .trim_start_matches('/')
        .chars()
        .map(plain)
        .take(MAX_NAME)
        .collect();
    let redirect = || -> Result<()> {
        let directory = own_directory("/var/log/raid5", "XDG_STATE_HOME", ".local/state")?;
        DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
        let path = directory.join(name + ".log");
        open(&path)?;
        PATH.get_or_init(|| path);
        Ok(())
    };
    redirect().or_else(|error| {
        log::warn!("cannot open a log file, so nothing will be logged: {error}; use --foreground to see the log");
        open(Path::new("/dev/null"))
    })
}
