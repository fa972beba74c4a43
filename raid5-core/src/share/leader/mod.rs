//! The mount that leads: it serves the calls of every mount, and keeps the locks.
//!
//! Invariants, while there is more than one mount:
//! - An answer rests only on durable changes, and on changes that the asking mount can make again.
//! - A change is made only once no other mount has a lease on the names and attributes that it touches.
//! - An inode is delegated only while no other mount uses it, and is recalled before another reads or
//!   changes it.
//! - A change carries a receipt, so a call that is sent again takes effect once.
//! - A new leader serves no call until each mount in the mount table has brought its locks and open files,
//!   or has been marked absent.
//! - A mount is marked absent durably, and its calls have ended, before its locks go to another.
//! - A mount that was absent gets back only the locks and the changes that no other has got in the way of.

mod absences;
mod claims;
mod delegating;
mod delegation_table;
mod grace;
mod join;
mod lease_table;
mod lending;
mod lock_queue;
mod locking;
mod locks;
mod mount_table;
mod notes;
mod perform;
mod policy;
mod recall;
mod replay;
mod safety;
mod serve;
mod sessions;
mod state;
mod succession;
mod upgrade;

pub(crate) use locks::Locks;
pub use state::Leader;
pub use succession::HandOverError;

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;

use crate::fs::InodeId;
use crate::protocol::PeerInfo;

/// How long a mount that is alone, and could be joined, may cache names and attributes.
pub const CACHE_TIME: Duration = Duration::from_secs(1);

/// An extended attribute that a file seems to have while another mount has it open.
pub const OPEN_ELSEWHERE: &std::ffi::CStr = c"system.raid5.open_elsewhere";

/// Answers what [`VolumeClient::administer`] sends. `None` if it is not ready to.
pub type Administrator = Box<dyn Fn(Bytes) -> BoxFuture<'static, Option<Bytes>> + Send + Sync>;

/// What the kernel must be told to drop.
pub enum Notice {
    StateLost(InodeId),
    RolledBack,
    /// The mount was alone, and so has unlocked files without writing their mapped pages.
    Joined,
}

/// A mount, as its leader knows it.
#[derive(Clone, Debug)]
pub struct MountInfo {
    pub name: String,
    pub leads: bool,
    pub peer: PeerInfo,
}
