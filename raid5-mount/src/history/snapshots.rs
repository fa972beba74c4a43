//! The `snapshot` commands.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raid5_core::array::ArrayError;
use raid5_core::cli::control::{ControlResult, Failure, Severity, SnapshotList};
use raid5_core::format::Extension;
use raid5_core::fs::backup::Changes;
use raid5_core::fs::{FsError, InodeId, MAX_NAME, MAX_SNAPSHOTS, Time};
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::{History, explain};
use crate::monitor::HealthChange;

/// Names of the root are dropped from the kernel this many at a time.
const BATCH: usize = 1024;
/// Keeps a list of changes within a frame.
const MAX_LISTING: usize = 6 << 20;
const RETRY: Duration = Duration::from_secs(1);

fn refusal(name: &[u8], error: FsError) -> Failure {
    let (shown, list) = (OsStr::from_bytes(name), "raid5-admin snapshot list");
    let message = match error {
        FsError::Invalid if name.is_empty() => {
            "a snapshot's name cannot be empty; give one such as before-upgrade".to_owned()
        }
        FsError::Invalid if name.contains(&b'/') => {
            format!("a snapshot's name cannot hold a slash, as {shown:?} does; give the name alone")
        }
        FsError::Invalid => format!("{shown:?} cannot be a snapshot's name; choose another"),
        FsError::NameTooLong => {
            format!("a snapshot's name has at most {MAX_NAME} bytes; choose a shorter one")
        }
        FsError::Exists => format!(
            "a snapshot named {shown:?} exists already; choose another name, or delete that one"
        ),
        FsError::NotFound => format!("there is no snapshot named {shown:?}; see: {list}"),
        FsError::NotPermitted => {
            let why = format!(
                "the next copy builds on the snapshot {shown:?}; it is let go when a newer one has been copied, or by: raid5-admin replicate --forget TARGET"
            );
            return Failure::new(Failure::REFUSED, why);
        }
        FsError::TooManyLinks => format!(
            "there are {MAX_SNAPSHOTS} snapshots, which is the limit; delete some from: {list}"
        ),
        FsError::Array(ArrayError::TimedOut) => {
            format!(
                "too few servers answered in time, and it may still be done when they return; then see: {list}"
            )
        }
        FsError::Array(ArrayError::OutOfReach(id)) => format!(
            "it waits for server {id}, and may still be done when that returns; then see: {list}"
        ),
        error => return explain(error),
    };
    Failure::from(error).saying(message)
}

impl History {
    pub async fn snapshots(&self) -> SnapshotList {
        // What has been changed counts towards the sizes. Without servers, the names still show.
        if self.fs.array().is_available() {
            let _ = self.fs.commit().await;
        }
        SnapshotList {
            snapshots: self.fs.snapshots(),
            being_freed: self.fs.snapshots_being_freed(),
        }
    }

    /// Without servers, a list of many snapshots would wait for each.
    pub async fn snapshot_bytes(&self, root: InodeId) -> Option<u64> {
        if self.fs.array().is_available() { self.fs.snapshot_bytes(root).await.ok() } else { None }
    }

    pub async fn changes(&self, from: &Bytes, to: Option<&Bytes>) -> ControlResult<Changes> {
        self.leader.recall_all().await.map_err(explain)?;
        self.fs.changes(from, to, MAX_LISTING).await.map_err(super::refusal)
    }

    pub async fn take_snapshot(&self, name: &[u8]) -> ControlResult<()> {
        self.require_no_replica()?;
        let _recalled = self.leader.recall_all().await.map_err(explain)?;
        self.fs.take_snapshot(name).await.map_err(|error| refusal(name, error))?;
        log::info!("took the snapshot {:?}", OsStr::from_bytes(name));
        Ok(())
    }

