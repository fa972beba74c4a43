//! The volume's settings: their names, their values, and which value is in force.
//!
//! They are stored as text. `NAME` holds what the operator has set, and `NAME@MOUNT` what the flags of
//! one mount have asked for. Names that a later release has added are carried along.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::fs::{Compression, Schedule};

/// So many mounts' requests are kept for each setting.
const MAX_REQUESTS: usize = 32;
const MAX_MOUNT_NAME: usize = 300;
const MAX_VALUE: usize = 64;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Trash,
    Hourly,
    Daily,
    Weekly,
    Scrub,
    SpareAfter,
    BackupOverdue,
    Compression,
}

/// Of two values for one setting, the greater keeps more, or waits longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Value {
    Off,
    Count(u16),
    Time(Duration),
    Compression(Compression),
}

/// Where a value in force comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Default,
    Set,
    /// The flags or the configuration of the mount with this name.
    Mount(String),
}

/// What a mount's flags and configuration ask for, by the names of the settings.
pub type Requests = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings(pub BTreeMap<String, String>);

impl Setting {
    pub const ALL: [Setting; 8] = {
        use Setting::*;
        [Trash, Hourly, Daily, Weekly, Scrub, SpareAfter, BackupOverdue, Setting::Compression]
    };

    pub fn name(self) -> &'static str {
        match self {
            Setting::Trash => "trash",
            Setting::Hourly => "snapshots.hourly",
            Setting::Daily => "snapshots.daily",
            Setting::Weekly => "snapshots.weekly",
            Setting::Scrub => "scrub",
            Setting::SpareAfter => "spare_after",
            Setting::BackupOverdue => "backup_overdue",
            Setting::Compression => "compression",
        }
    }

    fn default_text(self) -> &'static str {
        match self {
            Setting::Trash | Setting::Scrub | Setting::Compression => "off",
            Setting::Hourly | Setting::Daily | Setting::Weekly => "0",
            Setting::SpareAfter => "10m",
            Setting::BackupOverdue => "2d",
        }
    }

    /// A time needs a unit: someone who means days would otherwise lose files within seconds.
    fn parse(self, text: &str) -> Option<Value> {
        let is_count = matches!(self, Setting::Hourly | Setting::Daily | Setting::Weekly);
        match (self, text) {
            _ if text.len() > MAX_VALUE || text.contains(char::is_control) => None,
            (Setting::SpareAfter, "0") => None,
            (_, "off" | "false" | "0") => Some(Value::Off),
            (Setting::Compression, "lz4") => Some(Value::Compression(Compression::Lz4)),
            (Setting::Compression, "zstd") => Some(Value::Compression(Compression::Zstd)),
            (Setting::Compression, _) => None,
            _ if is_count => text.parse().ok().map(Value::Count),
            (Setting::Scrub, "daily") => Some(Value::Time(DAY)),
            (Setting::Scrub, "weekly") => Some(Value::Time(7 * DAY)),
            (Setting::Scrub, "monthly") => Some(Value::Time(30 * DAY)),
            _ => {
                humantime::parse_duration(text).ok().filter(|time| !time.is_zero()).map(Value::Time)
            }
        }
    }

    /// Says what to write, unless `text` is a value for this setting.
    pub fn check(self, text: &str) -> Result<(), String> {
        let wanted = match self {
            Setting::Trash | Setting::BackupOverdue => "a time such as 24h or 7d, or off",
            Setting::Scrub => "a time such as 30d, or daily, weekly, monthly or off",
            Setting::SpareAfter => "a time such as 10m or 2h, or off",
            Setting::Compression => "lz4, zstd or off",
            _ => "how many snapshots to keep, from 0 to 65535",
        };
        self.parse(text).map(drop).ok_or_else(|| format!("{self} takes {wanted}"))
    }

    /// Whether two texts mean the same.
    pub fn agree(self, one: &str, other: &str) -> bool {
        self.parse(one) == self.parse(other)
    }

    fn request_by(self, mount: &str) -> String {
        format!("{self}@{}", &mount[..mount.floor_char_boundary(MAX_MOUNT_NAME)])
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Setting, String> {
        let name = text.replace('-', "_");
        Setting::ALL.into_iter().find(|setting| setting.name() == name).ok_or_else(|| {
            format!("the volume's settings are {}", Setting::ALL.map(Setting::name).join(", "))
        })
    }
}

/// A time in the largest unit that gives it exactly, as a setting takes it.
pub fn time_text(time: Duration) -> String {
    let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
    let length = time.as_millis().max(1);
    // People write 24h for one day.
    let fits = |(unit, size): &(&str, u128)| {
        length.is_multiple_of(*size) && (*unit != "d" || length > *size)
    };
    let (unit, size) = units.into_iter().find(fits).unwrap_or(("ms", 1));
    format!("{}{unit}", length / size)
}

impl Settings {
    /// The requests for a setting, each with its mount and its text. The greatest comes last.
    fn requests(&self, setting: Setting) -> Vec<(Value, &str, &str)> {
        let prefix = setting.request_by("");
        let requests = self.0.iter().filter_map(|(key, text)| {
            Some((setting.parse(text)?, key.strip_prefix(&prefix)?, text.as_str()))
        });
        let mut requests = Vec::from_iter(requests);
        requests.sort_unstable();
        requests
    }

