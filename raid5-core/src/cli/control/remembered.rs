//! Puts what the volume remembers into a report, whether a mount or the servers alone are asked.

use super::{Event, ScrubSummary, Severity, Status, Warning};
use crate::encryption::VolumeKey;
use crate::format::{Extension, Extensions, LastScrub};
use crate::fs::{Losses, Time, Usage};
use crate::maintenance::VolumeState;
use crate::share::{Origin, Setting, Settings};
use crate::text::{counted, one_line, printable};

/// The kind of the warnings about space.
pub const SPACE: &str = "space";
const SEE_NAMES: &str = "for the names, run: raid5-admin status";

fn time_text(secs: i64) -> String {
    Time { secs, nanos: 0 }.to_string()
}

/// A warning that was given `before` lasts until there is clearly more room, so that it is not given
/// again and again.
pub fn space_warning(space: Usage, before: Option<Severity>) -> Option<Warning> {
    let full =
        (space.total / 100).min(64 << 20) * if before == Some(Severity::Error) { 3 } else { 1 };
    let nearly_full = space.total / 100 * if before.is_some() { 15 } else { 10 };
    let (severity, how) = match space.free {
        _ if space.total == 0 => return None,
        free if free <= full => (Severity::Error, "full"),
        free if free <= nearly_full => (Severity::Warning, "nearly full"),
        _ => return None,
    };
    let message = format!("the volume is {how}; delete files or snapshots, or add a server");
    Some(Warning { kind: SPACE.to_owned(), severity, message })
}

impl Status {
    pub const DAMAGED_CATALOG: &str = "the catalog of snapshots is damaged, so some are not listed; see: raid5-admin drop-lost --dry-run";

    /// Comes after the state and the advice on the servers, which go first.
    pub fn add_records(&mut self, extensions: &Extensions, key: Option<&VolumeKey>) {
        let losses: Losses = extensions.get_private(Extension::Losses, key);
        self.lost_files = losses.files.iter().map(|file| printable(&file.path)).collect();
        (self.lost_file_count, self.lost_nodes) = (losses.file_count, losses.nodes);
        if losses.any() && self.state == VolumeState::Healthy {
            self.state = VolumeState::Damaged;
        }
        if losses.file_count > 0 {
            let (least, files) = (
                if losses.is_partial { "at least " } else { "" },
                counted(losses.file_count, "file"),
            );
            self.advice.push(format!(
                "data is lost in {least}{files}; restore or delete each, or the snapshot that it is in; {SEE_NAMES}"
            ));
        } else if losses.is_partial {
            self.advice
                .push("data is lost in more files than can be listed; empty the trash".to_owned());
        } else if losses.is_unsearched {
            self.advice
                .push("data is lost; a mount names the files when it has found them".to_owned());
        }
        if losses.nodes > 0 {
            let nodes = counted(losses.nodes, "node");
            self.advice
                .push(format!("metadata is lost ({nodes}); to see what that costs, run: raid5-admin drop-lost --dry-run"));
        }
        let summary = |LastScrub { finished, stripes, damaged, repaired, lost_stripes }| {
            ScrubSummary { time: time_text(finished), stripes, damaged, repaired, lost_stripes }
        };
        self.last_scrub = extensions.get::<Option<LastScrub>>(Extension::LastScrub).map(summary);
        self.last_rollback = extensions.get::<Option<i64>>(Extension::LastRollback).map(time_text);
    }

    /// The newest first, as plain text whatever the root holds.
    pub fn recorded_events(extensions: &Extensions, key: Option<&VolumeKey>) -> Vec<Event> {
        let plain = |Event { time, severity, message }| Event {
            time: one_line(&time),
            severity,
            message: one_line(&message),
        };
        extensions
            .get_private::<Vec<Event>>(Extension::Events, key)
            .into_iter()
            .map(plain)
            .collect()
    }

    pub fn add_settings(&mut self, settings: &Settings) {
        for setting in Setting::ALL {
            let (text, origin) = settings.in_force(setting);
            let origin = match origin {
                Origin::Default => "default".to_owned(),
                Origin::Set => "set".to_owned(),
                Origin::Mount(mount) => one_line(&mount),
            };
            self.settings.insert(setting.to_string(), one_line(text));
            self.settings_from.insert(setting.to_string(), origin);
        }
    }

    pub fn add_damaged_catalog(&mut self) {
        self.catalog_damaged = true;
        self.advice.push(Status::DAMAGED_CATALOG.to_owned());
        if self.state == VolumeState::Healthy {
            self.state = VolumeState::Damaged;
        }
    }

    /// The advice, for a place that shows the names of the lost files too.
    pub fn advice_beside_names(&self) -> Vec<String> {
        self.advice.iter().map(|advice| advice.replace(&format!("; {SEE_NAMES}"), "")).collect()
    }

    /// The nearest report that raid5 0.1 can read.
    pub fn in_version_1(mut self) -> Status {
        if self.state == VolumeState::Damaged {
            self.state = VolumeState::Degraded;
        }
        for advice in &mut self.advice {
            *advice = advice.replace(SEE_NAMES, "for the names, run: raid5-admin verifyall");
        }
        self
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a report is plain data")
    }

    pub fn from_json(text: &str) -> Option<Status> {
        serde_json::from_str(text).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warning_of_space_comes_before_the_end_and_does_not_flicker() {
        let mut given = None;
        let found = [500, 101, 100, 140, 10, 25, 40, 150, 160, 140].map(|free| {
            let space = Usage { total: 1000, used: 1000 - free, free, inodes: 0 };
            given = space_warning(space, given).map(|warning| warning.severity);
            given
        });
        let (nearly, full) = (Some(Severity::Warning), Some(Severity::Error));
        assert_eq!(found, [None, None, nearly, nearly, full, full, nearly, nearly, None, None]);
    }
}
