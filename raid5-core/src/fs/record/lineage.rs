//! What follows a snapshot in its entry of the catalog: where it came from, and who needs it.
//!
//! raid5 0.1 reads past this.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{InodeId, Time};
use super::snapshot::Snapshot;
use crate::block::{ChecksumKind, VolumeId};

/// No name of a user's has a slash.
pub const INCOMING_NAME: &[u8] = b"/incoming";
/// With these bounds, an entry fits a node.
pub const MAX_HOLDS: usize = 8;
pub const MAX_TARGET_NAME: usize = 200;
const MAX_GAPS: usize = 48;

/// Tells the content of a snapshot from that of all others, on whichever volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub u128);

/// A file, and the number of a chunk or of a block in it.
pub type FilePlace = (InodeId, u64);

/// Covers the chunks in which zeros stand for blocks that the sender had lost, and perhaps others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gaps(Vec<RangeInclusive<FilePlace>>);

/// Keeps a snapshot for the next copy to another volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub target: VolumeId,
    /// As the operator gave it.
    pub name: String,
    /// When a good copy was last known to be up to date, or else when the first was begun.
    pub time: Time,
    pub has_good_copy: bool,
    /// The target is only about to get this snapshot.
    pub is_pending: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    #[default]
    Kept,
    /// It is being received, and shows nowhere. It has every change of a key up to `after`.
    Incoming { base: Option<SnapshotId>, after: Bytes },
    /// The volume is a replica, and shows this snapshot, which was up to date at `time`.
    Shown { source: VolumeId, time: Time },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    /// `None` if it is as this volume took it.
    pub id: Option<SnapshotId>,
    pub is_received: bool,
    pub standing: Standing,
    pub gaps: Gaps,
    pub holds: Vec<Hold>,
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for SnapshotId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<SnapshotId, Self::Err> {
        u128::from_str_radix(text, 16).map(SnapshotId)
    }
}

impl SnapshotId {
    pub fn of(facts: &impl Serialize) -> SnapshotId {
        SnapshotId(
            ChecksumKind::Xxh3.digest(&postcard::to_stdvec(facts).expect("it is plain data")),
        )
    }
}

impl Gaps {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(&self) -> &[RangeInclusive<FilePlace>] {
        &self.0
    }

    pub fn contains(&self, chunk: FilePlace) -> bool {
        self.0.iter().any(|range| range.contains(&chunk))
    }

    pub fn is_sound(&self) -> bool {
        self.0.len() <= MAX_GAPS
            && self.0.iter().all(|range| !range.is_empty())
            && self.0.is_sorted_by(|one, next| one.end() < next.start())
    }

    /// Where they get too many, the two that are nearest become one.
    pub fn add(&mut self, chunks: RangeInclusive<FilePlace>) {
        let first = self.0.partition_point(|range| range.end() < chunks.start());
        let overlapped = first..self.0.partition_point(|range| range.start() <= chunks.end());
        let joined = self
            .0
            .drain(overlapped)
            .fold(chunks, |all, it| *all.start().min(it.start())..=*all.end().max(it.end()));
        self.0.insert(first, joined);
        let distance = |index: &usize| {
            let (end, start) = (self.0[index - 1].end(), self.0[*index].start());
            (start.0.0 - end.0.0, start.1.abs_diff(end.1))
        };
        if let Some(index) =
            (1..self.0.len()).min_by_key(distance).filter(|_| self.0.len() > MAX_GAPS)
        {
            let end = *self.0.remove(index).end();
            self.0[index - 1] = *self.0[index - 1].start()..=end;
        }
    }
}

impl Lineage {
    /// Keeps the snapshot that a promoted volume has in common with its former source.
    pub fn hold_for_way_back(&mut self, source: VolumeId, time: Time) {
        self.holds.retain(|hold| hold.target != source);
        if self.holds.len() < MAX_HOLDS {
            let name = "former-source".to_owned();
            self.holds.push(Hold {
                target: source,
                name,
                time,
                has_good_copy: true,
                is_pending: false,
            });
        }
    }
}

impl Snapshot {
    pub fn id(&self, volume: VolumeId) -> SnapshotId {
        self.lineage
            .id
            .unwrap_or_else(|| SnapshotId::of(&(volume, self.label.serial, self.label.time)))
    }

    pub fn is_incoming(&self) -> bool {
        matches!(self.lineage.standing, Standing::Incoming { .. })
    }

    pub fn is_shown(&self) -> bool {
        matches!(self.lineage.standing, Standing::Shown { .. })
    }

    /// Whether the next copy, to this volume or from it, builds on it.
    pub fn is_held(&self) -> bool {
        self.is_shown() || !self.lineage.holds.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_stay_few_and_cover_all_that_was_added() {
        let (mut random, mut gaps) = (fastrand::Rng::with_seed(1), Gaps::default());
        let chunks =
            Vec::from_iter((0..500).map(|_| (InodeId(random.u64(..40)), random.u64(..900))));
        chunks.iter().for_each(|chunk| gaps.add(*chunk..=*chunk));
        assert!(gaps.is_sound() && chunks.iter().all(|chunk| gaps.contains(*chunk)));
        assert!(!gaps.contains((InodeId(40), 0)));
    }
}
