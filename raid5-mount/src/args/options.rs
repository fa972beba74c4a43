//! The options of `-o`.

use fuser::{MountOption, SessionACL};
use nix::unistd::geteuid;
use raid5_core::cli::config::UsageError;
use raid5_core::cli::control::SUBTYPE;
use raid5_core::share::Durability;

pub struct MountOptions {
    pub kernel: Vec<MountOption>,
    pub access: SessionACL,
}

impl MountOptions {
    /// Of two options that contradict each other, the later wins.
    pub(super) fn parse<'a>(
        words: impl Iterator<Item = &'a String>,
    ) -> Result<MountOptions, UsageError> {
        use MountOption::*;
        let pairs = [
            (["rw", "ro"], [RW, RO]),
            (["atime", "noatime"], [Atime, NoAtime]),
            (["exec", "noexec"], [Exec, NoExec]),
            (["async", "sync"], [Async, Sync]),
            (["suid", "nosuid"], [Suid, NoSuid]),
            (["dev", "nodev"], [Dev, NoDev]),
        ];
        // fuser's own `Subtype` reaches fusermount3 only, and not a mount that root makes.
        let subtype = CUSTOM(format!("subtype={SUBTYPE}"));
        let mut options = MountOptions {
            kernel: vec![FSName(SUBTYPE.into()), subtype, DefaultPermissions],
            access: SessionACL::Owner,
        };
        if geteuid().is_root() {
            options.kernel.extend([Suid, Dev]);
            options.access = SessionACL::All;
        }
        for word in words {
            let word = if word == "relatime" { "atime" } else { word };
            match (word, pairs.iter().find(|(words, _)| words.contains(&word))) {
                (_, Some((words, pair))) => {
                    options.kernel.retain(|option| !pair.contains(option));
                    options.kernel.push(pair[usize::from(word == words[1])].clone());
                }
                ("dirsync", _) => options.kernel.push(DirSync),
                ("allow_other", _) => options.access = SessionACL::All,
                ("allow_root", _) => options.access = SessionACL::RootAndOwner,
                ("" | "defaults" | "default_permissions", _) => {}
                _ => {
                    return Err(UsageError(format!(
                        "there is no mount option {word:?}; see: raid5-mount --help"
                    )));
                }
            }
        }
        Ok(options)
    }

    /// The kernel leaves both options to the daemon, but for writes through its cache.
    pub fn durability(&self) -> Durability {
        match (self.has(MountOption::Sync), self.has(MountOption::DirSync)) {
            (true, _) => Durability::All,
            (false, true) => Durability::Names,
            (false, false) => Durability::None,
        }
    }

    pub fn has(&self, option: MountOption) -> bool {
        self.kernel.contains(&option)
    }
}
