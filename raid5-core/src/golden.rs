//! Holds encodings against the files in `golden/`, which have a label and its bytes on each line.
//!
//! A line may be added. One that a release has is never changed or removed.

use std::fmt::Write;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::block::{Birth, ChecksumKind, Checksummer, Epoch, Stamp, VolumeId};

pub const CHECKSUMMER: Checksummer =
    Checksummer { volume: VolumeId(1 << 100), checksum: ChecksumKind::Md5 };

pub fn stamp(counter: u64) -> Stamp {
    Stamp { epoch: Epoch(300), counter }
}

pub fn birth(counter: u64) -> Birth {
    Birth(stamp(counter))
}

/// The lines that this build gives. Samples have a different value in each field, so that no two
/// fields can change places unnoticed.
#[derive(Default)]
pub struct Golden(Vec<String>);

impl Golden {
    pub fn bytes(&mut self, label: &str, bytes: &[u8]) {
        let mut line = format!("{label}: ");
        bytes.iter().for_each(|byte| _ = write!(line, "{byte:02x}"));
        self.0.push(line);
    }

    pub fn value<T: Serialize + DeserializeOwned>(&mut self, label: &str, value: T) {
        let bytes = postcard::to_stdvec(&value).unwrap();
        let again: T = postcard::from_bytes(&bytes).unwrap();
        assert_eq!(postcard::to_stdvec(&again).unwrap(), bytes, "{label} decodes as another");
        self.bytes(label, &bytes);
    }

    /// Takes a sample of each variant of an enum, and fails if one is left out.
    pub fn variants<T: Serialize + DeserializeOwned>(
        &mut self,
        label: &str,
        samples: impl IntoIterator<Item = T>,
    ) {
        let mut count = 0;
        for sample in samples {
            self.value(&format!("{label} {count}"), sample);
            count += 1;
        }
        let next = postcard::from_bytes::<T>(&[count]).err();
        assert_eq!(next, Some(postcard::Error::SerdeDeCustom), "{label} {count} has no sample");
    }

    #[track_caller]
    pub fn assert_pinned(&self, pinned: &str) {
        let is_found = |line: &&str| self.0.iter().any(|found| found == line);
        let changed = Vec::from_iter(pinned.lines().filter(|line| !is_found(line))).join("\n");
        assert!(changed.is_empty(), "these encodings have changed:\n{changed}\n");
        let new = self.0.iter().filter(|line| !pinned.lines().any(|pinned| pinned == *line));
        let new = Vec::from_iter(new.cloned()).join("\n");
        assert!(new.is_empty(), "add these to the golden file:\n{new}\n");
    }
}
