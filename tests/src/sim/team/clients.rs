//! Applications on several mounts.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use raid5_core::fs::{Creator, FsError, InodeId, Kind, Remover, Result};
use raid5_core::share::{Action, Answer, Call, Handle, Lock, LockKind, LockOwner, VolumeClient};
use tokio::time::sleep;

use super::history::{History, RECORD, number_in, record};
use crate::sim::world::MountId;

#[derive(Clone)]
pub struct Client {
    pub volume: Arc<VolumeClient>,
    pub mount: MountId,
    pub history: Arc<Mutex<History>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Append,
    Watch,
    Name,
    Count,
    Overwrite,
    Unlinked,
}

type File = (InodeId, Option<Handle>);
pub const ROOT: File = (InodeId::ROOT, None);

pub fn creation(name: &str) -> Action {
    let (name, by) = (Some(name.to_owned().into()), Creator::default());
    Action::Create { name, kind: Kind::File, mode: 0o644, device: 0, target: Bytes::new(), by }
}

fn removal(name: &str) -> Action {
    Action::Remove { name: name.to_owned().into(), as_directory: false, by: Remover::default() }
}

impl Client {
    pub async fn call(&self, (inode, handle): File, action: Action) -> Result<Answer> {
        let answer = self.volume.call(Call { inode, handle, action }).await;
        self.history.lock().answers += 1;
        answer
    }

    pub fn require(&self, condition: bool, otherwise: &str) {
        if !condition {
            self.history.lock().wrong.push(format!("mount {}: {otherwise}", self.mount));
        }
    }

    pub fn require_excuse(&self, work: &str, error: FsError) {
        let is_excused = self.history.lock().disturbed.contains(&self.mount)
            && !matches!(error, FsError::Exists | FsError::NotFound);
        self.require(is_excused, &format!("{work}: {error}"));
    }

    pub async fn create(&self, name: &str) -> Result<()> {
        if let Answer::Attr(attr) = self.call(ROOT, creation(name)).await? {
            self.volume.forget(attr.inode, 1);
        }
        Ok(())
    }

    /// Also returns its size.
    async fn open(&self, name: &str) -> Result<(File, u64)> {
        let Answer::Attr(attr) = self.call(ROOT, Action::Lookup(name.to_owned().into())).await?
        else {
            return Err(FsError::NotFound);
        };
        self.volume.forget(attr.inode, 1);
        let file = (attr.inode, Some(self.volume.new_handle()));
        let Answer::Opened { attr, .. } = self.call(file, Action::Open).await? else {
            return Err(FsError::WrongReply);
        };
        Ok((file, attr.size))
    }

    async fn close(&self, (inode, handle): File) {
        self.volume.release(inode, handle.expect("it is open")).await;
    }

    async fn read(&self, file: File, offset: u64, length: u32) -> Result<Bytes> {
        match self.call(file, Action::Read { offset, length, directly: false }).await? {
            Answer::Data(data) => Ok(data),
            _ => Err(FsError::WrongReply),
        }
    }

    async fn write(&self, file: File, data: Vec<u8>, appends: bool) -> Result<u64> {
        match self.call(file, Action::Write { offset: 0, data: data.into(), appends }).await? {
            Answer::Written { offset, .. } => Ok(offset),
            _ => Err(FsError::WrongReply),
        }
    }

    pub async fn work_for_ever(self, work: Work, mut random: Rng) {
        for round in 1.. {
            let pause = Duration::from_millis(random.u64(..300));
            if let Err(error) = self.work(work, round, pause).await {
                self.require_excuse(&format!("{work:?}"), error);
            }
            sleep(Duration::from_millis(random.u64(..300))).await;
        }
    }

    pub async fn work(&self, work: Work, round: u32, pause: Duration) -> Result<()> {
        let (known_size, own) =
            (self.history.lock().log_size(), format!("{work:?}-{}-{round}", self.mount));
        let name = match work {
            Work::Append | Work::Watch => "log",
            Work::Count => "counter",
            _ => self.create(&own).await.map(|()| &own)?,
        };
        let (file, size) = self.open(name).await?;
        let worked = async {
            match work {
                Work::Append => {
                    let offset = self.write(file, record(self.mount, round), true).await?;
                    let note = |is_synced| {
                        self.history.lock().note_append(offset, (self.mount, round), is_synced)
                    };
                    self.require(note(false), "two records were put in one place");
                    if round.is_multiple_of(4) {
                        self.call(file, Action::Sync).await?;
                        self.require(note(true), "two records were put in one place");
                    }
                }
                Work::Watch => {
                    let least = known_size.now(&self.history.lock());
                    self.require(size >= least, "an open did not see an earlier append");
                    let from = size.saturating_sub(100 * RECORD as u64);
                    let data = self.read(file, from, (size - from) as u32).await?;
                    // The end that it saw may have been its own, and lost since.
                    let is_excused = self.history.lock().disturbed.contains(&self.mount);
                    self.require(
                        data.len() as u64 == size - from || is_excused,
                        "a read of the log is short",
                    );
                    let verdict = self.history.lock().note_read(self.mount, from, &data);
                    self.require(verdict.is_ok(), &verdict.err().unwrap_or_default());
                }
                Work::Name => _ = self.call(ROOT, removal(name)).await?,
                Work::Count => self.count(file, pause).await?,
                Work::Overwrite | Work::Unlinked => {
                    if let Work::Unlinked = work {
                        self.call(ROOT, removal(name)).await?;
                    }
                    for step in 0..8 {
                        self.write(file, record(round, step), false).await?;
                        sleep(pause / 4).await;
                        let found = self.read(file, 0, RECORD as u32).await?;
                        self.require(found == record(round, step), "a write is lost");
                    }
                }
            }
            Ok(())
        };
        let worked = worked.await;
        self.close(file).await;
        worked
    }

    async fn count(&self, file: File, pause: Duration) -> Result<()> {
        let lock = Lock { kind: LockKind::Exclusive, ..Lock::release(LockOwner::Fcntl(1)) };
        while let Answer::Conflict(_) =
            self.call(file, Action::SetLock { lock, waits: true }).await?
        {}
        let next = number_in(&self.read(file, 0, 8).await?) + 1;
        sleep(pause).await;
        self.write(file, next.to_le_bytes().into(), false).await?;
        self.call(file, Action::Sync).await?;
        let is_new = self.history.lock().counted.insert(next);
        self.require(is_new, "two mounts held one lock");
        Ok(())
    }

    pub async fn read_log(&self) -> Result<Vec<u8>> {
        let ((file, size), mut log) = (self.open("log").await?, Vec::new());
        for offset in (0..size).step_by(1 << 20) {
            log.extend(self.read(file, offset, 1 << 20).await?);
        }
        Ok(log)
    }
}
