//! What a mount and `raid5-admin` tell each other about copies on other volumes, and how a report puts it.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Severity, Status, Warning, rough_time};
use crate::fs::backup::{BackupState, Sent};
use crate::fs::{Hold, Time};
use crate::text::{one_line, printable, shell_word};

/// The kind of the warnings about copies.
pub const BACKUP: &str = "backup";

/// Names a stream that a mount is making or taking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransferId(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Pulled {
    Bytes(Bytes),
    End(Sent),
}

/// A volume that this one is copied to. The field names are keys of JSON: never rename one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BackupStatus {
    pub target: String,
    pub volume: String,
    /// When its last good copy was up to date, in RFC 3339 and UTC.
    pub time: Option<String>,
    pub age_seconds: Option<u64>,
    pub overdue: bool,
}

/// Of a volume that is a replica.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplicaStatus {
    pub source: String,
    pub snapshot: String,
    pub time: String,
    pub age_seconds: u64,
    pub overdue: bool,
    /// Zeros stand for blocks that the source had lost.
    pub has_gaps: bool,
}

impl Status {
    /// `limit` is the age from which a copy is overdue.
    pub fn add_backups(&mut self, state: BackupState, limit: Option<Duration>, now: Time) {
        let age = |time: Time| now.secs.saturating_sub(time.secs).max(0) as u64;
        let is_overdue = |time| limit.is_some_and(|limit| age(time) > limit.as_secs());
        let mut holds = Vec::from_iter(state.snapshots.into_iter().flat_map(|it| it.holds));
        holds.sort_by_key(|hold| (hold.target, hold.is_pending));
        holds.dedup_by_key(|hold| hold.target);
        let mut warnings = Vec::new();
        for Hold { target, name, time, has_good_copy, .. } in &holds {
            let good = has_good_copy.then_some(*time);
            let is_ambiguous =
                holds.iter().any(|other| other.name == *name && other.target != *target);
            let word = if is_ambiguous { target.to_string() } else { shell_word(name.as_bytes()) };
            warnings.extend(is_overdue(*time).then(|| format!(
                "the copy on {} is overdue; run: raid5-admin replicate TARGET, or to give it up: raid5-admin replicate --forget {word}",
                one_line(name)
            )));
            self.backups.push(BackupStatus {
                target: one_line(name),
                volume: target.to_string(),
                time: good.map(|time| time.to_string()),
                age_seconds: good.map(age),
                overdue: is_overdue(*time),
            });
        }
        self.is_receiving = state.incoming.is_some();
        self.replica = state.replica.map(|replica| ReplicaStatus {
            source: replica.source.to_string(),
            snapshot: printable(&replica.snapshot.name),
            time: replica.time.to_string(),
            age_seconds: age(replica.time),
            overdue: is_overdue(replica.time),
            has_gaps: !replica.snapshot.gaps.is_empty(),
        });
        let of_replica = self.replica.iter().flat_map(|it| [
            (it.overdue, "this replica is overdue; check that replicate runs on its source"),
            (it.has_gaps, "some files of this replica have zeros where its source had lost data; restore or delete them on the source, and replicate again"),
        ]);
        warnings.extend(
            of_replica.filter(|(applies, _)| *applies).map(|(_, message)| message.to_owned()),
        );
        let warning =
            |message| Warning { kind: BACKUP.to_owned(), severity: Severity::Warning, message };
        self.warnings.extend(warnings.into_iter().map(warning));
    }

    pub fn backup_lines(&self) -> Vec<String> {
        let replica = self.replica.iter().map(|it| {
            format!("This is a replica, and takes no changes. It shows the snapshot {}, which was up to date {} ago.", it.snapshot, rough_time(it.age_seconds))
        });
        let copies = self.backups.iter().map(|it| match it.age_seconds {
            Some(age) => format!("The last good copy on {} is {} old.", it.target, rough_time(age)),
            None => format!("There is no good copy on {} yet.", it.target),
        });
        let incoming = "A snapshot has arrived in part. If no stream is to finish it, free its space with: raid5-admin receive --abort";
        replica.chain(copies).chain(self.is_receiving.then(|| incoming.to_owned())).collect()
    }
}
