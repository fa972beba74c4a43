//! Counts what has happened in runs, to show that each kind of event does.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub crashes: u64,
    /// Of those, the ones that came while a mount was recovering, or a volume being mended.
    pub in_recovery: u64,
    pub in_repair: u64,
    /// And those that came while the servers or the level were changing.
    pub in_reshape: u64,
    pub orders: u64,
    pub spares_used: u64,
    /// Files and snapshots that were deleted because a move waited for room.
    pub made_room: u64,
    /// Takeovers from a mount that went on running.
    pub takeovers: u64,
    pub operations: u64,
}

impl std::ops::Add for Tally {
    type Output = Tally;

    fn add(self, other: Tally) -> Tally {
        Tally {
            crashes: self.crashes + other.crashes,
            in_recovery: self.in_recovery + other.in_recovery,
            in_repair: self.in_repair + other.in_repair,
            in_reshape: self.in_reshape + other.in_reshape,
            orders: self.orders + other.orders,
            spares_used: self.spares_used + other.spares_used,
            made_room: self.made_room + other.made_room,
            takeovers: self.takeovers + other.takeovers,
            operations: self.operations + other.operations,
        }
    }
}
