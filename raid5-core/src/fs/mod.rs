//! The filesystem: inodes, directories and file data, in one tree.
//!
//! Its folders are `record`, `engine`, `ops`, `tasks` and `backup`, and each imports only those before it.
//! The invariants stand at the head of each.

pub mod backup;
mod engine;
mod open;
mod ops;
mod record;
mod tasks;

pub(crate) use engine::shown_size;
pub use engine::{Access, AccessTimes};
pub(crate) use engine::{Authorship, Blocks, Prefetched, Streams, settings_in};
pub use engine::{CallContext, Fs, Keeping, Options};
pub use open::{Remains, SalvageChoice, SalvageError};
pub use ops::NewInode;
pub(crate) use ops::{Names, PlacedData};
pub(crate) use record::looks_compressible;
pub use record::{
    ACCESS_ACL, Acl, Amputation, Applied, Attr, Audit, BatchRecord, CallerId, Chunk, Creator,
    DEFAULT_ACL, DamagedFiles, FIRST_COOKIE, FileExtent, FsError, InodeFlags, InodeId, Kind,
    MAX_FILE_SIZE, MAX_NAME, Paths, Remover, RenameMode, Result, SNAPSHOTS_NAME, Schedule, SetAttr,
    Time, TrashEntry, Undeleted, Usage, Whence, XattrMode,
};
pub use record::{
    Amount, Gaps, Hold, Limits, MAX_QUOTAS, Period, QuotaReport, SnapshotId, SpaceUse, Subject,
    User,
};
pub(crate) use record::{Basis, Extras, Inode, MAX_INLINE, MAX_SYMLINK, check_name};
pub(crate) use record::{CAPABILITIES, CallId, DirEntry, Losses, SnapshotInfo, TrashListing};
pub use record::{Compression, Record};
pub use tasks::{Amputated, DropError, LossTracker, MAX_SNAPSHOTS, Restored};