    /// What the operator has set wins. Otherwise the greatest request does, so that no mount ends
    /// or shortens what another has asked for.
    pub fn in_force(&self, setting: Setting) -> (&str, Origin) {
        let set = self.0.get(setting.name()).filter(|text| setting.parse(text).is_some());
        match (set, self.requests(setting).pop()) {
            (Some(text), _) => (text, Origin::Set),
            (None, Some((_, mount, text))) => (text, Origin::Mount(mount.to_owned())),
            (None, None) => (setting.default_text(), Origin::Default),
        }
    }

    /// `None` if it is off.
    pub fn time(&self, setting: Setting) -> Option<Duration> {
        match setting.parse(self.in_force(setting).0) {
            Some(Value::Time(time)) => Some(time),
            _ => None,
        }
    }

    pub fn compression(&self) -> Option<Compression> {
        match Setting::Compression.parse(self.in_force(Setting::Compression).0) {
            Some(Value::Compression(compression)) => Some(compression),
            _ => None,
        }
    }

    pub fn schedule(&self) -> Schedule {
        let count = |setting: Setting| match setting.parse(self.in_force(setting).0) {
            Some(Value::Count(count)) => count,
            _ => 0,
        };
        let [hourly, daily, weekly] = [Setting::Hourly, Setting::Daily, Setting::Weekly].map(count);
        Schedule { hourly, daily, weekly }
    }

    pub fn set(&mut self, setting: Setting, text: &str) {
        self.0.insert(setting.name().to_owned(), text.to_owned());
    }

    /// Forgets what was set, and the requests of all mounts but the `present` ones.
    pub fn reset(&mut self, setting: Setting, present: &[String]) {
        let kept = Vec::from_iter(present.iter().map(|mount| setting.request_by(mount)));
        let prefix = setting.request_by("");
        self.0.retain(|key, _| {
            kept.contains(key) || !(key == setting.name() || key.starts_with(&prefix))
        });
    }

    /// Replaces what this mount has asked for before. Unless it `may_lower`, a greater request stays.
    pub fn request(&mut self, mount: &str, requests: &Requests, may_lower: bool) {
        for setting in Setting::ALL {
            let is_wish =
                |text: &&String| setting.parse(text).is_some_and(|value| value != Value::Off);
            let (old, new) = (
                self.0.get(&setting.request_by(mount)),
                requests.get(setting.name()).filter(is_wish),
            );
            let [old_value, new_value] =
                [old, new].map(|text| text.and_then(|text| setting.parse(text)));
            match new {
                _ if new_value < old_value && !may_lower => continue,
                Some(text) => self.0.insert(setting.request_by(mount), text.clone()),
                None => self.0.remove(&setting.request_by(mount)),
            };
            if let [(_, least, _), rest @ ..] = &self.requests(setting)[..]
                && rest.len() >= MAX_REQUESTS
            {
                let key = setting.request_by(least);
                self.0.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(settings: &mut Settings, mount: &str, trash: &str) {
        settings.request(mount, &Requests::from([("trash".to_owned(), trash.to_owned())]), true);
    }

    #[test]
    fn longest_request_holds_until_its_own_mount_withdraws_it_or_a_value_is_set() {
        let mut settings = Settings::default();
        let from = |mount: &str| Origin::Mount(mount.to_owned());
        for (mount, trash) in [("a", "30d"), ("b", "48h"), ("c", "off")] {
            ask(&mut settings, mount, trash);
            assert_eq!(settings.in_force(Setting::Trash), ("30d", from("a")));
        }
        settings.set(Setting::Trash, "off");
        assert_eq!(settings.time(Setting::Trash), None);
        settings.reset(Setting::Trash, &["b".to_owned()]);
        assert_eq!(settings.in_force(Setting::Trash), ("48h", from("b")));
        settings.request("b", &Requests::new(), false);
        assert_eq!(settings.in_force(Setting::Trash), ("48h", from("b")));
        settings.request("b", &Requests::new(), true);
        assert_eq!(settings, Settings::default());
    }

    #[test]
    fn requests_are_bounded_and_the_longest_and_unknown_names_stay() {
        let mut settings = Settings([("later".to_owned(), "on".to_owned())].into());
        (1..100).rev().for_each(|days| {
            ask(&mut settings, &format!("{days}{}", "é".repeat(400)), &format!("{days}d"))
        });
        assert_eq!(settings.time(Setting::Trash), Some(99 * DAY));
        assert_eq!((settings.0.len(), &*settings.0["later"]), (MAX_REQUESTS + 1, "on"));
        assert!(settings.0.keys().all(|key| key.len() < 400));
    }

    #[test]
    fn time_reads_back_as_itself() {
        for text in ["31d", "24h", "36h", "90m", "2s", "1500ms"] {
            assert_eq!(time_text(humantime::parse_duration(text).unwrap()), text);
        }
    }
}
