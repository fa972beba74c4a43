//! The options of `-o`.

use fuser::{MountOption, SessionACL};
use nix::mount::MsFlags;
use nix::unistd::geteuid;
use raid5_core::cli::config::UsageError;
use raid5_core::cli::control::SUBTYPE;
use raid5_core::fs::{Access, AccessTimes};
use raid5_core::share::{Behaviour, Durability};

const MS_NOSYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);
/// Each option that changes something, with those that undo it, and its flag if that is one of a mount.
const SWITCHES: [(&str, &[&str], MsFlags); 9] = [
    ("ro", &["rw"], MsFlags::MS_RDONLY),
    ("noatime", &["atime", "relatime", "strictatime"], MsFlags::MS_NOATIME),
    ("nodiratime", &["diratime"], MsFlags::MS_NODIRATIME),
    ("noexec", &["exec"], MsFlags::MS_NOEXEC),
    ("nosuid", &["suid"], MsFlags::MS_NOSUID),
    ("nodev", &["dev"], MsFlags::MS_NODEV),
    ("nosymfollow", &["symfollow"], MS_NOSYMFOLLOW),
    ("sync", &["async"], MsFlags::empty()),
    ("dirsync", &[], MsFlags::empty()),
];
/// These say what is so anyway, or concern only mount(8).
const WITHOUT_EFFECT: &str = "defaults default_permissions acl user_xattr norelatime nostrictatime \
    lazytime nolazytime iversion noiversion mand nomand silent loud auto noauto nofail _netdev nouser";
/// They let a user mount a line of /etc/fstab, and imply the options beside them.
const FOR_USERS: [(&str, &[&str]); 4] = [
    ("user", &["noexec", "nosuid", "nodev"]),
    ("users", &["noexec", "nosuid", "nodev"]),
    ("owner", &["nosuid", "nodev"]),
    ("group", &["nosuid", "nodev"]),
];
const LABELS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

pub struct MountOptions {
    /// Those of `SWITCHES` that are on.
    switches: Vec<&'static str>,
    /// For SELinux.
    labels: Vec<String>,
    pub access: SessionACL,
}

/// The kernel leaves these options to the daemon.
pub fn behaviour_of(options: &[impl AsRef<str>]) -> Behaviour {
    let has = |name| options.iter().any(|option| option.as_ref() == name);
    let times = match (has("noatime"), has("nodiratime")) {
        (true, _) => AccessTimes::None,
        (false, true) => AccessTimes::NotOfDirectories,
        (false, false) => AccessTimes::All,
    };
    let durability = match (has("sync"), has("dirsync")) {
        (true, _) => Durability::All,
        (false, true) => Durability::Names,
        (false, false) => Durability::None,
    };
    Behaviour { access: Access { is_read_only: has("ro"), times }, durability }
}

/// A comma between quotes does not end an option.
fn rejoined<'a>(parts: impl Iterator<Item = &'a String>) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    for part in parts {
        match words.last_mut().filter(|word| word.matches('"').count() % 2 == 1) {
            Some(word) => word.extend([",", part]),
            None => words.push(part.clone()),
        }
    }
    words
}

impl MountOptions {
    /// Of two options that contradict each other, the later wins.
    pub(super) fn parse<'a>(
        parts: impl Iterator<Item = &'a String>,
    ) -> Result<MountOptions, UsageError> {
        let (words, is_root) = (rejoined(parts), geteuid().is_root());
        let access = if is_root { SessionACL::All } else { SessionACL::Owner };
        let mut options = MountOptions { switches: Vec::new(), labels: Vec::new(), access };
        let is_sloppy = words.iter().any(|word| word == "sloppy");
        for word in &words {
            if !options.take(word) && !is_sloppy {
                let why = format!("there is no mount option {word:?}; see: raid5-mount --help");
                return Err(UsageError(why));
            }
        }
        if options.has("nosymfollow") && !is_root {
            return Err(UsageError("only root can mount with nosymfollow; try sudo".to_owned()));
        }
        Ok(options)
    }

    /// Says whether there is such an option.
    fn take(&mut self, word: &str) -> bool {
        let name = word.split('=').next().unwrap_or_default();
        let switch = SWITCHES.iter().find(|(on, off, _)| *on == word || off.contains(&word));
        match (word, switch, FOR_USERS.iter().find(|(known, _)| *known == word)) {
            (_, Some((on, ..)), _) => {
                self.switches.retain(|known| known != on);
                self.switches.extend((*on == word).then_some(on));
            }
            (_, _, Some((_, implied))) => implied.iter().for_each(|word| _ = self.take(word)),
            ("allow_other", ..) => self.access = SessionACL::All,
            ("allow_root", ..) => self.access = SessionACL::RootAndOwner,
            _ if LABELS.contains(&name) => self.labels.push(word.to_owned()),
            ("" | "sloppy", ..) => {}
            _ => {
                let is_comment = name == "comment" || word.to_lowercase().starts_with("x-");
                return is_comment || WITHOUT_EFFECT.split_whitespace().any(|known| known == word);
            }
        }
        true
    }

    fn has(&self, switch: &str) -> bool {
        self.switches.contains(&switch)
    }

    pub fn behaviour(&self) -> Behaviour {
        behaviour_of(&self.switches)
    }

    pub fn for_kernel(&self, source: &str) -> Vec<MountOption> {
        use MountOption::*;
        // fuser's own `Subtype` reaches fusermount3 only, and not a mount that root makes.
        let mut options =
            vec![FSName(source.into()), CUSTOM(format!("subtype={SUBTYPE}")), DefaultPermissions];
        let switches = [
            ("ro", RO),
            ("noatime", NoAtime),
            ("noexec", NoExec),
            ("nosuid", NoSuid),
            ("nodev", NoDev),
            ("sync", Sync),
            ("dirsync", DirSync),
        ];
        options.extend(switches.into_iter().filter(|(name, _)| self.has(name)).map(|(_, it)| it));
        let of_root =
            [("nosuid", Suid), ("nodev", Dev)].into_iter().filter(|_| geteuid().is_root());
        options.extend(of_root.filter(|(unless, _)| !self.has(unless)).map(|(_, it)| it));
        options.extend(self.labels.iter().cloned().map(CUSTOM));
        options
    }

    /// All the flags of the mount, if it needs some that fuser cannot set.
    pub fn late_flags(&self) -> Option<MsFlags> {
        let flags = SWITCHES.iter().filter(|(name, ..)| self.has(name)).map(|(.., flag)| *flag);
        let flags = flags.fold(MsFlags::empty(), MsFlags::union);
        flags.intersects(MsFlags::MS_NODIRATIME | MS_NOSYMFOLLOW).then_some(flags)
    }
}
