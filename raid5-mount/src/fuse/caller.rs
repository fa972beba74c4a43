//! What the daemon must know of a calling process, beyond what the kernel checks for it.
//!
//! Where mounts can be idmapped, a request names only the thread, and the rest comes from /proc. That shows
//! a thread's own rights, and not those that an overlay or the NFS server has lent it for the call.

use std::os::unix::fs::MetadataExt;

use fuser::Request;
use libc::c_long;
use raid5_core::fs::InodeId;

const CAP_CHOWN: u64 = 1;
const CAP_FOWNER: u64 = 1 << 3;
const CAP_FSETID: u64 = 1 << 4;
const CAP_LINUX_IMMUTABLE: u64 = 1 << 9;
const CAP_SYS_ADMIN: u64 = 1 << 21;
/// Unless they are handled, these stop a process or do nothing. Every other signal ends it.
const HARMLESS_SIGNALS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];
/// A thread shows its system call only once it sleeps, which it is about to.
const LOOKS_AT_A_RUNNING_THREAD: usize = 2000;
#[cfg(target_arch = "x86_64")]
const CHOWNS: &[c_long] =
    &[libc::SYS_chown, libc::SYS_lchown, libc::SYS_fchown, libc::SYS_fchownat];
#[cfg(not(target_arch = "x86_64"))]
const CHOWNS: &[c_long] = &[libc::SYS_fchown, libc::SYS_fchownat];

/// A thread. It is 0 if it lies outside the daemon's namespace of processes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Caller(u32);

/// What /proc says of a caller that is a program's thread, and none of the kernel's.
pub struct Credentials {
    caller: Caller,
    status: String,
}

/// The system call that a thread waits in.
pub struct SystemCall {
    number: c_long,
    last_argument: u64,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller(request.pid())
    }

    pub fn process(self) -> u32 {
        numbers(&self.read("status"), "Tgid:").next().unwrap_or(self.0)
    }

    pub fn credentials(self) -> Option<Credentials> {
        let status = self.read("status");
        status.contains("\nVmSize:").then_some(Credentials { caller: self, status })
    }

    /// Whether a signal will end it as soon as its call returns.
    pub fn is_doomed(self) -> bool {
        let status = self.read("status");
        let set = |label| bits(&status, label);
        let harmless = HARMLESS_SIGNALS.iter().fold(0, |all, signal| all | 1 << (signal - 1));
        let spared = harmless | set("SigBlk:") | set("SigIgn:") | set("SigCgt:");
        (set("SigPnd:") | set("ShdPnd:")) & !spared != 0
    }

    /// `None` if the daemon may not trace it.
    pub fn system_call(self) -> Option<SystemCall> {
        let look = || Some(self.read("syscall")).filter(|line| !line.starts_with("running"));
        let line = (0..LOOKS_AT_A_RUNNING_THREAD).find_map(|_| {
            look().or_else(|| {
                std::thread::yield_now();
                None
            })
        })?;
        let mut words = line.split_whitespace();
        let number = words.next()?.parse().ok()?;
        let last =
            words.nth(5).and_then(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok());
        Some(SystemCall { number, last_argument: last.unwrap_or(0) })
    }

    /// Whether it has a descriptor that can write to a file of this number.
    pub fn has_open_for_writing(self, id: InodeId) -> bool {
        let writes = |descriptor: std::fs::DirEntry| {
            let can_write =
                descriptor.metadata().is_ok_and(|link| link.mode() & libc::S_IWUSR != 0);
            let info = || self.read(&format!("fdinfo/{}", descriptor.file_name().display()));
            can_write && field(&info(), "ino:").parse() == Ok(id.0)
        };
        std::fs::read_dir(format!("/proc/{}/fd", self.0))
            .into_iter()
            .flatten()
            .flatten()
            .any(writes)
    }

    fn read(self, file: &str) -> String {
        let text = std::fs::read(format!("/proc/{}/{file}", self.0)).unwrap_or_default();
        String::from_utf8_lossy(&text).into_owned()
    }
}

impl Credentials {
    /// Whether it is `owner`, or has capabilities over that user's files, as root in a container has.
    pub fn may_act_for(&self, owner: u32) -> bool {
        let covers = |line: &str| match Vec::from_iter(numbers(line, ""))[..] {
            [_, first, count] => owner.checked_sub(first).is_some_and(|offset| offset < count),
            _ => false,
        };
        numbers(&self.status, "Uid:").last() == Some(owner)
            || (self.holds(CAP_CHOWN | CAP_FOWNER)
                && self.caller.read("uid_map").lines().any(covers))
    }

    /// The groups whose files it may keep setgid, or `None` for all.
    pub fn groups(&self) -> Option<Vec<u32>> {
        let own = numbers(&self.status, "Gid:").last().into_iter();
        (!self.keeps_privileges()).then(|| own.chain(numbers(&self.status, "Groups:")).collect())
    }

    /// Whether a file stays setuid when it writes to that.
    pub fn keeps_privileges(&self) -> bool {
        self.holds_everywhere(CAP_FSETID)
    }

    pub fn may_protect_files(&self) -> bool {
        self.holds_everywhere(CAP_LINUX_IMMUTABLE)
    }

    pub fn sees_trusted_attributes(&self) -> bool {
        self.holds_everywhere(CAP_SYS_ADMIN)
    }

    fn holds(&self, capabilities: u64) -> bool {
        bits(&self.status, "CapEff:") & capabilities != 0
    }

    /// Anyone can have every capability in a user namespace of their own, which maps few users.
    fn holds_everywhere(&self, capability: u64) -> bool {
        let own_map = || std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
        self.holds(capability) && self.caller.read("uid_map") == own_map()
    }
}

impl SystemCall {
    pub fn changes_owner(&self) -> bool {
        CHOWNS.contains(&self.number)
    }

    pub fn truncates(&self) -> bool {
        self.number == libc::SYS_ftruncate
    }

    /// Those of `pwritev2`.
    pub fn write_flags(&self) -> Option<i32> {
        (self.number == libc::SYS_pwritev2).then_some(self.last_argument as i32)
    }
}

fn field<'a>(text: &'a str, label: &str) -> &'a str {
    text.lines().find_map(|line| line.strip_prefix(label)).unwrap_or_default().trim()
}

fn bits(text: &str, label: &str) -> u64 {
    u64::from_str_radix(field(text, label), 16).unwrap_or(0)
}

fn numbers(text: &str, label: &str) -> impl Iterator<Item = u32> {
    field(text, label).split_whitespace().filter_map(|number| number.parse().ok())
}
