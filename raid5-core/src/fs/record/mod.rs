//! Every byte that the filesystem stores, and the values that its calls take and return.
//!
//! Invariants:
//! - Nothing here does I/O or waits.
//! - The order of fields and variants is the format, on disk and between mounts. The golden bytes
//!   pin it.
//! - A decoder returns only values that are safe to compute with.

mod acl;
mod caller;
mod calls;
pub(crate) mod chunk;
mod dirent;
mod error;
#[cfg(test)]
mod golden;
mod ids;
mod inode;
mod journal;
pub(crate) mod keys;
mod reports;
mod snapshot;
mod superblock;
mod trash;

pub use acl::{ACCESS_ACL, Acl};
pub use caller::{CallerId};
pub use calls::{Creator, RenameMode, SetAttr, Usage, Whence, XattrMode};
pub use chunk::{Chunk};
pub use dirent::{FIRST_COOKIE, MAX_NAME};
pub use error::{FsError, Result};
pub use inode::{Attr, InodeId, Kind, MAX_FILE_SIZE, Time};
pub use journal::{Record};
pub use reports::{Audit, FileExtent, TrashEntry, Undeleted};
pub use snapshot::{SNAPSHOTS_NAME, Schedule};
pub use trash::{Remover};
pub(crate) use acl::{DEFAULT_ACL};
pub(crate) use caller::{Serial};
pub(crate) use calls::{DirEntry};
pub(crate) use chunk::{BLOCK, CHUNK_BLOCKS, ChunkView, Delta, Mask, Slot};
pub(crate) use dirent::{Link, Listed, check_name};
pub(crate) use error::{decode, require};
pub(crate) use ids::{GROUP, MAX_INODE, View};
pub(crate) use inode::{Inode, MAX_FILE_BLOCKS, SET_GROUP};
pub(crate) use journal::{Change};
pub(crate) use keys::{EVERYTHING, Key, PREFIX, Table};
pub(crate) use reports::{Casualties, SnapshotInfo, TrashListing};
pub(crate) use snapshot::{Head, Label, Period, Snapshot};
pub(crate) use superblock::{Counters, Roll, Superblock};
pub(crate) use trash::{Removed, TrashCounters};


