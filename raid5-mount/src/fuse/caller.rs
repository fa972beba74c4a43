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
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&status).into_owned()
    }
}

fn numbers(status: &str, label: &str) -> impl Iterator<Item = u32> {
    let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap_or_default();
    line.split_whitespace().filter_map(|number| number.parse().ok())
}
