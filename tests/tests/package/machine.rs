//! A machine: a small Debian with a root, a network, a cgroup and a systemd of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use raid5_tests::harness::{Host, Outcome, command, scratch, sh, wait_until};
use tempfile::TempDir;

use crate::page::project;

/// Longer than any unit may take to start or stop here.
const COMMAND_TIME: &str = "150";

pub struct Machine {
    pub name: String,
    pub host: Host,
    root: PathBuf,
    running: Option<Running>,
}

/// Dropping this cuts the power.
struct Running {
    /// The parent of systemd.
    unshare: Child,
    cgroup: TempDir,
}

impl Machine {
    /// A machine that is off. What it writes stays in memory, over the Debian in `base`.
    pub fn new(name: &str, number: u8, base: &str) -> Machine {
        let (host, layers) = (Host::new(number), scratch(name));
        sh(&format!(
            "mkdir {layers}; mount -t tmpfs -o size=2G,mode=755 tmpfs {layers}; cd {layers}
             mkdir upper work root
             mount -t overlay -o lowerdir={base},upperdir=upper,workdir=work overlay root"
        ));
        let root = Path::new(&layers).join("root");
        let machine = Machine { name: name.to_owned(), host, root, running: None };
        let (address, gateway) = (machine.host.address(), machine.host.gateway());
        machine.write("/etc/hostname", name);
        machine.write("/etc/machine-id", &format!("{number:032x}\n"));
        machine.write(
            "/etc/network/interfaces",
            &format!(
                "auto eth0\niface eth0 inet static\naddress {address}/24\ngateway {gateway}\n"
            ),
        );
        machine
    }

    /// Where the test sees a path of this machine's root filesystem.
    pub fn path(&self, inside: &str) -> PathBuf {
        self.root.join(inside.trim_start_matches('/'))
    }

    pub fn write(&self, inside: &str, text: &str) {
        let path = self.path(inside);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
    }

    /// Returns once systemd runs, with the boot still under way.
    pub fn power_on(&mut self) {
        assert!(self.running.is_none(), "{} is on already", self.name);
        self.host.forget_address();
        let cgroup = tempfile::Builder::new().prefix("raid5-test-").tempdir_in(own_cgroup());
        let cgroup = cgroup.expect("a cgroup can be made");
        let unshare = command(&self.host.wrapper())
            .args(["unshare", "--mount", "--pid", "--ipc", "--uts", "--kill-child", "sh", "-ec"])
            .arg(r#"echo 0 >"$0/cgroup.procs"; exec unshare --cgroup "$@""#)
            .args([cgroup.path(), &project("tests/package/boot"), &self.root])
            .arg(&self.name)
            .spawn();
        let running = self.running.insert(Running { unshare: unshare.unwrap(), cgroup });
        wait_until("systemd runs", || {
            assert_eq!(running.unshare.try_wait().unwrap(), None, "the boot failed");
            running.cgroup.path().join("system.slice").exists()
        });
    }

    /// Gives `running`, or `degraded` if a unit has failed.
    pub fn await_boot(&self) -> String {
        self.run("systemctl is-system-running --wait").stdout
    }

    pub fn boot(&mut self) {
        self.power_on();
        assert_eq!(self.await_boot(), "running", "{}", self.sh("systemctl --failed"));
    }

    /// Runs `script`, and at once shuts down in good order.
    pub fn shut_down_after(&mut self, script: &str) {
        // Signal 4 above the first real-time one is `systemctl poweroff`.
        self.sh(&format!("{script}\nkill -RTMIN+4 1"));
        let running = self.running.as_mut().unwrap();
        wait_until("the machine is off", || running.unshare.try_wait().unwrap().is_some());
        self.running = None;
    }

    pub fn shut_down(&mut self) {
        self.shut_down_after("");
    }

    pub fn cut_power(&mut self) {
        self.running = None;
    }

    /// Runs a shell script as this machine's root, in /root.
    pub fn run(&self, script: &str) -> Outcome {
        println!("{}# {script}", self.name);
        self.run_quietly(script)
    }

    fn run_quietly(&self, script: &str) -> Outcome {
        let pid = self.running.as_ref().expect("the machine is on").unshare.id();
        let mut command = Command::new("timeout");
        command.args(["--signal=KILL", COMMAND_TIME, "nsenter", &format!("--target={pid}")]);
        command.args(["--mount", "--net", "--ipc", "--uts"]);
        command.arg(format!("--pid=/proc/{pid}/ns/pid_for_children"));
        command.args(["bash", "-euo", "pipefail", "-c", &format!("cd; {script}")]);
        command.env_clear().envs([("PATH", "/usr/sbin:/usr/bin"), ("HOME", "/root")]);
        Outcome::of(&mut command)
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(script).succeeded()
    }

    #[track_caller]
    pub fn wait_until(&self, script: &str) {
        wait_until(script, || self.run_quietly(script).code == Some(0));
    }

    #[track_caller]
    pub fn property(&self, unit: &str, name: &str) -> String {
        self.sh(&format!("systemctl show --value --property={name} '{unit}'"))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() && self.running.is_some() {
            let journal = self.run("journalctl --output=short-precise").text();
            let _ = fs::write(scratch(&format!("logs/{}", self.name)), journal);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.unshare.kill().and_then(|()| self.unshare.wait());
        // A cgroup can be removed once its last process has gone.
        wait_until("the machine's cgroup is removed", || remove_cgroup(self.cgroup.path()));
    }
}

fn own_cgroup() -> String {
    let tree = sh("findmnt --noheadings --first-only --types cgroup2 --output TARGET");
    tree + &sh("sed -n 's/^0:://p' /proc/self/cgroup")
}

fn remove_cgroup(path: &Path) -> bool {
    let mut entries = fs::read_dir(path).unwrap().flatten().map(|entry| entry.path());
    entries.all(|entry| !entry.is_dir() || remove_cgroup(&entry)) && fs::remove_dir(path).is_ok()
}
