//! What one raid5 program tells another of itself, so that it is sent only what it knows.

use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

/// The longest version that is believed. It is shown to the operator.
const MAX_VERSION: usize = 32;

/// Abilities that every mount of a volume must have. A root's header holds those in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(pub u64);

/// Each feature with its name, and what it brings. Bit 0 is left unused.
const DESCRIPTIONS: [(Features, &str, &str); 9] = [
    (
        Features::SETTINGS,
        "settings",
        "whichever mount leads obeys the volume's settings and keeps its record of health",
    ),
    (
        Features::METADATA_PARITY,
        "metadata_parity",
        "its metadata survives one more failure than its data",
    ),
    (
        Features::WRITE_BACK,
        "write_back",
        "a mount that shares it no longer waits for the disks at each change, and if it dies may lose its last seconds as a lone one may",
    ),
    (
        Features::NEAR_TAGS,
        "near_tags",
        "a small read of new data costs its server one seek, and not two",
    ),
    (Features::INODE_FLAGS, "inode_flags", "chattr can make a file immutable or append-only"),
    (
        Features::MACHINES,
        "machines",
        "it can be laid out to survive a whole machine, and can have a witness or over 16 servers",
    ),
    (Features::REPLICA, "replica", "it can receive the snapshots of another volume, as its backup"),
    (Features::QUOTAS, "quotas", "the space of a directory, a user or a group can be limited"),
    (Features::COMPRESSION, "compression", "its files can be compressed"),
];

impl Features {
    pub const NONE: Features = Features(0);
    pub const SETTINGS: Features = Features(1 << 1);
    pub const METADATA_PARITY: Features = Features(1 << 2);
    pub const WRITE_BACK: Features = Features(1 << 3);
    pub const NEAR_TAGS: Features = Features(1 << 4);
    pub const INODE_FLAGS: Features = Features(1 << 5);
    pub const MACHINES: Features = Features(1 << 6);
    pub const REPLICA: Features = Features(1 << 7);
    pub const QUOTAS: Features = Features(1 << 8);
    pub const COMPRESSION: Features = Features(1 << 9);
    /// All that this program knows.
    pub const KNOWN: Features = Features(
        Features::SETTINGS.0
            | Features::METADATA_PARITY.0
            | Features::WRITE_BACK.0
            | Features::NEAR_TAGS.0
            | Features::INODE_FLAGS.0
            | Features::MACHINES.0
            | Features::REPLICA.0
            | Features::QUOTAS.0
            | Features::COMPRESSION.0,
    );

    pub fn is_empty(self) -> bool {
        self == Features::NONE
    }

    pub fn contains(self, others: Features) -> bool {
        (others - self).is_empty()
    }

    pub fn names(self) -> Vec<String> {
        let chosen = DESCRIPTIONS.iter().filter(|(feature, ..)| self.contains(*feature));
        chosen.map(|(_, name, _)| (*name).to_owned()).collect()
    }

    /// What the feature with this name brings.
    pub fn benefit(name: &str) -> Option<&'static str> {
        DESCRIPTIONS.iter().find(|(_, known, _)| *known == name).map(|(.., benefit)| *benefit)
    }
}

impl BitAnd for Features {
    type Output = Features;

    fn bitand(self, other: Features) -> Features {
        Features(self.0 & other.0)
    }
}

impl BitOr for Features {
    type Output = Features;

    fn bitor(self, other: Features) -> Features {
        Features(self.0 | other.0)
    }
}

impl Sub for Features {
    type Output = Features;

    fn sub(self, other: Features) -> Features {
        Features(self.0 & !other.0)
    }
}

/// Counts the releases that have added messages. A program knows those of each earlier revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProtocolRevision(pub u32);

impl ProtocolRevision {
    /// That of raid5 0.1, which cannot describe itself.
    pub const FIRST: ProtocolRevision = ProtocolRevision(1);
    pub const SECOND: ProtocolRevision = ProtocolRevision(2);
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerInfo {
    pub version: String,
    pub revision: ProtocolRevision,
    pub features: Features,
}

impl PeerInfo {
    pub fn of_this_program() -> PeerInfo {
        let version = env!("CARGO_PKG_VERSION").to_owned();
        PeerInfo { version, revision: ProtocolRevision::SECOND, features: Features::KNOWN }
    }

    /// Of a peer that does not understand the question.
    pub fn of_first_release() -> PeerInfo {
        let version = "0.1.0".to_owned();
        PeerInfo { version, revision: ProtocolRevision::FIRST, features: Features::NONE }
    }

    /// The version as short, plain text, whatever the peer sent.
    pub fn shown_version(&self) -> String {
        let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || ".-+".contains(*letter);
        self.version.chars().filter(is_plain).take(MAX_VERSION).collect()
    }
}
