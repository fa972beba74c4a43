//! What the daemon must know of a calling process, beyond what the kernel checks for it.

use fuser::Request;

/// `CAP_CHOWN` and `CAP_FOWNER`. The kernel has checked that it has the one that the call needs.
const OVERRIDES: u64 = 1 | 1 << 3;

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// `None` for root, and for a caller of whom too little is known to hold anything against it.
    pub fn unprivileged_user(self) -> Option<u32> {
        self.uid.filter(|uid| *uid != 0 && self.pid != 0)
    }

    /// Whether it has capabilities over the files of `owner`, as root in a container has over its users'.
    pub fn may_act_for(self, owner: u32) -> bool {
        let status = self.status();
        let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let held = held.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(0);
        let covers = |line: &str| match Vec::from_iter(numbers(line, ""))[..] {
            [_, first, count] => owner.checked_sub(first).is_some_and(|offset| offset < count),
            _ => false,
        };
        held & OVERRIDES != 0 && self.read("uid_map").lines().any(covers)
    }

    /// The groups whose files it may keep setgid, or `None` for all. Requests do not carry the
    /// supplementary groups.
    pub fn groups(self) -> Option<Vec<u32>> {
        (!self.is_root())
            .then(|| self.gid.into_iter().chain(numbers(&self.status(), "Groups:")).collect())
    }

    pub fn thread(self) -> u32 {
        self.pid
    }

    pub fn process(self) -> u32 {
        numbers(&self.status(), "Tgid:").next().unwrap_or(self.pid)
    }

    fn status(self) -> String {
        self.read("status")
    }

    fn read(self, file: &str) -> String {
        let text = std::fs::read(format!("/proc/{}/{file}", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&text).into_owned()
    }
}

fn numbers(status: &str, label: &str) -> impl Iterator<Item = u32> {
    let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap_or_default();
    line.split_whitespace().filter_map(|number| number.parse().ok())
}
