//! One `raid5-mount` daemon, and `raid5-admin` aimed at it.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::command::note;
use super::{Outcome, command, free_space, run, scratch, wait_until};

/// Its fields may be changed, and take effect at the next command.
#[derive(Clone)]
pub struct Mount {
    pub point: String,
    pub flags: String,
    /// Goes before each command, to run it as another user or on another host.
    pub wrapper: String,
}

impl Mount {
    /// A mount at `name` in the scratch directory, not yet started.
    pub fn new(name: &str, flags: &str) -> Mount {
        Mount { point: scratch(name), flags: flags.to_owned(), wrapper: String::new() }
    }

    pub fn command_line(&self) -> String {
        format!("{} raid5-mount {} {}", self.wrapper, self.point, self.flags)
    }

    pub fn try_start(&self) -> Outcome {
        run(&self.command_line())
    }

    #[track_caller]
    pub fn start(&self) {
        self.try_start().succeeded();
        assert!(self.is_mounted());
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.admin("unmount").succeeded();
        assert!(!self.is_mounted());
        wait_until("the daemon ends", || self.daemon().is_none());
    }

    /// Afterwards, reads are answered by the servers and not by a cache.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.start();
    }

    pub fn is_mounted(&self) -> bool {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        mounts.lines().any(|line| line.split(' ').nth(1) == Some(&self.point))
    }

    /// The sandbox's /proc lists only the processes that this test started.
    pub fn daemon(&self) -> Option<Pid> {
        fs::read_dir("/proc").unwrap().flatten().find_map(|entry| {
            let pid = entry.file_name().to_str()?.parse().ok()?;
            let line = fs::read_to_string(entry.path().join("cmdline")).ok()?;
            let mut words = line.split('\0');
            (words.next()?.ends_with("raid5-mount") && words.any(|word| word == self.point))
                .then(|| Pid::from_raw(pid))
        })
    }

    pub fn signal(&self, signal: Signal) -> Pid {
        note(&format!("{signal} to the mount at {}", self.point));
        let daemon = self.daemon().expect("the daemon is running");
        kill(daemon, signal).unwrap();
        daemon
    }

    /// Leaves the dead mount in place, as a crash does.
    pub fn kill(&self) {
        let daemon = self.signal(Signal::SIGKILL);
        wait_until("the daemon is gone", || kill(daemon, None).is_err());
    }

    pub fn admin_line(&self, arguments: &str) -> String {
        format!("{} raid5-admin --mount {} {arguments}", self.wrapper, self.point)
    }

    pub fn admin(&self, arguments: &str) -> Outcome {
        run(&self.admin_line(arguments))
    }

    /// The answer to a command that must succeed.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let outcome = self.admin(&format!("{arguments} --json"));
        let answer = outcome.json();
        outcome.succeeded();
        answer
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = Outcome::of(&mut command(&self.admin_line("status --json")));
        let status = outcome.json();
        // A healthy volume has advice while a move waits.
        let is_well = status["state"] == "healthy" && status["advice"] == json!([]);
        outcome.exited(i32::from(!is_well));
        status
    }

    #[track_caller]
    pub fn await_state(&self, state: &str) {
        note(&format!("waiting until the volume is {state}"));
        wait_until(&format!("the volume is {state}"), || self.status()["state"] == state);
    }

    #[track_caller]
    pub fn await_server(&self, id: usize, state: &str) {
        let what = format!("server {id} is {state}");
        note(&format!("waiting until {what}"));
        let is_it = |server: &Value| server["id"] == id && server["state"] == state;
        wait_until(&what, || self.status()["servers"].as_array().unwrap().iter().any(is_it));
    }

    /// One of the counters in `stats`, for each server.
    pub fn counter(&self, name: &str) -> Vec<u64> {
        let stats = self.json("stats");
        let servers = stats["servers"].as_array().unwrap();
        servers.iter().map(|server| server[name].as_u64().unwrap()).collect()
    }

    /// The block that holds a byte of a file, and the server that holds the block.
    #[track_caller]
    pub fn locate(&self, path: &str, offset: u64) -> (u64, usize) {
        let place = self.json(&format!("locate {path} --offset {offset}"));
        (place["block"].as_u64().unwrap(), place["server"].as_u64().unwrap() as usize)
    }

    /// Damages a block and all the parity of its stripe.
    pub fn destroy_block(&self, block: u64, parity: usize) {
        for _ in 0..parity {
            self.admin(&format!("corrupt-block {block} --parity")).succeeded();
        }
        self.admin(&format!("corrupt-block {block}")).refused(1, &["--force"]);
        self.admin(&format!("corrupt-block {block} --force")).succeeded();
    }

    /// What `snapshot list` shows, oldest first.
    pub fn snapshots(&self) -> Vec<Value> {
        self.json("snapshot list")["snapshots"].as_array().unwrap().clone()
    }

    /// The paths in the trash from the root of the mount, oldest first.
    pub fn trash(&self) -> Vec<String> {
        let listing = self.json("undelete");
        let entries = listing["entries"].as_array().unwrap().iter();
        entries
            .map(|entry| entry["path"].as_str().unwrap().replace(&format!("{}/", self.point), ""))
            .collect()
    }

    /// Waits until `df` shows exactly `bytes` as free.
    #[track_caller]
    pub fn await_free_space(&self, bytes: u64) {
        wait_until(&format!("{bytes} bytes are free"), || free_space(&self.point) == bytes);
    }

    /// Demands that the volume become healthy, and that the deepest check then find nothing.
    #[track_caller]
    pub fn assert_clean(&self) {
        self.await_state("healthy");
        let report = self.json("scrub --deep");
        assert!(report["damaged"] == 0 && report["repaired"] == 0, "{report}");
    }

    /// What the daemons of this test have logged.
    pub fn log(&self) -> String {
        let files = fs::read_dir("/var/log/raid5").unwrap().map(|entry| entry.unwrap().path());
        let logs = files.filter(|path| path.extension() == Some("log".as_ref()));
        logs.map(|path| fs::read_to_string(path).unwrap()).collect()
    }
}