    pub async fn delete_snapshot(&self, name: &[u8]) -> ControlResult<()> {
        let _turn = self.turn.lock().await;
        if self.fs.backup_state(false).replica.is_some_and(|replica| replica.snapshot.name == name)
        {
            let why = "this replica shows that snapshot, and the next copy builds on it; it can go once a newer one has arrived";
            return Err(Failure::new(Failure::REFUSED, why));
        }
        self.fs.delete_snapshot(name).await.map_err(|error| refusal(name, error))?;
        log::info!("deleted the snapshot {:?}", OsStr::from_bytes(name));
        Ok(())
    }

    /// Returns the name under which the present is saved.
    pub async fn roll_back(self: Arc<Self>, name: Bytes) -> ControlResult<Bytes> {
        self.require_no_replica()?;
        let (answer, answered) = oneshot::channel();
        // The kernel must be told whenever the rollback happens, also after its caller has given up.
        self.fs.array().clone().spawn(async move {
            let _turn = self.turn.lock().await;
            let _recalled = match self.leader.recall_all().await {
                Ok(recalled) => recalled,
                Err(error) => return drop(answer.send(Err(explain(error)))),
            };
            let saved = self.name_for_the_present();
            match self.fs.roll_back(&name, &saved).await {
                Ok(()) => {
                    self.drop_old_state(&name, &saved).await;
                    let _ = answer.send(Ok(saved));
                }
                Err(error) => {
                    let _ = answer.send(Err(refusal(&name, error)));
                    while self.fs.is_rolling_back() {
                        sleep(RETRY).await;
                    }
                    if self.root_of(&saved).is_some() {
                        self.drop_old_state(&name, &saved).await;
                    }
                }
            }
        });
        answered.await.unwrap_or_else(|_| {
            Err(Failure::new(Failure::INTERRUPTED, "the volume is being unmounted"))
        })
    }

    fn root_of(&self, name: &[u8]) -> Option<InodeId> {
        self.fs
            .snapshots()
            .into_iter()
            .find(|snapshot| snapshot.name == name)
            .map(|found| found.root)
    }

    fn name_for_the_present(&self) -> Bytes {
        let stem = format!("before-rollback-{}", Time::now().to_string().replace([':', 'Z'], ""));
        let mut names =
            (1..).map(|number| if number == 1 { stem.clone() } else { format!("{stem}-{number}") });
        names
            .find(|name| self.root_of(name.as_bytes()).is_none())
            .expect("snapshots are finite")
            .into()
    }

    /// Only the root keeps its number. So the kernel loses the old tree with the names that the
    /// root had, and must forget that the names which it has now were missing.
    async fn drop_old_state(&self, name: &[u8], saved: &[u8]) {
        log::warn!(
            "rolled back to {:?}, after saving {:?}",
            OsStr::from_bytes(name),
            OsStr::from_bytes(saved)
        );
        self.leader.maintenance().record(Extension::LastRollback, &Some(Time::now().secs));
        let message = "the volume was rolled back to a snapshot".to_owned();
        self.monitor.raise(HealthChange {
            kind: "rollback".to_owned(),
            severity: Severity::Warning,
            server: None,
            message,
        });
        self.losses.walk_soon();
        let old = self.fs.held().into_iter().filter(|id| !id.is_in_snapshots()).collect();
        for root in [saved, name].into_iter().filter_map(|name| self.root_of(name)) {
            let mut next = Some(0);
            while let Some(cookie) = next {
                match self.drop_names_from(root, cookie).await {
                    Ok(after) => next = after,
                    Err(error) if error.is_timeout() => {}
                    Err(error) => {
                        log::error!("the kernel may show old names until the next mount: {error}");
                        break;
                    }
                }
            }
        }
        self.kernel.drop_inodes(old).await;
    }

    async fn drop_names_from(&self, root: InodeId, cookie: u64) -> Result<Option<u64>, FsError> {
        let entries = self.fs.list(root, cookie..u64::MAX, BATCH).await?;
        entries.iter().for_each(|entry| self.fs.forget(entry.attr.inode, 1));
        let next = entries.last().map(|last| last.cookie + 1);
        self.kernel
            .drop_names(entries.into_iter().map(|entry| (InodeId::ROOT, entry.name)).collect())
            .await;
        Ok(next)
    }
}
