//! Why a directory cannot be served.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::format::identity::STORE_VERSION;
use crate::format::ring::FAST_PATH;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another raid5 process is using it; stop that one, or choose another directory")]
    Locked,
    #[error("it holds other files ({0:?}); choose an empty directory")]
    OtherFiles(String),
    #[error("it holds blocks but no readable identity; move them away, then repair this server")]
    NoIdentity,
    #[error("it has store version {0}, and this program knows {STORE_VERSION}; upgrade raid5")]
    UnknownVersion(u32),
    #[error("{0}")]
    AbsentDisk(String),
    #[error(
        "its journal was in {path:?}, and {fault}; mount the disk that has it, or name its new place with \
         --fast; if it is gone for good, delete {} in the data directory", FAST_PATH.name
    )]
    MissingJournal { path: PathBuf, fault: String },
    #[error(
        "{0:?} lies in memory, where a power cut would lose what was synced; give --fast a disk"
    )]
    VolatileFast(PathBuf),
    #[error("its journal cannot be kept in {0:?}: {1}; check that directory, or change --fast")]
    UnusableFast(PathBuf, io::Error),
    #[error("{0}; check the directory, its permissions and its disk")]
    Io(#[from] io::Error),
}

impl StoreError {
    /// For an error of [`crate::Disk::claim`].
    pub(super) fn of_claim(error: io::Error) -> StoreError {
        match error.kind() {
            ErrorKind::ResourceBusy => StoreError::Locked,
            ErrorKind::NotConnected if error.get_ref().is_some() => {
                StoreError::AbsentDisk(error.to_string())
            }
            _ => error.into(),
        }
    }
}
