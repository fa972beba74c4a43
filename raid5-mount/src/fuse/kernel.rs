//! Tells the kernel of changes that did not pass through it.
//!
//! These calls wait for the kernel's locks, whose holders may wait for an answer from this daemon.
//! So they run on threads of their own, and never before a reply.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fuser::{INodeNo, Notifier};
use raid5_core::fs::InodeId;
use tokio::task::spawn_blocking;

#[derive(Clone, Default)]
pub struct Kernel(Arc<OnceLock<Notifier>>);

impl Kernel {
    pub fn connect(&self, notifier: Notifier) {
        let _ = self.0.set(notifier);
    }

    /// Drops the cached attributes and pages of each inode.
    pub async fn drop_inodes(&self, inodes: Vec<InodeId>) {
        self.notify(inodes, |kernel, id| kernel.inval_inode(INodeNo(id.0), 0, 0)).await;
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
        let Some(kernel) = self.0.get().cloned() else { return };
        // An error means that the kernel has nothing cached there, or that the mount is gone.
        let _ = spawn_blocking(move || items.into_iter().for_each(|item| _ = send(&kernel, item)))
            .await;
    }
}
