//! Runs the operator's command on each change of health.
//!
//! - The event reaches it in variables only. Nothing is ever spliced into its text.
//! - Runs take turns on a thread of their own, so they keep their order, and nobody waits for one.

use std::collections::VecDeque;
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use parking_lot::{Condvar, Mutex};
use raid5_core::cli::control::Status;
use raid5_core::maintenance::VolumeState;
use raid5_core::text::printable;

use super::HealthChange;

/// Beyond this the oldest event makes way, as the newest say how things stand.
const MAX_WAITING: usize = 256;
/// How much of what it prints is kept for the log.
const MAX_OUTPUT: usize = 1024;
const POLL: Duration = Duration::from_millis(10);
/// How long it may delay the daemon's end.
const LAST_RUNS: Duration = Duration::from_secs(5);

type Variables = Vec<(&'static str, String)>;

pub struct HealthCommand {
    script: String,
    limit: Duration,
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Variables>,
    busy: bool,
    /// The daemon is ending.
    cut_short: bool,
}

pub fn variables(
    change: &HealthChange,
    time: &str,
    before: VolumeState,
    status: &Status,
) -> Variables {
    let server = status.servers.iter().find(|server| Some(server.id) == change.server);
    let [id, address, state] = server.map_or_else(Default::default, |server| {
        [server.id.to_string(), printable(server.address.as_bytes()), server.state.to_string()]
    });
    let warnings = status.warnings.iter().map(|warning| warning.message.as_str());
    let advice = Vec::from_iter(status.advice.iter().map(String::as_str).chain(warnings));
    vec![
        ("RAID5_EVENT", change.kind.clone()),
        ("RAID5_SEVERITY", change.severity.to_string()),
        ("RAID5_MESSAGE", change.message.clone()),
        ("RAID5_TIME", time.to_owned()),
        ("RAID5_MOUNT", status.mount.clone()),
        ("RAID5_STATE", status.state.to_string()),
        ("RAID5_PREVIOUS_STATE", before.to_string()),
        ("RAID5_SPARE_FAILURES", status.spare_failures.to_string()),
        ("RAID5_ADVICE", advice.join("\n")),
        ("RAID5_SERVER", id),
        ("RAID5_SERVER_ADDRESS", address),
        ("RAID5_SERVER_STATE", state),
    ]
}

/// Takes what has been printed, keeping the first of it. Says whether there was any.
fn collect(pipe: &mut PipeReader, output: &mut Vec<u8>) -> bool {
    let mut bytes = [0; 4096];
    let ready = poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO);
    let count = if ready == Ok(1) { pipe.read(&mut bytes).unwrap_or(0) } else { 0 };
    output.extend(bytes[..count].iter().take(MAX_OUTPUT - output.len()));
    count > 0
}

impl HealthCommand {
    /// `failed` hears why a run did.
    pub fn start(
        script: String,
        limit: Duration,
        failed: impl Fn(String) + Send + 'static,
    ) -> io::Result<Arc<HealthCommand>> {
        let (queue, changed) = Default::default();
        let command = Arc::new(HealthCommand { script, limit, queue, changed });
        let runner = command.clone();
        std::thread::Builder::new().name("on-health".into()).spawn(move || runner.serve(failed))?;
        Ok(command)
    }

    /// Says whether an older event had to make way.
    pub fn enqueue(&self, variables: Variables) -> bool {
        let mut queue = self.queue.lock();
        queue.waiting.push_back(variables);
        self.changed.notify_all();
        queue.waiting.len() > MAX_WAITING && queue.waiting.pop_front().is_some()
    }

    /// Gives the runs that are due a moment, and ends the one that is left.
    pub fn finish(&self) {
        let mut queue = self.queue.lock();
        let working = |queue: &mut Queue| queue.busy || !queue.waiting.is_empty();
        self.changed.wait_while_for(&mut queue, working, LAST_RUNS);
        queue.waiting.clear();
        queue.cut_short = true;
        self.changed.wait_while_for(&mut queue, working, LAST_RUNS);
    }

    fn serve(&self, failed: impl Fn(String)) {
        // One that waits on a dead disk, or on this volume, outlasts its kill.
        let mut dying: Vec<Child> = Vec::new();
        loop {
            let mut queue = self.queue.lock();
            queue.busy = false;
            self.changed.notify_all();
            self.changed.wait_while(&mut queue, |queue| queue.waiting.is_empty());
            let variables = queue.waiting.pop_front().unwrap_or_default();
            queue.busy = true;
            drop(queue);
            let outcome = self.run(variables, &mut dying);
            if let Some(why) = outcome.unwrap_or_else(|error| Some(format!("cannot run: {error}")))
            {
                failed(format!("the on-health command {why}"));
            }
            dying.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
        }
    }

    /// Returns what went wrong, if anything.
    fn run(&self, variables: Variables, dying: &mut Vec<Child>) -> io::Result<Option<String>> {
        let (mut pipe, printed) = io::pipe()?;
        let mut child = Command::new("/bin/sh")
            .args(["-c", "--", &self.script])
            .env_remove(crate::background::MARKER)
            .env_remove("NOTIFY_SOCKET")
            .envs(variables)
            .stdin(Stdio::null())
            .stdout(printed.try_clone()?)
            .stderr(printed)
            .process_group(0)
            .spawn()?;
        let (start, mut output) = (Instant::now(), Vec::new());
        let why = loop {
            let ended = child.try_wait()?;
            let talking = collect(&mut pipe, &mut output);
            match ended {
                Some(status) if status.success() => return Ok(None),
                Some(status) => break format!("failed, with {status}"),
                None if start.elapsed() > self.limit || self.queue.lock().cut_short => {
                    // It is not reaped yet, so its number is still its own.
                    let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
                    dying.push(child);
                    break format!("was killed after {:.0?}", start.elapsed());
                }
                None => std::thread::sleep(if talking { POLL / 10 } else { POLL }),
            }
        };
        // What it printed may hold secrets, so that goes to the log alone.
        let output = String::from_utf8_lossy(&output);
        log::warn!("the on-health command {why}; it printed: {}", output.trim());
        Ok(Some(format!("{why}; see the log")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn oldest_event_makes_way_when_the_command_is_behind() {
        let (script, limit, queue, changed) = Default::default();
        let command = HealthCommand { script, limit, queue, changed };
        let event = |number: usize| vec![("N", number.to_string())];
        let missed = (0..MAX_WAITING + 2).filter(|number| command.enqueue(event(*number)));
        assert_eq!(missed.count(), 2);
        assert_eq!(command.queue.lock().waiting, Vec::from_iter((2..MAX_WAITING + 2).map(event)));
    }
}
