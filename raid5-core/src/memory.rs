//! A mount's budget of memory, and the share of it that each cache and queue gets.
//!
//! The shares add up to four fifths. The rest is for the program itself, and for a rebuild's buffers.

const MIB: u64 = 1 << 20;

/// In bytes, as is each share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryBudget(pub u64);

impl MemoryBudget {
    /// Under this, the parts that are of a fixed size would not fit.
    pub const MIN: MemoryBudget = MemoryBudget(128 * MIB);
    /// With more, only the cache of metadata grows.
    pub const AMPLE: MemoryBudget = MemoryBudget(1280 * MIB);

    fn share(self, percent: u64, most: u64) -> u64 {
        (self.0.saturating_mul(percent) / 100).min(most)
    }

    /// For the nodes of the trees, and the small files that are read ahead.
    pub fn cache(self) -> u64 {
        self.share(20, u64::MAX)
    }

    /// For each of the two batches of changes. Their parity takes half as much again, at most.
    pub fn batch(self) -> u64 {
        self.share(8, 48 * MIB)
    }

    /// For what one slow server has yet to take.
    pub fn owed(self) -> u64 {
        self.share(10, 128 * MIB)
    }

    /// For the changes that this mount would bring to a new leader.
    pub fn unstable(self) -> u64 {
        self.share(16, 128 * MIB)
    }

    /// For the large files that are read ahead.
    pub fn streams(self) -> u64 {
        self.share(5, 64 * MIB)
    }

    /// For the small files that come with a delegation.
    pub fn delegated(self) -> u64 {
        self.share(2, 32 * MIB)
    }

    /// For what the allocator keeps for reuse. It also gets what the other shares leave once they stop growing.
    pub fn freed(self) -> u64 {
        self.share(3, u64::MAX).max(self.0.saturating_sub(768 * MIB) / 4).min(128 * MIB)
    }
}
