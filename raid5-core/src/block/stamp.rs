//! Numbers that are never reused. One mount holds an epoch, and counts its writes within it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One mount's tenure of a volume.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u32);

/// Orders the writes of stripes and roots.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Stamp {
    pub epoch: Epoch,
    pub counter: u64,
}

/// Names the write that made a block's content. It survives a rewrite of the block's stripe.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Birth(pub Stamp);

impl Stamp {
    /// Older than every write.
    pub const ZERO: Stamp = Stamp { epoch: Epoch(0), counter: 0 };
    /// Newer than every write.
    pub const MAX: Stamp = Stamp { epoch: Epoch(u32::MAX), counter: u64::MAX };
    pub const SIZE: usize = 12;

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        bytes[..4].copy_from_slice(&self.epoch.0.to_le_bytes());
        bytes[4..].copy_from_slice(&self.counter.to_le_bytes());
        bytes
    }

    /// Takes a stamp off the front of `bytes`, which holds at least [`Stamp::SIZE`].
    pub(crate) fn take(bytes: &mut &[u8]) -> Stamp {
        use bytes::Buf;
        Stamp { epoch: Epoch(bytes.get_u32_le()), counter: bytes.get_u64_le() }
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.epoch, self.counter)
    }
}

impl fmt::Display for Birth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
