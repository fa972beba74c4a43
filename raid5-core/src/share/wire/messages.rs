//! What mounts say to their leader. Variants are only ever appended: their order is the wire format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::call::{Answer, Call, Handle};
use super::delegation::{Deferred, Delegated, DelegationRequest, Serial, WriteBehind};
use super::lead::Lead;
use super::lease::{Grant, Terms};
use super::lock::Lock;
use super::settings::Requests;
use crate::array::LoanTerms;
use crate::fs::{Applied, CallId, CallerId, FsError, InodeId};
use crate::protocol::PeerInfo;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaderRequest {
    pub(crate) mount: MountId,
    /// A join starts a session, and ends every call of the earlier ones.
    pub(crate) session: u64,
    pub(crate) body: RequestBody,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RequestBody {
    Join(Box<Joining>),
    /// The changes that were kept have been sent again, and ordinary calls follow.
    Ready,
    /// Renews the mount's lease.
    Ping,
    Leave,
    Call(CallRequest),
    /// Belongs to the layer above.
    Admin(Bytes),
    /// Like `Join`, for a leader of the second revision, which answers with `Joined`.
    JoinAs(Box<Joining>, Introduction),
    /// Like `Call`, for a leader of the second revision, which answers with `Leased`.
    CallOn(CallRequest, Terms),
    /// Changes that an earlier leader answered and lost, in the order of their sequence numbers.
    Replay(Vec<(Call, Applied)>),
    Delegate(DelegationRequest),
    /// A mount sends one at a time. The leader answers with `Taken`, or takes none of it and answers with
    /// an empty `Lent` if its loan no longer counts.
    WriteBehind(WriteBehind),
    /// It is answered when this delegation is wanted back, or has been returned.
    AwaitRecall(Serial),
    /// Asks for stripes to write to, under this delegation.
    Borrow(Serial),
}

/// What a mount that joins says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub peer: PeerInfo,
    /// With `None`, what it once asked for stays.
    pub requests: Option<Requests>,
    pub lead: Lead,
    /// Locks that it has given up, and under which it may have made the changes that it keeps.
    pub former_locks: Vec<(InodeId, Lock)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Joining {
    /// The mount that the servers named. Its address may have passed to another since.
    pub leader: MountId,
    pub name: String,
    /// The last session in which the mount was welcomed, or 0.
    pub last: u64,
    pub opens: Vec<(Handle, InodeId)>,
    pub locks: Vec<(InodeId, Lock)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CallRequest {
    pub call: Call,
    pub call_id: Option<CallId>,
    /// It has been sent before.
    pub is_repeated: bool,
    /// It is a write at an offset, and the mount can keep it with its receipt's slot until it is durable.
    pub is_replayable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LeaderReply {
    Done,
    Welcome {
        /// It has not been marked absent, so its locks hold.
        was_present: bool,
        /// Calls that were first sent in an earlier session may have lost their receipts.
        since: u64,
        /// Whether to say which process removes a name. It is always true, as `set` can turn the trash
        /// on at any time.
        keeps_trash: bool,
    },
    Pong {
        durable: u64,
        /// Its place in the line of those who would lead next.
        place: u32,
        /// Changes with each rollback.
        inode_base: u64,
    },
    Served {
        answer: Result<Answer, FsError>,
        /// It is safe once `durable` has reached this.
        change: u64,
        durable: u64,
    },
    Admin(Bytes),
    Description(PeerInfo),
    /// Like `Served`, with a grant for each inode that the answer describes.
    Leased {
        answer: Result<Answer, FsError>,
        change: u64,
        durable: u64,
        grants: Vec<Grant>,
        /// Of a change that the mount must keep until it is durable.
        applied: Option<Applied>,
    },
    /// Like `Welcome`.
    Joined {
        was_present: bool,
        since: u64,
        /// The mount has lost its locks on these files, and holds the others.
        unlocked: Vec<InodeId>,
        /// Another mount may have had one of its former locks.
        is_overtaken: bool,
        /// That of the last of its changes that the leader has.
        sequence: u64,
        /// The bytes that are free for the rest, if others may have taken what they had.
        room: u64,
    },
    Replayed {
        /// If that is not all of the changes, the next one cannot be made.
        made: u32,
        /// The reason is that its file has been freed.
        is_gone: bool,
    },
    /// `None` if the inode cannot be delegated now.
    Delegated(Option<Box<Delegated>>),
    Lent(Option<Box<LoanTerms>>),
    Taken {
        change: u64,
        durable: u64,
        is_recalled: bool,
    },
    /// The volume compresses, which only the leader can do.
    LentUnlessCompressible(Box<LoanTerms>),
}

/// Each of these ends the session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum LeaderRefusal {
    #[error("{0}")]
    Broken(String),
    #[error("it does not lead the volume")]
    NotLeading,
    #[error("it cannot reach enough servers")]
    CutOff,
    #[error("it has ended this mount's session")]
    NotJoined,
    #[error("it leads {0} mounts, which is the limit")]
    TooMany(u32),
}

impl LeaderRefusal {
    pub fn broken(cause: impl ToString) -> LeaderRefusal {
        LeaderRefusal::Broken(cause.to_string())
    }

    pub(crate) fn wrong_reply() -> LeaderRefusal {
        LeaderRefusal::broken("its reply does not fit the request")
    }
}

impl LeaderRequest {
    /// Asks the leader what it can do. raid5 0.1 hangs up on a request that it cannot decode, so this
    /// is a ping in a session that no mount reaches, which that release refuses without harm.
    pub(crate) fn describe(mount: MountId) -> LeaderRequest {
        LeaderRequest { mount, session: u64::MAX, body: RequestBody::Ping }
    }

    pub(crate) fn is_describe(&self) -> bool {
        self.session == u64::MAX && matches!(self.body, RequestBody::Ping)
    }

    pub(in crate::share) fn weight(&self) -> usize {
        match &self.body {
            RequestBody::Call(request) | RequestBody::CallOn(request, _) => {
                request.call.action.weight()
            }
            RequestBody::Replay(changes) => {
                changes.iter().map(|(call, _)| call.action.size()).sum()
            }
            RequestBody::WriteBehind(batch) => batch.deferred.iter().map(Deferred::size).sum(),
            RequestBody::Join(_)
            | RequestBody::JoinAs(..)
            | RequestBody::Admin(_)
            | RequestBody::Delegate(_) => 1 << 20,
            _ => 0,
        }
    }
}

/// Drawn at random by each mount, below 2⁶³.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MountId(pub u64);

impl MountId {
    /// The name under which the filesystem keeps its receipts.
    pub fn caller(self) -> CallerId {
        CallerId(self.0)
    }
}
