//! The `undelete` command. Paths are from the root of the mount.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bytes::Bytes;
use raid5_core::cli::control::{ControlResult, Failure, Trash};
use raid5_core::fs::{FsError, Restored, Undeleted, User};

use super::{History, explain};

/// Keeps a listing within a frame.
const MAX_LISTING: usize = 6 << 20;

impl History {
    pub async fn trash(&self, user: Option<&User>, top: &[u8]) -> ControlResult<Trash> {
        self.leader.recall_all().await.map_err(explain)?;
        let listing = self.fs.list_trash_for(user, top, MAX_LISTING).await.map_err(explain)?;
        Ok(Trash { is_on: self.fs.keeps_trash(), listing })
    }

    pub async fn empty_trash(&self) -> ControlResult<u64> {
        self.require_no_replica()?;
        self.leader.recall_all().await.map_err(explain)?;
        self.fs.empty_trash().await.map_err(explain)
    }

    pub async fn undelete(
        self: Arc<Self>,
        user: Option<User>,
        path: Bytes,
        to: Option<Bytes>,
    ) -> ControlResult<Undeleted> {
        self.require_no_replica()?;
        // In a task of its own, so that the kernel is told even if the caller goes away.
        let work = tokio::spawn(async move {
            let _recalled = self.leader.recall_all().await.map_err(explain)?;
            let (mut names, mut inodes) = (Vec::new(), Vec::new());
            let tell = |Restored { directory, name, inode }| {
                names.push((directory, name));
                inodes.extend([directory, inode]);
            };
            let result = self.fs.undelete_for(user.as_ref(), &path, to.as_deref(), tell).await;
            self.losses.walk_soon();
            inodes.sort_unstable();
            inodes.dedup();
            self.kernel.drop_names(names).await;
            self.kernel.drop_inodes(inodes).await;
            result.map_err(|error| self.refusal(&path, to.as_ref().unwrap_or(&path), error))
        });
        work.await.map_err(|error| Failure::new(Failure::FAILED, error.to_string()))?
    }

    fn refusal(&self, path: &[u8], to: &[u8], error: FsError) -> Failure {
        let (path, to) = (OsStr::from_bytes(path), OsStr::from_bytes(to));
        let message = match error {
            FsError::NotFound if self.fs.keeps_trash() => {
                format!("{path:?} is not in the trash; see: raid5-admin undelete")
            }
            FsError::NotFound => format!(
                "{path:?} is not in the trash, which is off; for one, mount with --trash 24h, or run: raid5-admin set trash 24h"
            ),
            FsError::Exists => format!(
                "{to:?} exists, and nothing is restored over a file; move it away, or name another place with --to"
            ),
            FsError::NotDirectory => format!(
                "the directory for {to:?} is missing, or something else has its name; name another place with --to"
            ),
            FsError::NotPermitted => format!(
                "you may not write to the directory of {to:?}, or it is immutable; name another place with --to"
            ),
            FsError::Invalid | FsError::NameTooLong => {
                format!("{to:?} cannot be a file's path; name another with --to")
            }
            FsError::ReadOnly if to == ".snapshots" => {
                "that name is reserved; name another with --to".to_owned()
            }
            error => return explain(error),
        };
        Failure::from(error).saying(message)
    }
}
