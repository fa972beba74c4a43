//! A record of the journal, as the array hands it to a server.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::{ChecksumKind, Stamp};
use crate::encryption::{Sealed, VolumeKey};

/// Stored after an xxh3-128 of itself.
#[derive(Serialize, Deserialize)]
pub struct JournalRecord {
    pub index: u32,
    pub closes: bool,
    /// The segment before its own had been committed.
    pub follows_commit: bool,
    pub payload: Bytes,
}

impl JournalRecord {
    fn place(&self, chain: Stamp, segment: u64) -> Sealed {
        let JournalRecord { index, closes, follows_commit, .. } = *self;
        Sealed::JournalRecord { chain, segment, index, closes, follows_commit }
    }

    /// With a key, its payload then opens only at this place in the journal.
    pub fn seal(self, key: Option<&VolumeKey>, chain: Stamp, segment: u64) -> JournalRecord {
        let Some(key) = key else { return self };
        JournalRecord { payload: key.seal(self.place(chain, segment), &self.payload), ..self }
    }

    pub fn open(
        self,
        key: Option<&VolumeKey>,
        chain: Stamp,
        segment: u64,
    ) -> Option<JournalRecord> {
        let Some(key) = key else { return Some(self) };
        Some(JournalRecord {
            payload: key.open(self.place(chain, segment), &self.payload)?,
            ..self
        })
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = postcard::to_extend(self, vec![0; 16]).expect("a record is plain data");
        let checksum = ChecksumKind::Xxh3.digest(&bytes[16..]);
        bytes[..16].copy_from_slice(&checksum.to_le_bytes());
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Option<JournalRecord> {
        let (checksum, rest) = bytes.split_first_chunk()?;
        postcard::from_bytes(rest)
            .ok()
            .filter(|_| u128::from_le_bytes(*checksum) == ChecksumKind::Xxh3.digest(rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::golden::stamp;

    #[test]
    fn sealed_record_opens_only_in_its_place() {
        let key = VolumeKey::generate().unwrap();
        let record = |index, closes, payload| JournalRecord {
            index,
            closes,
            follows_commit: false,
            payload,
        };
        let sealed = record(1, false, "change".into()).seal(Some(&key), stamp(2), 3).payload;
        let opened = [
            (1, false, 2, 3),
            (0, false, 2, 3),
            (1, true, 2, 3),
            (1, false, 9, 3),
            (1, false, 2, 4),
        ]
        .map(|(index, closes, chain, segment)| {
            Some(
                record(index, closes, sealed.clone())
                    .open(Some(&key), stamp(chain), segment)?
                    .payload,
            )
        });
        assert_eq!(opened, [Some("change".into()), None, None, None, None]);
    }
}
