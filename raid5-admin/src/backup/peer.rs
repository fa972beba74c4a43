//! Runs `raid5-admin receive` for the target of `replicate`: on this machine, or on another through ssh.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::process::{Child, Command, Stdio};
use std::str::FromStr;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use raid5_core::cli::control::Failure;
use raid5_core::text::one_line;
use serde::de::DeserializeOwned;
use tokio::time::sleep;

/// A description of 20,000 snapshots takes a few MiB.
const MAX_ANSWER: u64 = 64 << 20;
const MAX_COMPLAINT: u64 = 4096;
const ANSWER_TIME: Duration = Duration::from_secs(600);

/// `[HOST:]MOUNT`. As with scp, a colon after a slash is a part of the path.
#[derive(Clone)]
pub struct Address {
    host: Option<String>,
    mount: String,
}

pub struct Peer {
    pub address: Address,
    /// A command and its arguments, which the host and the remote command follow.
    pub ssh: Vec<String>,
    pub uses_sudo: bool,
}

/// The peer has given no answer of its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unanswered(String);

/// It is killed if it is dropped.
pub struct Call {
    child: Child,
    target: String,
    could_use_sudo: bool,
    outputs: [Option<JoinHandle<Vec<u8>>>; 2],
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Address, Self::Err> {
        let split =
            text.split_once("]:").filter(|(host, _)| host.contains('[')).or(text.split_once(':'));
        let (host, mount) = match split.filter(|(host, _)| !host.contains('/')) {
            Some((host, mount)) => (Some(host.replace('[', "")), mount),
            None => (None, text),
        };
        let is_host = |host: &String| {
            !host.is_empty() && !host.starts_with('-') && !host.contains(char::is_whitespace)
        };
        let is_sound = !mount.is_empty() && host.as_ref().is_none_or(is_host);
        is_sound
            .then(|| Address { host, mount: mount.to_owned() })
            .ok_or("expected a mount point, or one on another machine such as nas:/mnt/backup")
    }
}

impl Address {
    /// The same from any directory.
    pub fn name(&self) -> String {
        match &self.host {
            Some(host) => format!("{host}:{}", self.mount),
            None => std::fs::canonicalize(&self.mount)
                .map_or(self.mount.clone(), |path| path.to_string_lossy().into()),
        }
    }
}

/// For any shell of the Bourne kind.
fn quoted(word: &str) -> String {
    let is_plain =
        word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-=".contains(&byte));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn collect(output: Option<impl Read + Send + 'static>, most: u64) -> Option<JoinHandle<Vec<u8>>> {
    let mut output = output?;
    Some(thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = output.by_ref().take(most).read_to_end(&mut bytes);
        let _ = io::copy(&mut output, &mut io::sink());
        bytes
    }))
}

impl Peer {
    /// Also returns its standard input.
    pub fn start(&self, flags: &[&str]) -> Result<(Call, File)> {
        let mount = format!("--mount={}", self.address.mount);
        let words = [&[&mount, "--json", "receive"], flags].concat();
        let mut command = match (&self.address.host, &self.ssh[..]) {
            (Some(host), [ssh, options @ ..]) => {
                let program = if self.uses_sudo { "sudo -n raid5-admin" } else { "raid5-admin" };
                let mut command = Command::new(ssh);
                command.args(options).arg(host).arg(
                    words
                        .iter()
                        .fold(program.to_owned(), |line, word| format!("{line} {}", quoted(word))),
                );
                command
            }
            (Some(_), []) => {
                bail!(Failure::new(Failure::USAGE, "--ssh takes a command, such as 'ssh -p 2222'"))
            }
            (None, _) => {
                let mut command = Command::new(std::env::current_exe()?);
                command.args(words);
                command
            }
        };
        let child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.map_err(|error| {
            anyhow!(
                "cannot run {:?}: {error}; install it, or name another with --ssh",
                command.get_program()
            )
        })?;
        let input = OwnedFd::from(child.stdin.take().expect("it is piped")).into();
        let outputs =
            [collect(child.stdout.take(), MAX_ANSWER), collect(child.stderr.take(), MAX_COMPLAINT)];
        let could_use_sudo = self.address.host.is_some() && !self.uses_sudo;
        Ok((Call { child, target: one_line(&self.address.name()), could_use_sudo, outputs }, input))
    }

    pub async fn ask<T: DeserializeOwned>(&self, flags: &[&str]) -> Result<T> {
        let (call, _) = self.start(flags)?;
        call.answer(ANSWER_TIME).await
    }
}

impl Call {
    pub async fn answer<T: DeserializeOwned>(mut self, patience: Duration) -> Result<T> {
        let (start, target) = (Instant::now(), self.target.clone());
        // A connection that ssh shares may keep the other output open for long.
        let is_read =
            |output: &Option<JoinHandle<_>>| output.as_ref().is_none_or(JoinHandle::is_finished);
        while self.child.try_wait()?.is_none() || !is_read(&self.outputs[0]) {
            if start.elapsed() > patience {
                bail!(Unanswered(format!("{target} has stopped answering")));
            }
            sleep(Duration::from_millis(5).max(start.elapsed() / 100)).await;
        }
        if !is_read(&self.outputs[1]) {
            sleep(Duration::from_millis(50)).await;
        }
        let [answer, complaint] = self.outputs.each_mut().map(|it| {
            it.take_if(|it| it.is_finished()).and_then(|it| it.join().ok()).unwrap_or_default()
        });
        let Ok(answer) = serde_json::from_slice::<serde_json::Value>(&answer) else {
            let complaint = String::from_utf8_lossy(&complaint);
            let cause = complaint
                .lines()
                .rfind(|line| !line.trim().is_empty())
                .map_or("the connection has broken".to_owned(), one_line);
            bail!(Unanswered(format!("no answer from raid5-admin for {target}: {cause}")));
        };
        match (answer["error"].as_str(), answer["code"].as_str()) {
            (_, Some(code @ Failure::NOT_MOUNTED)) => bail!(Failure::new(
                code,
                format!(
                    "no raid5 volume is mounted on {target}; mount the replica, or correct the target"
                )
            )),
            (_, Some(code @ Failure::NO_SPACE)) => bail!(Failure::new(
                code,
                format!(
                    "{target} is full; add a disk to it, keep fewer snapshots there, or delete files here"
                )
            )),
            (_, Some(code @ Failure::PERMISSION_DENIED)) if self.could_use_sudo => {
                bail!(Failure::new(
                    code,
                    format!(
                        "the user that ssh logs in as may not use {target}; add --sudo, or log in as root"
                    )
                ))
            }
            (Some(error), code) => bail!(Failure::new(
                code.unwrap_or(Failure::FAILED),
                format!("on {target}: {}", one_line(error))
            )),
            _ => serde_json::from_value(answer)
                .map_err(|error| anyhow!("cannot read the answer of {target}: {error}")),
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
