//! Requests and replies. Variants are only ever appended: their order is the wire format.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::ServerInfo;
use crate::block::{BLOCK_SIZE, Checksummer, Epoch, Position, Stamp, TAG_SIZE};

/// The tarpc service of a block server. It grows by new variants at the end of [`Request`].
#[tarpc::service]
pub trait BlockService {
    async fn call(request: Request) -> Result<Reply, Refusal>;
}

/// How long after its last request a mount is still taken to be alive.
pub const LEASE: Duration = Duration::from_secs(5);
/// The most blocks that one request may read, write or check.
pub const MAX_BLOCKS_PER_REQUEST: usize = 1024;
/// The most slabs that one request may delete.
pub const MAX_SLABS_DROPPED: usize = 8;
/// The largest root that a server keeps.
pub const MAX_ROOT_SIZE: usize = (1 << 20) - 4096;
/// The most disks that one server serves.
pub const MAX_DISKS: usize = 128;
/// Rows of a slab are numbered below this.
pub const MAX_SLAB_ROWS: u32 = 1 << 20;
/// The most blocks in each of a journal's two regions, and in one record.
pub const MAX_JOURNAL_BLOCKS: u32 = 4096;
pub const MAX_RECORD_BLOCKS: u32 = 256;
/// What a server puts before a record.
pub const JOURNAL_HEADER: usize = 40;

/// The blocks of the journal that a record takes.
pub fn record_blocks(length: usize) -> u32 {
    u32::try_from(length.saturating_add(JOURNAL_HEADER).div_ceil(BLOCK_SIZE)).unwrap_or(u32::MAX)
}

/// Names a slab among those of one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SlabId(pub u64);

/// Drawn at random when a server joins a volume. It belongs to the data directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ServerUid(pub u128);

/// Drawn at random by each mount, to tell apart two that ask for the same epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Claimant(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub checksummer: Checksummer,
    pub server: ServerUid,
}

/// A server's word that it serves this mount, and none of an older epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Promise {
    pub epoch: Epoch,
    pub claimant: Claimant,
}

impl Promise {
    /// Whether a server that gave this promise may give `asked` too.
    pub fn allows(self, asked: Promise) -> bool {
        asked.epoch > self.epoch || asked == self
    }
}

/// Consecutive rows of one slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub slab: SlabId,
    pub row: u32,
    pub count: u32,
}

impl Span {
    /// Adds one row to the end of `spans`.
    pub fn push(spans: &mut Vec<Span>, slab: SlabId, row: u32) {
        match spans.last_mut() {
            Some(last) if last.slab == slab && last.row + last.count == row => last.count += 1,
            _ => spans.push(Span { slab, row, count: 1 }),
        }
    }

    pub fn rows(&self) -> std::ops::Range<u32> {
        self.row..self.row + self.count
    }

    pub fn blocks(spans: &[Span]) -> usize {
        spans.iter().map(|span| span.count as usize).sum()
    }
}

/// Encoded tags and their blocks, each end to end. A row that was never written, or that the
/// disk cannot read, is all zeros, which no checksum accepts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Blocks {
    pub tags: Bytes,
    #[serde(deserialize_with = "super::codec::shared_bytes")]
    pub data: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Put {
    pub spans: Vec<Span>,
    pub blocks: Blocks,
}

impl Put {
    /// Takes its first `count` blocks away, and returns them.
    pub fn split_to(&mut self, count: usize) -> Put {
        let (mut spans, mut left) = (Vec::new(), count as u32);
        for span in self.spans.iter_mut().filter(|span| span.count > 0) {
            let taken = span.count.min(left);
            spans.extend((taken > 0).then_some(Span { count: taken, ..*span }));
            (span.row, span.count, left) = (span.row + taken, span.count - taken, left - taken);
        }
        self.spans.retain(|span| span.count > 0);
        let Blocks { tags, data } = &mut self.blocks;
        Put {
            spans,
            blocks: Blocks {
                tags: tags.split_to(count * TAG_SIZE),
                data: data.split_to(count * BLOCK_SIZE),
            },
        }
    }
}

/// A root as a server sees it: bytes that it keeps, and their place in the order of roots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EncodedRoot {
    pub stamp: Stamp,
    pub body: Bytes,
}

/// How much a server may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSpace {
    /// The most bytes it may ever use.
    pub size: u64,
    /// Bytes that its disk can still give it.
    pub disk_free: u64,
    /// Equal for servers that draw on the same free bytes.
    pub disk: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub identity: Option<Identity>,
    /// It holds no root and no block, so formatting it destroys nothing.
    pub blank: bool,
    pub promise: Promise,
    /// The mount that has its promise is connected, and was heard lately.
    pub leased: bool,
    /// The newest root it holds.
    pub root: Option<EncodedRoot>,
    pub disk_space: DiskSpace,
}

/// What a check found in a row that is not empty or damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagSummary {
    pub position: Position,
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BlockPart {
    Data,
    Checksum,
}

