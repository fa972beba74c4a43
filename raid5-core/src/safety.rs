//! The safety rules that a test can switch off, to show that it fails without them.
//!
//! Without the `sabotage` feature, which only the tests enable, every rule is always on.

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Rule {
    /// Blocks are flushed before the root that points to them is written.
    FlushBeforeRoot,
    /// A commit is acknowledged only once enough servers hold its root.
    AwaitRootQuorum,

    /// A space map is written to the slot that the committed root does not name.
    AlternateSlots,
    /// A new epoch commits the root it found before it writes anything else.
    CommitFoundRoot,
    /// A server refuses mounts of older epochs.
    Fence,
    /// A read accepts only the birth that the pointer holds.
    CheckBirth,
    /// Blocks of different stamps are never combined.
    MatchStamps,
    /// A server that misses a write is marked as behind.
    MarkBehind,
    /// Puts that were not flushed are sent again on a new connection.
    ResendUnflushed,
    /// A stripe with live blocks is staged before it is rewritten.
    StageRefill,
    /// A refill, or its recovery, counts as a write that an absent server missed.
    RecordRefill,
    /// A server keeps a block rather than take one with an older stamp.
    RefuseOlderStamp,
    /// A blank server is admitted by a root committed without it.
    AdmitWithoutNewcomer,
    /// Slow servers are dropped only as far as parity covers them.
    SpareOnlyParity,
    /// Part of the space is held back for overwriting and deleting.
    HoldReserve,
    /// A record of the journal goes to `m + 1` servers.
    MirrorRecords,
    /// A segment of the journal follows only one that is complete or committed.
    ChainRecords,
    /// The journal is replayed and closed before a mount serves.
    ReplayJournal,
    /// A blank server is admitted only once the records that it lost have been committed.
    OutliveJournal,
    /// While the members change, each quorum must hold among the old ones and among the new.
    JointQuorum,
    /// The copies of a journal record are not all on one machine.
    SpreadRecords,
    /// A new server gets no record of the journal until its admission is committed.
    AdmitBeforeRecords,
    /// Nothing is written to a zone while it is being copied.
    FreezeMovingZone,
    /// A zone moves only onto servers that have stayed connected through the whole copy.
    MoveOntoSteadyServers,
    /// A call that is sent again is answered from its receipt, if it has one.
    HonourReceipts,
    /// Among several mounts, an answer waits until what it rests on is durable.
    SyncBeforeAnswer,
    /// Changes that were not durable yet are sent to the next leader.
    ReplayChanges,
    /// A change that is made again after its mount was absent is refused if its files have changed.
    CheckReplays,
    /// Once a change could not be made again, or may not fit, no later one removes a name or cuts a file.
    KeepAfterConflict,
    /// No change is made again once another mount has had a lock that may have guarded it.
    YieldToLockers,
    /// The number of an inode that was lost with a leader goes to no other file.
    RetireInodeNumbers,
    /// A mount that was absent gets a lock back only if no other mount has had it since.
    ContestLocks,
    /// A lock is noted durably for each absent mount before it is given.
    NoteLocks,
    /// A new leader serves only once every mount has rejoined, or has lost its lease.
    AwaitMounts,
    /// Among several mounts, a leader answers only while it holds the servers' leases.
    LeadUnderLease,
    /// A change waits until no other mount has a lease on what it touches.
    AwaitLeases,
    /// So it does for the leases of the last leader, and for what a mount cached while it was alone.
    AwaitOldLeases,
    /// A delegation is recalled before another mount reads or changes any of its inodes.
    RecallDelegations,
    /// An inode is delegated only while no other mount has a lease on it, or on a name in it.
    DelegateUnleased,
    /// A call waits for the changes that its mount has made under a delegation, if it may depend on them.
    DrainBeforeCall,
    /// No transaction writes to a stripe that has been lent, and no second loan has it.
    KeepLentStripes,
    /// The writer of a loan has every server flush before it tells the leader.
    FlushLoans,
    /// A loan counts only if each of its servers has stayed connected.
    RedeemSteadyLoans,
    /// A pointer into a loan becomes durable by a commit, and never by the journal.
    CommitPlacedWrites,
    /// A server that catches up while such a pointer waits for its commit catches up once more.
    CatchUpOnLoans,
    /// An inode outlasts its last name for as long as a mount that has looked it up may open it.
    KeepLookedUp,
    /// A change that only a file's owner may make is judged by the owner that the file has by then.
    CheckOwner,
    /// A server writes whole pages, so that it can write over a sector that it cannot read.
    WriteWholePages,
    /// A server that joins is asked for its slabs, and gets back those that are missing or cut short.
    TakeInventory,
    /// A server that has been replaced is read from until its successor is whole.
    KeepPredecessor,
    /// A slow server keeps its session and its queue.
    KeepSlowServers,
    /// A server whose bytes are arriving is not silent.
    CountBytes,
    /// A catch-up goes on from where it stopped.
    KeepPlace,
    /// Nodes of the trees go to zones with extra parity.
    ProtectMetadata,
    /// A change is accepted only once each leaf that it touches has been read.
    ReadLeavesFirst,
    /// What is left of a stripe that is beyond parity gets parity again before the volume is called healthy.
    Reseal,
    /// A server's answer counts as current only if the server was so before it was asked.
    JudgeByEarlierMarks,
}

#[cfg(feature = "sabotage")]
thread_local!(static BROKEN: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) });

/// Switches `rule` off on this thread, and every other rule on.
#[cfg(feature = "sabotage")]
pub fn sabotage(rule: Option<Rule>) {
    BROKEN.set(rule);
}

impl Rule {
    #[inline]
    pub fn holds(self) -> bool {
        #[cfg(feature = "sabotage")]
        if BROKEN.get() == Some(self) {
            return false;
        }
        true
    }
}

/// A mistake that a test can plant, to show that it does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A zone's count of live blocks is one too high.
    MiscountZone,
    /// A root would give out the number of a slab again.
    ReuseSlab,
    /// A commit fails if all that it does is to free a deleted snapshot.
    FailRelease,
}

#[cfg(feature = "sabotage")]
thread_local!(static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) });

/// Plants `bug` on this thread, and takes any other away.
#[cfg(feature = "sabotage")]
pub fn plant(bug: Option<Bug>) {
    PLANTED.set(bug);
}

impl Bug {
    #[inline]
    pub fn is_planted(self) -> bool {
        #[cfg(feature = "sabotage")]
        if PLANTED.get() == Some(self) {
            return true;
        }
        false
    }
}
