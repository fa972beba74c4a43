//! The filesystem: inodes, directories and file data, in one tree.
//!
//! Its folders are `record`, `engine`, `ops` and `tasks`, and each imports only those before it.
//! The invariants stand at the head of each.

mod engine;
mod open;
mod ops;
mod record;
mod tasks;

#[cfg(test)]
pub(crate) use record::{Inode};
pub use engine::{CallContext, Fs, Options};
pub use ops::{NewInode};
pub use record::{ACCESS_ACL, Acl, Attr, Audit, CallerId, Chunk, Creator, FIRST_COOKIE, FileExtent, FsError, InodeId, Kind, MAX_FILE_SIZE, MAX_NAME, Record, Remover, RenameMode, Result, SNAPSHOTS_NAME, Schedule, SetAttr, Time, TrashEntry, Undeleted, Usage, Whence, XattrMode};
pub use tasks::{MAX_SNAPSHOTS, Restored};
pub(crate) use engine::{Authorship};
pub(crate) use record::{Casualties, DirEntry, Serial, SnapshotInfo, TrashListing};


