//! A record of the journal, as the array hands it to a server.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::block::ChecksumKind;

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
