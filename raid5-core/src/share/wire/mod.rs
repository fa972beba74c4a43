//! Every message between mounts.
//!
//! Invariants:
//! - Nothing here does I/O.
//! - The order of fields and variants is the wire format, so variants are only ever appended.

mod call;
mod delegation;
mod described;
#[cfg(test)]
mod golden;
mod lead;
mod lease;
mod lock;
mod messages;
mod mount_record;
pub(crate) mod service;
mod settings;

pub use call::{Action, Answer, Call, Handle, Version};
pub(crate) use delegation::{
    Deferred, Delegated, DelegatedInode, DelegationRequest, PlacedWrite, Purpose, Serial,
    WriteBehind,
};
pub(crate) use described::described;
pub use described::names_of;
pub use lead::Lead;
pub use lease::{Grant, LEASE_TIME, Terms};
pub use lock::{Lock, LockKind, LockOwner};
pub(crate) use messages::{CallRequest, Introduction, Joining, MountId, RequestBody};
pub use messages::{LeaderRefusal, LeaderReply, LeaderRequest};
pub(crate) use mount_record::{GivenLock, MountNote, MountRecord, Place};
pub(crate) use service::{MOUNT_PROTOCOL, MountService};
pub(crate) use settings::Origin;
pub use settings::{Requests, Setting, Settings, time_text};
