//! Going into the background once the mount is usable, and no sooner.
//!
//! The program starts itself again. Until the daemon is ready it reports to the user's terminal,
//! and the first process ends as it does. Then it says so on a pipe, and lets the terminal go.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Result, anyhow};
use nix::unistd::{dup2_stdout, setsid};

pub const MARKER: &str = "RAID5_DAEMON";
const READY: u8 = 0;

pub fn is_daemon() -> bool {
    std::env::var_os(MARKER).is_some()
}

pub fn launch() -> Result<ExitCode> {
    let mut words = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(words.next().unwrap_or_default()).args(words).env(MARKER, "1");
    let mut daemon = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut said = Vec::new();
    daemon.stdout.take().expect("it is piped").read_to_end(&mut said)?;
    let ready = said.pop_if(|last| *last == READY).is_some();
    let _ = io::stdout().write_all(&said);
    if ready {
        return Ok(ExitCode::SUCCESS);
    }
    let status = daemon.wait()?;
    // Ctrl-C at the prompt for a passphrase reaches the daemon alone.
    if status.signal() == Some(libc::SIGINT) {
        return Ok(ExitCode::from(128 + libc::SIGINT as u8));
    }
    let code = status
        .code()
        .ok_or_else(|| anyhow!("the daemon ended before it had mounted, by {status}"))?;
    Ok(ExitCode::from(code as u8))
}

/// Lets the first process end with success.
pub fn detach() -> io::Result<()> {
    let _ = setsid();
    // The first process may have been killed. That is no reason to unmount.
    let _ = io::stdout().write_all(&[READY]).and_then(|()| io::stdout().flush());
    Ok(dup2_stdout(File::options().write(true).open("/dev/null")?)?)
}
