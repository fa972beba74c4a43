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
    /// Spells in which all the disks of one machine were the victims.
    pub hosts_struck: u64,
    /// Those that closed any gap.
    pub compactions: u64,
    /// Takeovers from a mount that went on running.
    pub takeovers: u64,
    pub operations: u64,
    /// Times that metadata without its extra parity was given that.
    pub rewrites: u64,
    pub past_parity: PastParity,
}

/// Of runs with more faults than parity covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PastParity {
    /// They mounted as usual, and were brought back to healthy. The others had too few servers left to
    /// hold a root, and mounted for a salvage only.
    pub healed: u64,
    /// Files whose own stripes and path were whole. Each was read in a salvage, and in a usual mount
    /// if there was one.
    pub intact: u64,
    pub struck: u64,
    pub nodes_cut: u64,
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
            hosts_struck: self.hosts_struck + other.hosts_struck,
            compactions: self.compactions + other.compactions,
            takeovers: self.takeovers + other.takeovers,
            operations: self.operations + other.operations,
            rewrites: self.rewrites + other.rewrites,
            past_parity: PastParity {
                healed: self.past_parity.healed + other.past_parity.healed,
                intact: self.past_parity.intact + other.past_parity.intact,
                struck: self.past_parity.struck + other.past_parity.struck,
                nodes_cut: self.past_parity.nodes_cut + other.past_parity.nodes_cut,
            },
        }
    }
}
