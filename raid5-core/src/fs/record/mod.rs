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
mod census;
pub(crate) mod chunk;
mod compression;
mod dirent;
mod error;
mod extras;
#[cfg(test)]
mod golden;
mod ids;
mod inode;
mod journal;
pub(crate) mod keys;
mod lineage;
mod losses;
mod quota;
mod reports;
mod rules;
mod snapshot;
mod superblock;
mod trash;

pub(crate) use acl::CAPABILITIES;
pub use acl::{ACCESS_ACL, Acl, DEFAULT_ACL, User};
pub(crate) use caller::CallId;
pub use caller::{Applied, CallerId};
pub(crate) use calls::DirEntry;
pub use calls::{Creator, RenameMode, SetAttr, Usage, Whence, XattrMode};
pub(crate) use census::{Census, Circumstances, Mending};
pub use chunk::Chunk;
pub(crate) use chunk::{BLOCK, CHUNK_BLOCKS, ChunkView, Delta, Mask, Slot};
pub use compression::{Compression, Record};
pub(crate) use compression::{GROUP_BLOCKS, looks_compressible};
pub(crate) use dirent::{CookieEntry, NameEntry, check_name};
pub use dirent::{FIRST_COOKIE, MAX_NAME};
pub use error::{FsError, Result};
pub(crate) use error::{decode, require};
pub(crate) use extras::Extras;
pub use extras::InodeFlags;
pub(crate) use ids::{GROUP, MAX_INODE, View};
pub use inode::{Attr, InodeId, Kind, MAX_FILE_SIZE, Time};
pub(crate) use inode::{Inode, MAX_FILE_BLOCKS, SET_GROUP};
pub use journal::BatchRecord;
pub(crate) use journal::KeyChange;
pub(crate) use keys::{EVERYTHING, Key, PREFIX, Table};
pub(crate) use lineage::{FilePlace, INCOMING_NAME, Lineage, MAX_HOLDS, MAX_TARGET_NAME, Standing};
pub use lineage::{Gaps, Hold, SnapshotId};
pub(crate) use losses::{Losses, LostFile};
pub(crate) use quota::{Accounting, Quota};
pub use quota::{Amount, Limits, MAX_QUOTAS, Subject};
pub use reports::{
    Amputation, Audit, DamagedFiles, FileExtent, Paths, QuotaReport, SpaceUse, TrashEntry,
    Undeleted,
};
pub(crate) use reports::{SnapshotInfo, TrashListing};
pub(crate) use rules::{Basis, MAX_INLINE, MAX_SYMLINK};
pub(crate) use snapshot::{Head, Label, Snapshot};
pub use snapshot::{Period, SNAPSHOTS_NAME, Schedule};
pub(crate) use superblock::{Counters, Superblock, SuperblockKeys};
pub use trash::Remover;
pub(crate) use trash::{Removed, TrashClock, TrashCounters};
