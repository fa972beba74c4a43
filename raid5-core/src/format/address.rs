//! The names of places in the array.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::block::Birth;

const OFFSET_BITS: u32 = 20;

/// A server's number, in the order of joining. It is never used again.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ServerId(pub u16);

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ZoneId(pub u32);

/// A zone in the high bits, and an offset into it in the low twenty.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct VirtualBlock(pub u64);

/// A pointer to consecutive blocks of one zone that one write made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Extent {
    pub start: VirtualBlock,
    pub len: u32,
    pub birth: Birth,
}

impl ServerId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl ZoneId {
    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn block(self, offset: u32) -> VirtualBlock {
        VirtualBlock(u64::from(self.0) << OFFSET_BITS | u64::from(offset))
    }
}

impl VirtualBlock {
    /// A number too large for any zone maps to one that no volume has.
    pub fn zone(self) -> ZoneId {
        ZoneId(u32::try_from(self.0 >> OFFSET_BITS).unwrap_or(u32::MAX))
    }

    pub fn offset(self) -> u32 {
        (self.0 % (1 << OFFSET_BITS)) as u32
    }
}

impl Extent {
    /// `len` of its blocks, from the one at `skip`.
    pub fn slice(self, skip: u32, len: u32) -> Extent {
        Extent { start: VirtualBlock(self.start.0.saturating_add(skip.into())), len, ..self }
    }

    /// Each of its blocks, as an extent of one.
    pub fn blocks(self) -> impl Iterator<Item = Extent> {
        (0..self.len).map(move |skip| self.slice(skip, 1))
    }

    /// Appends this to `extents`, joined to the last one if it continues it.
    pub fn append_to(self, extents: &mut Vec<Extent>) {
        match extents.last_mut() {
            Some(last) if last.slice(last.len, self.len) == self => last.len += self.len,
            _ => extents.push(self),
        }
    }
}

macro_rules! display_as_number {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}
display_as_number!(ServerId, ZoneId, VirtualBlock);
