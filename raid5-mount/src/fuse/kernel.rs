//! Tells the kernel of changes that did not pass through it.
//!
//! Most of these calls wait for the kernel's locks, whose holders may wait for an answer from this
//! daemon. So they run on threads of their own, and a reply waits for one only if its caller holds
//! no page and no directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fuser::{INodeNo, Notifier};
use raid5_core::fs::InodeId;
use raid5_core::share::Notice;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::mappings::PageWrites;
use super::open_files::OpenFiles;
use super::pages::Pages;

const NOTICES_AT_ONCE: usize = 256;

#[derive(Clone, Default)]
pub struct Kernel {
    notifier: Arc<OnceLock<Notifier>>,
    pub(super) pages: Arc<Pages>,
    pub(super) open_files: Arc<OpenFiles>,
    pub(super) page_writes: Arc<PageWrites>,
    /// As the leader has last reported.
    pub(super) is_replica: Arc<AtomicBool>,
}

impl Kernel {
    pub fn note_replica(&self, is_replica: bool) {
        self.is_replica.store(is_replica, Relaxed);
    }

    pub fn connect(&self, notifier: Notifier) {
        let _ = self.notifier.set(notifier);
    }

    /// Through any mount of this daemon's, in any namespace.
    pub fn count_open_files(&self) -> usize {
        self.open_files.count()
    }

    /// Drops the cached attributes and pages of each inode. Pages that have changed are written first.
    pub async fn drop_inodes(&self, inodes: Vec<InodeId>) {
        self.notify(inodes, |kernel, id| kernel.inval_inode(INodeNo(id.0), 0, 0)).await;
    }

    /// The same for every file that has been opened.
    pub async fn drop_files(&self) {
        self.drop_inodes(self.pages.files()).await;
    }

    pub(super) fn drop_later(&self, id: InodeId) {
        let kernel = self.clone();
        tokio::spawn(async move { kernel.drop_inodes(vec![id]).await });
    }

    /// Drops a file's attributes, and its pages from the one at `offset` on.
    pub(super) async fn drop_pages(&self, id: InodeId, offset: u64) {
        self.drop_range(id, offset, None).await;
    }

    pub(super) async fn drop_range(&self, id: InodeId, offset: u64, end: Option<u64>) {
        let send = |kernel: &Notifier, (id, offset, length): (InodeId, u64, u64)| {
            kernel.inval_inode(INodeNo(id.0), offset as i64, length as i64)
        };
        self.notify(vec![(id, offset, end.map_or(0, |end| end - offset))], send).await;
    }

    /// This one never waits.
    pub(super) fn drop_attributes(&self, id: InodeId) {
        self.notifier.get().inspect(|kernel| _ = kernel.inval_inode(INodeNo(id.0), -1, 0));
    }

    pub async fn heed(self, mut notices: mpsc::Receiver<Notice>) {
        let mut batch = Vec::new();
        while notices.recv_many(&mut batch, NOTICES_AT_ONCE).await > 0 {
            for notice in batch.drain(..) {
                match notice {
                    Notice::StateLost(id) => self.drop_inodes(vec![id]).await,
                    Notice::RolledBack | Notice::Joined => self.drop_files().await,
                }
            }
        }
    }

    /// Drops what is cached of each name in a directory, also that it does not exist.
    pub async fn drop_names(&self, names: Vec<(InodeId, Bytes)>) {
        let send = |kernel: &Notifier, (directory, name): (InodeId, Bytes)| {
            kernel.inval_entry(INodeNo(directory.0), OsStr::from_bytes(&name))
        };
        self.notify(names, send).await;
    }

    async fn notify<T: Send + 'static>(
        &self,
        items: Vec<T>,
        send: fn(&Notifier, T) -> std::io::Result<()>,
    ) {
        let Some(kernel) = self.notifier.get().cloned() else { return };
        // An error means that the kernel has nothing cached there, or that the mount is gone.
        let _ = spawn_blocking(move || items.into_iter().for_each(|item| _ = send(&kernel, item)))
            .await;
    }
}
