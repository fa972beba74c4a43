//! What is made durable and let go when a descriptor, a file or the mount is closed.

use std::time::Duration;

use tokio::time::timeout;

use super::calls::VolumeClient;
use crate::fs::{FsError, InodeId, Result};
use crate::share::wire::{Action, Answer, Call, Handle, Lock, LockOwner, RequestBody, described};

const LEAVE_TIME: Duration = Duration::from_secs(2);

impl VolumeClient {
    async fn unlock(&self, inode: InodeId, owner: LockOwner) -> Result<Answer> {
        let action = Action::SetLock { lock: Lock::release(owner), waits: false };
        self.call(Call { inode, handle: None, action }).await
    }

    async fn sync(&self) -> Result<()> {
        self.call(Call { inode: InodeId::ROOT, handle: None, action: Action::Sync }).await.map(drop)
    }

    /// Makes every change durable, and fails once if any change of this mount has been lost.
    pub async fn sync_all(&self) -> Result<()> {
        self.sync().await?;
        self.report_lost_changes()
    }

    /// Fails once if any change of this mount has been lost.
    pub fn report_lost_changes(&self) -> Result<()> {
        if std::mem::take(&mut self.state.lock().has_lost_changes) {
            Err(FsError::StateLost)
        } else {
            Ok(())
        }
    }

    /// A process closes a descriptor: its locks on the file end. Without `write_back`, the file's writes
    /// become durable.
    pub async fn flush(&self, inode: InodeId, handle: Handle, owner: LockOwner) -> Result<()> {
        let (has_writes, has_locks) = {
            let replay = &self.state.lock().replay;
            (
                replay.unstable.writes().any(|write| write.call.inode == inode),
                replay.has_locks(inode, owner),
            )
        };
        let synced = if has_writes { Box::pin(self.sync()).await } else { Ok(()) };
        if has_locks {
            Box::pin(self.unlock(inode, owner)).await?;
        }
        synced.and_then(|()| self.state.lock().replay.require_intact(Some(handle)))
    }

    /// The last descriptor of an open file is gone. A leader that misses this learns it at the next join.
    pub async fn release(&self, inode: InodeId, handle: Handle) {
        let owners = self.state.lock().replay.lockers_through(inode, handle);
        for owner in owners {
            let _ = Box::pin(self.unlock(inode, owner)).await;
        }
        let _ = self.call(Call { inode, handle: Some(handle), action: Action::Close }).await;
    }

    /// Lets go of what an answer hands out, as its caller will never learn of that.
    pub async fn discard(&self, call: &Call, answer: &Answer) {
        use Action::{Create, Link, List, Lookup};
        if matches!(call.action, Lookup(_) | List { .. } | Create { .. } | Link { .. }) {
            described(call, answer).into_iter().for_each(|(attr, _)| self.forget(attr.inode, 1));
        }
        if let (Answer::Opened { attr, .. }, Some(handle)) = (answer, call.handle) {
            self.release(attr.inode, handle).await;
        }
    }

    /// A leader commits only what it has been sent, and its own mount too may have a queue.
    async fn sync_if_ahead(&self) -> Result<()> {
        if self.state.lock().replay.unstable.has_unsent() { self.sync().await } else { Ok(()) }
    }

    /// Makes every change of this mount durable.
    pub async fn commit(&self) -> Result<()> {
        self.sync_if_ahead().await?;
        let leader = self.leader.borrow().clone();
        match leader {
            Some(leader) => leader.fs().commit().await,
            None if self.state.lock().replay.unstable.is_empty() => Ok(()),
            None => self.sync().await,
        }
    }

    /// Commits everything and lets the volume go, also if the commit fails.
    pub async fn close(&self) -> Result<()> {
        let synced = if self.leader.borrow().is_none() {
            self.commit().await
        } else {
            self.sync_if_ahead().await
        };
        self.stopped.cancel();
        let (link, leader) = (self.state.lock().link.clone(), self.leader.borrow().clone());
        let closed = match (leader, link) {
            (Some(leader), _) => leader.resign().await,
            (None, Some(link)) => {
                let _ = timeout(LEAVE_TIME, link.ask(RequestBody::Leave)).await;
                Ok(())
            }
            (None, None) => Ok(()),
        };
        self.stop();
        synced.and(closed).and(self.report_lost_changes())
    }
}
