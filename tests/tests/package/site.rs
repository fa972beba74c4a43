//! Machines that know each other by name, each with a copy of the package at hand.

use std::ops::{Index, IndexMut};
use std::process::Command;
use std::thread;

use raid5_tests::harness::{Outcome, isolated, scratch, sh};

use crate::machine::Machine;
use crate::page::{Step, project};

pub const INSTALL_PACKAGE: &str = "dpkg --install raid5_*.deb";
pub const KEY: &str = "/etc/raid5/raid5.key";
pub const MOUNT: &str = "raid5-mount@mnt-raid.service";
/// Fills /mnt/raid, and notes in /root/sums what it must hold.
pub const FILL: &str = "head -c 3M /dev/urandom >/mnt/raid/large; cp /etc/passwd /mnt/raid/small
                        md5sum /mnt/raid/{large,small} >sums";
pub const CHECK: &str = "md5sum --check --strict sums";

pub struct Site(Vec<Machine>);

/// Runs `test` in a sandbox, on machines that have just booted and know nothing of raid5.
pub fn on_machines(names: &[&str], test: impl FnOnce(&mut Site)) {
    // This may download, which the sandbox cannot. tests/run has done so already.
    let base = Outcome::of(&mut Command::new(project("tests/package/bootstrap"))).succeeded();
    isolated(|| test(&mut Site::new(names, &base)));
}

/// One machine with the package, and a volume on three servers of its own that is not yet mounted.
pub fn with_servers(test: impl FnOnce(&mut Machine)) {
    on_machines(&["nas"], |site| {
        // The quick start leaves programs in /usr/local/bin, which the package must never run.
        site["nas"].sh(&format!(
            "for name in server mount admin; do ln -s /bin/false /usr/local/bin/raid5-$name; done
             {INSTALL_PACKAGE}
             raid5-admin keygen {KEY}
             systemctl enable --now raid5-server@800{{0,1,2}}
             raid5-admin init --servers nas:8000,nas:8001,nas:8002 --key-file {KEY}"
        ));
        test(&mut site["nas"]);
    });
}

impl Site {
    fn new(names: &[&str], base: &str) -> Site {
        let mut build = Command::new(project("systemd/package/build"));
        build.args(["--binaries", &scratch("bin"), "--output", &scratch("")]);
        let package = Outcome::of(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none")).succeeded();
        let machines = names.iter().zip(1..).map(|(name, number)| Machine::new(name, number, base));
        let mut site = Site(machines.collect());
        let line = |machine: &Machine| format!("{} {}\n", machine.host.address(), machine.name);
        let hosts: String = site.0.iter().map(line).collect();
        for machine in &site.0 {
            machine.write("/etc/hosts", &format!("127.0.0.1 localhost\n{hosts}"));
            sh(&format!("cp {package} {}", machine.path("/root").display()));
        }
        site.each(names, Machine::boot);
        site
    }

    /// Does `work` on all these machines at once.
    pub fn each(&mut self, names: &[&str], work: impl Fn(&mut Machine) + Sync) {
        names.iter().for_each(|name| _ = &self[name]);
        thread::scope(|scope| {
            for machine in self.0.iter_mut().filter(|machine| names.contains(&&*machine.name)) {
                scope.spawn(|| work(machine));
            }
        });
    }

    /// Lets root on `name` log in to all the others.
    pub fn admit(&self, name: &str) {
        let key = self[name].sh("ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519
             echo \"* $(cat /etc/ssh/ssh_host_ed25519_key.pub)\" >.ssh/known_hosts
             cat .ssh/id_ed25519.pub");
        self.0.iter().for_each(|machine| machine.write("/root/.ssh/authorized_keys", &key));
    }

    /// Runs each step where its comment says: `on NAME`, or `on each` of `all`.
    pub fn follow(&mut self, steps: &[Step], all: &[&str]) {
        for Step { command, comment } in steps {
            let name = comment.strip_prefix("on ").expect("the comment names a machine");
            let names = if name == "each" { all } else { &[name] };
            self.each(names, |machine| drop(machine.sh(command)));
        }
    }
}

impl Index<&str> for Site {
    type Output = Machine;

    fn index(&self, name: &str) -> &Machine {
        self.0.iter().find(|machine| machine.name == name).expect("there is such a machine")
    }
}

impl IndexMut<&str> for Site {
    fn index_mut(&mut self, name: &str) -> &mut Machine {
        self.0.iter_mut().find(|machine| machine.name == name).expect("there is such a machine")
    }
}
