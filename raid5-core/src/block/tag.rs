//! The tag stored beside each block. It holds all that a server needs to check the block alone.

use std::fmt;

use bytes::{Buf, BufMut};
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::{Birth, Stamp};

/// Bytes in an encoded tag.
pub const TAG_SIZE: usize = 48;

/// Drawn at random when a volume is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VolumeId(pub u128);

/// Where in the volume a block belongs: a virtual block, or one of a stripe's parity blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ChecksumKind {
    #[default]
    Xxh3,
    Md5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    /// For a parity block, the parity of its stripe's births.
    pub birth: Birth,
    pub stamp: Stamp,
    pub position: Position,
    pub checksum: u128,
}

/// Makes and checks the tags of one volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksummer {
    pub volume: VolumeId,
    pub checksum: ChecksumKind,
}

impl ChecksumKind {
    pub fn digest(self, bytes: &[u8]) -> u128 {
        match self {
            ChecksumKind::Xxh3 => XxHash3_128::oneshot(bytes),
            ChecksumKind::Md5 => u128::from_le_bytes(Md5::digest(bytes).into()),
        }
    }
}

impl Tag {
    pub fn to_bytes(self) -> [u8; TAG_SIZE] {
        let mut bytes = [0; TAG_SIZE];
        let mut out = &mut bytes[..];
        out.put_slice(&self.birth.0.to_bytes());
        out.put_slice(&self.stamp.to_bytes());
        out.put_u64_le(self.position.0);
        out.put_u128_le(self.checksum);
        bytes
    }

    pub fn from_bytes(bytes: &[u8; TAG_SIZE]) -> Tag {
        let mut bytes = &bytes[..];
        Tag {
            birth: Birth(Stamp::take(&mut bytes)),
            stamp: Stamp::take(&mut bytes),
            position: Position(bytes.get_u64_le()),
            checksum: bytes.get_u128_le(),
        }
    }

    /// The tags that lie end to end in `bytes`.
    pub fn each_in(bytes: &[u8]) -> impl Iterator<Item = Tag> {
        bytes.as_chunks().0.iter().map(Tag::from_bytes)
    }
}

impl Checksummer {
    pub fn tag(&self, data: &[u8], birth: Birth, stamp: Stamp, position: Position) -> Tag {
        let mut tag = Tag { birth, stamp, position, checksum: self.checksum.digest(data) };
        let mut summary = [0; TAG_SIZE + 16];
        summary[..TAG_SIZE].copy_from_slice(&tag.to_bytes());
        summary[TAG_SIZE..].copy_from_slice(&self.volume.0.to_le_bytes());
        tag.checksum = self.checksum.digest(&summary);
        tag
    }

    pub fn is_valid(&self, tag: &Tag, data: &[u8]) -> bool {
        self.tag(data, tag.birth, tag.stamp, tag.position) == *tag
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Display for ChecksumKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            ChecksumKind::Xxh3 => "xxh3",
            ChecksumKind::Md5 => "md5",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Epoch;

    #[test]
    fn checksum_covers_the_data_every_tag_byte_and_the_volume() {
        for checksum in [ChecksumKind::Xxh3, ChecksumKind::Md5] {
            let checksummer = Checksummer { volume: VolumeId(7), checksum };
            let stamp = Stamp { epoch: Epoch(2), counter: 9 };
            let tag = checksummer.tag(b"data", Birth(stamp), stamp, Position(5));
            assert!(checksummer.is_valid(&Tag::from_bytes(&tag.to_bytes()), b"data"));
            assert!(!checksummer.is_valid(&tag, b"dbta"));
            assert!(!Checksummer { volume: VolumeId(8), checksum }.is_valid(&tag, b"data"));
            for byte in 0..TAG_SIZE {
                let mut bytes = tag.to_bytes();
                bytes[byte] ^= 1;
                assert!(!checksummer.is_valid(&Tag::from_bytes(&bytes), b"data"), "byte {byte}");
            }
        }
    }

    #[test]
    fn md5_matches_its_published_digest() {
        let digest = ChecksumKind::Md5.digest(b"abc").swap_bytes();
        assert_eq!(digest, 0x900150983cd24fb0d6963f7d28e17f72);
    }
}
