//! Many mounts on one volume. The one that holds the epoch leads, and the others send it their calls.
//!
//! Its folders are `wire`, `transport`, `leader` and `client`, and each imports only those before
//! it. The invariants stand at the head of each.

mod client;
mod leader;
mod transport;
mod wire;

pub use client::{
    Behaviour, ClientSettings, Durability, JoinError, Leases, Lifetimes, VolumeClient,
};
pub use leader::{CACHE_TIME, HandOverError, Leader, MountInfo, Notice, OPEN_ELSEWHERE};
pub use transport::{Network, Peer, TcpNetwork};
pub(crate) use wire::Origin;
pub use wire::{
    Action, Answer, Call, Handle, LEASE_TIME, Lead, LeaderRefusal, LeaderReply, LeaderRequest,
    Lock, LockKind, LockOwner, Requests, Setting, Settings, Terms, Version, names_of, time_text,
};
