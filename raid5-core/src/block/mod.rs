//! What every layer agrees on: the block, its tag, and the numbers that order writes.

mod stamp;
mod tag;

pub use stamp::{Birth, Epoch, Stamp};
pub use tag::{ChecksumKind, Checksummer, Position, TAG_SIZE, Tag, VolumeId};

/// Bytes in a block.
pub const BLOCK_SIZE: usize = 4096;

/// A block of zeros: a hole in a file, or padding in a stripe.
pub static ZERO_BLOCK: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];
