//! What the terminal, the page and the metrics conclude from a report, and how they put it.

use std::fmt;

use super::{MountRole, MountStatus, RunningJob, ServerStatus, Severity, Status};
use crate::cli::config::Size;
use crate::format::Survive;
use crate::fs::SpaceUse;
use crate::maintenance::{MetadataParity, VolumeState};
use crate::protocol::Features;
use crate::text::counted;

impl SpaceUse {
    /// Each part with its name for people. They add up to the size.
    pub fn parts(&self) -> [(&'static str, Size); 7] {
        [
            ("files", self.files),
            ("snapshots", self.snapshots),
            ("trash", self.trash),
            ("metadata", self.metadata),
            ("preallocated", self.preallocated),
            ("free", self.free),
            ("reserve", self.reserve),
        ]
        .map(|(name, bytes)| (name, Size(bytes)))
    }
}

impl Status {
    /// Whether nothing needs the operator.
    pub fn is_well(&self) -> bool {
        self.state == VolumeState::Healthy && self.advice.is_empty()
    }

    /// A line for each mount, if there are several.
    pub fn mount_lines(&self) -> Vec<String> {
        let verb = |role| if matches!(role, MountRole::Leader) { "leads" } else { "follows" };
        let mounts = self.mounts.iter().filter(|_| self.mounts.len() > 1);
        let line = |mount: &MountStatus| {
            let version =
                mount.version.as_ref().map(|version| format!(" It runs raid5 {version}."));
            format!("{} {}.{}", mount.name, verb(mount.role), version.unwrap_or_default())
        };
        mounts.map(line).collect()
    }

    /// Offers `upgrade`, or says what it waits for.
    pub fn upgrade_note(&self) -> Option<String> {
        let features = &self.features;
        if self.state == VolumeState::Unavailable {
            return None;
        }
        if features.available.is_empty() {
            let obstacles = features.obstacles.join(", ");
            return (!obstacles.is_empty()).then(|| format!("The volume can be upgraded once every server and mount runs this version: {obstacles}."));
        }
        let benefits = Vec::from_iter(
            features.available.iter().map(|name| Features::benefit(name).unwrap_or(name)),
        );
        Some(format!(
            "The volume can be upgraded, so that {}. Older releases cannot mount it afterwards. To do that, run: raid5-admin upgrade",
            match &benefits[..] {
                [first, rest @ ..] if rest.len() > 1 => {
                    format!("{first}, and for {} more features", rest.len())
                }
                few => few.join(", and "),
            }
        ))
    }

    /// The settings in force, unless the leader has none.
    pub fn settings_line(&self) -> Option<String> {
        let settings =
            Vec::from_iter(self.settings.iter().map(|(name, value)| format!("{name} {value}")));
        (!settings.is_empty()).then(|| format!("Settings: {}.", settings.join(", ")))
    }

    pub fn encryption_line(&self) -> Option<String> {
        self.is_encrypted.then(|| "The volume is encrypted.".to_owned())
    }

    pub fn metadata_line(&self) -> Option<String> {
        match self.metadata_parity {
        MetadataParity::Plain => None,
        MetadataParity::Pending => Some("Some metadata is still to get its extra parity. That is done in the background, while an eighth of the volume is free.".to_owned()),
        MetadataParity::Extra => Some("Metadata survives one more failure than data.".to_owned()),
    }
    }

    pub fn scrub_line(&self) -> Option<String> {
        let scrub = self.last_scrub.as_ref()?;
        let damaged = counted(scrub.damaged, "bad block");
        Some(format!(
            "The last scrub ended at {}. It found {damaged}, and repaired {}.",
            scrub.time, scrub.repaired
        ))
    }

    /// Follows "can take".
    pub fn tolerance(&self) -> String {
        counted(self.spare_failures as u64, "more failure")
    }

    /// The servers of each machine. They are one group without a name if there is only one.
    pub fn by_machine(&self) -> Vec<(Option<&str>, Vec<&ServerStatus>)> {
        let mut groups: Vec<(_, Vec<_>)> = Vec::new();
        for server in &self.servers {
            match groups.iter_mut().find(|(machine, _)| *machine == server.machine.as_deref()) {
                Some((_, servers)) => servers.push(server),
                None => groups.push((server.machine.as_deref(), vec![server])),
            }
        }
        if let [(only, _)] = &mut groups[..] {
            *only = None;
        }
        groups
    }

    pub fn capacity(&self) -> String {
        let [used, free, total] = [self.space.used, self.space.free, self.space.total].map(Size);
        format!("{used} used, {free} free, {total} in all")
    }

    /// Which space cannot be used, and why.
    pub fn waste(&self) -> Option<String> {
        let wasteful = self.servers.iter().filter(|server| server.unusable > 0);
        let parts: Vec<_> = wasteful
            .map(|server| format!("{} of server {}", Size(server.unusable), server.id))
            .collect();
        let others = match self.level {
            _ if self.survives.as_ref().is_some_and(|it| it.layout == Survive::Machine) => {
                "other machines"
            }
            6 => "two other servers",
            _ => "another server",
        };
        let why = format!(
            "parity needs as much room on {others}; to use it, run: raid5-admin add ADDRESS"
        );
        (!parts.is_empty() && self.state != VolumeState::Unavailable)
            .then(|| format!("{} cannot be used: {why}", parts.join(" and ")))
    }
}

impl ServerStatus {
    /// Its state, and whether it is being removed or is the witness.
    pub fn standing(&self) -> String {
        let role = if self.leaving {
            ", leaving"
        } else if self.witness {
            ", witness"
        } else {
            ""
        };
        format!("{}{role}", self.state)
    }
}

impl RunningJob {
    pub fn percent(&self) -> u64 {
        self.progress.done * 100 / self.progress.total.max(1)
    }

    pub fn outlook(&self) -> String {
        let left = self.seconds_left.map(|seconds| format!("about {} left", rough_time(seconds)));
        format!("{}% done, {}", self.percent(), left.as_deref().unwrap_or("time left unknown"))
    }
}

pub fn rough_time(seconds: u64) -> String {
    let minutes = seconds.saturating_add(30) / 60;
    match minutes {
        ..2 => format!("{} s", seconds.max(1)),
        2..60 => format!("{minutes} min"),
        60..2880 => format!("{} h {} min", minutes / 60, minutes % 60),
        _ => format!("{} days", (minutes + 720) / 1440),
    }
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The seconds since 1970 of a time in a report.
pub fn seconds_of(time: &str) -> Option<u64> {
    Some(humantime::parse_rfc3339(time).ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_is_as_rough_as_it_is_long() {
        let times = [0, 89, 90, 3569, 3570, 9000, 3 * 86_400].map(rough_time);
        assert_eq!(times, ["1 s", "89 s", "2 min", "59 min", "1 h 0 min", "2 h 30 min", "3 days"]);
    }
}
