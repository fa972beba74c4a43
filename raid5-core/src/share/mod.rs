//! Many mounts on one volume. The one that holds the epoch leads, and the others send it their calls.
//!
//! Invariants, while there is more than one:
//! - An answer rests only on durable changes, and on writes that the asking mount can make again.
//! - A change carries a receipt, so a call that is sent again takes effect once.
//! - Locks and open files are the mounts' to remember. A new leader serves no call until each
//!   mount on the roll has brought them, or has been marked absent.
//! - A mount is marked absent durably, and its calls have ended, before its locks go to another.

mod call;
mod claims;
mod leader;
mod link;
mod locks;
mod members;
mod messages;
mod node;
mod perform;
mod succession;
mod tcp;

use std::ffi::CStr;
use std::time::Duration;

pub use call::{Action, Answer, Call, Handle, Version};
pub use leader::Leader;
pub use locks::{Lock, LockKind, LockOwner};
pub use messages::{MountInfo, Network, Peer, Refusal, Reply, Request};
pub use node::{Administrator, Node, Notice, Settings};
pub use succession::JoinError;
pub use tcp::TcpNetwork;

/// How long a mount that can share may cache names and attributes.
pub const CACHE_TIME: Duration = Duration::from_secs(1);

/// An extended attribute that a file seems to have while another mount has it open.
pub const OPEN_ELSEWHERE: &CStr = c"system.raid5.open_elsewhere";
