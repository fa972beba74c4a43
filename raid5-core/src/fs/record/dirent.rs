//! The two entries that a directory has for each name.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{FsError, Result, require};
use super::inode::InodeId;

pub const MAX_NAME: usize = 255;

/// Lower cookies are left for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;

/// The value under a name.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct NameEntry {
    pub inode: InodeId,
    pub cookie: u64,
}

/// The value under a cookie.
#[derive(Serialize, Deserialize)]
pub struct CookieEntry {
    pub inode: InodeId,
    pub name: Bytes,
}

pub fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= MAX_NAME, FsError::NameTooLong)?;
    require(
        !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0),
        FsError::Invalid,
    )
}