/// A block in the region of the journal that a segment uses.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JournalPlace {
    pub chain: Stamp,
    pub segment: u64,
    pub block: u32,
    /// The size of the region.
    pub blocks: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Records {
    pub records: Vec<Bytes>,
    /// The block to go on reading from.
    pub next: u32,
    /// The disk failed to read part of it, so records may be missing.
    pub unreadable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Changes nothing. Answered with a greeting.
    Hello,
    /// Gives a blank server its identity.
    Format(Identity),
    /// Waits out the requests in progress, records the promise durably, and from then on serves
    /// this connection alone. Answered with a greeting. Those below need it first, except `GetUnfenced`.
    Attach(Identity, Promise),
    /// Renews the lease. Answered with the room left.
    Ping,
    Get(Vec<Span>),
    /// Reads tags, and verifies the checksums of blocks stamped `verify_from` or later.
    Check {
        spans: Vec<Span>,
        verify_from: Stamp,
    },
    /// Writes blocks, except over a valid block for the same position with a newer stamp.
    Put(#[serde(deserialize_with = "super::codec::short_list")] Vec<Put>),
    /// Makes durable what earlier replies have acknowledged or checked. Answered with the room left.
    Flush,
    /// Stores a root durably, unless a newer one is held.
    PutRoot(EncodedRoot),
    /// Spoils one stored block on purpose.
    Damage {
        slab: SlabId,
        row: u32,
        part: BlockPart,
    },
    /// Stores a record of the journal durably, and flushes nothing else.
    Log(JournalPlace, Bytes),
    /// Reads the records of a segment from a place on. Only raid5 0.1 needs a promise for it.
    ReadLog(JournalPlace),
    /// Answered with the slabs that the server holds.
    ListSlabs,
    /// Deletes those of the slabs that it holds. Answered with the room left.
    DropSlabs(Vec<SlabId>),
    /// Like `Get`, for a mount that follows. It needs no promise, and renews no lease.
    GetUnfenced(Vec<Span>),
    /// Answered with the slabs that the server holds, and the rows that each is long enough for.
    /// raid5 0.1 knows none from here on.
    Inventory,
    /// Answered with what the operator should know, though the server works.
    Trouble,
    /// Like `Put` and `Flush`, for a mount that fills the stripes of a loan with this stamp. They need no
    /// promise, and are served only while the mount that made the loan is attached.
    PutLent(Stamp, Put),
    FlushLent(Stamp),
    /// Gives these rows their disk space, where the filesystem can do that.
    Reserve(Span),
    /// Has the server keep tags near their blocks in the slabs that it makes. raid5 0.1 can then no longer
    /// open its directory.
    UseNearTags,
    /// Answered with whether its journal may lack records: it has lost the disk that held it, or, if it
    /// `reads_all`, has found pages that cannot be read.
    CheckJournal {
        reads_all: bool,
    },
    /// Says that commits have made those records needless. It clears those pages.
    MendJournal,
    /// Ties the connection to the disk with this path. It comes first, where a server has several.
    Select(String),
}

/// No server has these rows.
const NO_ROWS: Span = Span { slab: SlabId(u64::MAX), row: 0, count: 0 };

impl Request {
    /// Asks the server what it can do. raid5 0.1 hangs up on a request that it cannot decode, so
    /// this is a read, which that release refuses without harm.
    pub fn describe() -> Request {
        Request::GetUnfenced(vec![NO_ROWS])
    }

    pub fn is_describe(&self) -> bool {
        matches!(self, Request::GetUnfenced(spans) if spans[..] == [NO_ROWS])
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Greeting(Box<Greeting>),
    DiskSpace(DiskSpace),
    Blocks(Blocks),
    Checked(Vec<Option<TagSummary>>),
    Records(Records),
    Slabs(Vec<SlabId>),
    Description(ServerInfo),
    Inventory(Vec<(SlabId, u32)>),
    Trouble(Option<String>),
    /// A block of a `PutLent` has been left out for a newer one.
    Superseded,
    LostRecords(bool),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("it has promised epoch {0} to another mount")]
    Fenced(Epoch),
    #[error("it no longer serves this connection")]
    NotAttached,
    #[error("it is not the server that was expected")]
    WrongIdentity,
    #[error("it already holds a volume")]
    NotBlank,
    #[error("it refused a malformed request: {0}")]
    Malformed(String),
    #[error("its disk failed: {0}")]
    Disk(String),
    /// Only for a client that has asked for a description. It stays attached, and may try again.
    #[error("its disk is full")]
    Full,
    /// The connection has selected none of the disks with these paths.
    #[error("it serves several disks, and none of them is this one")]
    Disks(Vec<String>),
    #[error("it serves no disk with that path")]
    NoSuchDisk,
    /// One of several disks, which has not been opened so far.
    #[error("it is {0}")]
    NotMounted(String),
}
