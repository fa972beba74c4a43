//! What the daemon must know of a calling process, beyond what the kernel checks for it.

use fuser::Request;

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

    /// Whether it may keep the setgid bit of a file of this group. Requests do not carry the
    /// supplementary groups.
    pub fn acts_for(self, group: u32) -> bool {
        self.is_root() || self.gid == Some(group) || self.status("Groups:").contains(&group)
    }

    pub fn thread(self) -> u32 {
        self.pid
    }

    pub fn process(self) -> u32 {
        self.status("Tgid:").first().copied().unwrap_or(self.pid)
    }

    /// The numbers on one line of its status.
    fn status(self, label: &str) -> Vec<u32> {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap_or_default();
        line.split_whitespace().filter_map(|number| number.parse().ok()).collect()
    }
}
