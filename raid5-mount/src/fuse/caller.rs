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
        let listed = || {
            let status = std::fs::read(format!("/proc/{}/status", self.pid)).ok()?;
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
            Some(groups.split_whitespace().any(|listed| listed.parse() == Ok(group)))
        };
        self.is_root() || self.gid == Some(group) || listed() == Some(true)
    }
}
