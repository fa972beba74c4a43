//! Pages that programs change through mappings. The kernel keeps them for half a minute, tells nobody if it
//! then cannot write them, and does not wait for them in `syncfs`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use raid5_core::fs::{FsError, InodeId, Result, Whence};
use raid5_core::share::{Action, Answer};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{Kernel, Target, Volume};

/// The longest wait for the next page to be written.
const STALL_TIME: Duration = Duration::from_secs(45);
/// The kernel sends the next pages of its queue within this time.
const QUIET_TIME: Duration = Duration::from_millis(20);
/// Pages that keep coming for so many such times have been changed since.
const MAX_QUIET_WAITS: usize = 100;

#[derive(Default)]
pub struct PageWrites {
    begun: AtomicU64,
    ended: AtomicU64,
    /// The last that has failed.
    lost: watch::Sender<Option<(InodeId, FsError)>>,
}

impl Kernel {
    /// Has the kernel write every page that was changed through a mapping. Says why not, if it has not.
    pub async fn write_out_mappings(&self) -> std::result::Result<(), String> {
        let (files, lost) = (self.open_files.mappable(), self.lost_pages());
        if files.is_empty() {
            return Ok(());
        }
        let PageWrites { begun, ended, .. } = &*self.page_writes;
        let mut write_out = std::pin::pin!(async {
            self.drop_inodes(files.into_iter().collect()).await;
            // Before Linux 6.16, that does not wait for the pages which were on their way already.
            let mut waits = 0;
            while waits < MAX_QUIET_WAITS {
                let before = ended.load(Relaxed);
                sleep(QUIET_TIME).await;
                if begun.load(Relaxed) == before {
                    break;
                }
                waits += usize::from(ended.load(Relaxed) != before);
            }
        });
        let cause = loop {
            let before = ended.load(Relaxed);
            if timeout(STALL_TIME, &mut write_out).await.is_ok() {
                match lost.borrow() {
                    last if !last.has_changed() => return Ok(()),
                    last => break last.iter().map(|(_, error)| error.to_string()).collect(),
                }
            } else if ended.load(Relaxed) == before {
                break format!("none could be written for {STALL_TIME:?}");
            }
        };
        Err(format!("changes made through a mapping are not saved: {cause}"))
    }

    /// Changes whenever a page cannot be written.
    pub fn lost_pages(&self) -> watch::Receiver<Option<(InodeId, FsError)>> {
        self.page_writes.lost.subscribe()
    }
}

impl Volume {
    /// The kernel takes the pages for written whatever the answer, so no signal ends this, and a part
    /// counts as a failure.
    pub async fn write_pages(&self, target: Target, offset: u64, data: Bytes) -> Result<Answer> {
        let (writes, wanted) = (&self.kernel.page_writes, data.len() as u64);
        writes.begun.fetch_add(1, Relaxed);
        self.abandoned.settle(Some(target.inode)).await;
        let call = target.call(Action::Write { offset, data, appends: false });
        let answer = match self.client.call(call).await {
            Ok(Answer::Written { length, .. }) if length < wanted => Err(FsError::NoSpace),
            answer => answer,
        };
        if let Err(error) = &answer {
            let (id, lost) = (target.inode, Some((target.inode, error.clone())));
            if writes.lost.send_replace(lost.clone()) != lost {
                log::error!("changes made through a mapping of inode {id} are lost: {error}");
            }
        }
        writes.ended.fetch_add(1, Relaxed);
        answer
    }

    /// The kernel asks without writing the pages that a mapping has put into a hole.
    pub async fn seek(&self, target: Target, offset: u64, whence: Whence) -> Result<Answer> {
        let seek = |offset, whence| self.call(target, Action::Seek { offset, whence });
        let mut answer = seek(offset, whence).await;
        if !self.kernel.open_files.is_mappable(target.inode) {
            return answer;
        }
        let mut written_from = None;
        loop {
            let (hole, data) = match (whence, &answer) {
                (Whence::Data, _) => (offset, answer.clone()),
                (Whence::Hole, Ok(Answer::Offset(hole))) => {
                    (*hole, seek(*hole, Whence::Data).await)
                }
                _ => break,
            };
            let end = if let Ok(Answer::Offset(data)) = data { Some(data) } else { None };
            if end == Some(hole) || written_from.replace(hole) == Some(hole) {
                break;
            }
            self.kernel.drop_range(target.inode, hole, end).await;
            answer = seek(offset, whence).await;
        }
        answer
    }
}
