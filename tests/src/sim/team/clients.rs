//! Applications on several mounts, and the history that each of their answers is held to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use raid5_core::fs::{Creator, FsError, InodeId, Kind, Remover, Result};
use raid5_core::share::{Action, Answer, Call, Handle, Lock, LockKind, LockOwner, VolumeClient};
use tokio::time::sleep;

use crate::sim::checks::Verdict;
use crate::sim::world::MountId;

/// A writer and its count of records, then filler.
const RECORD: usize = 1000;

#[derive(Default)]
pub struct History {
    /// Each acknowledged record, by its offset.
    appended: BTreeMap<u64, (MountId, u32)>,
    /// The most that any mount has been told of the log's size.
    log_size: u64,
    /// Values that were written and synced under the lock.
    counted: BTreeSet<u64>,
    /// The last value of each mount's flag whose calls have all returned.
    pub flags: BTreeMap<MountId, i64>,
    /// These are cut off or have only just come back, and may get errors.
    pub disturbed: BTreeSet<MountId>,
    pub wrong: Vec<String>,
    pub answers: u64,
}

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

fn record(writer: MountId, number: u32) -> Vec<u8> {
    [writer.to_le_bytes(), number.to_le_bytes()].concat().repeat(RECORD / 8)
}

fn number_in(data: &[u8]) -> u64 {
    data.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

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
            (self.history.lock().log_size, format!("{work:?}-{}-{round}", self.mount));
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
                    let earlier = self.history.lock().appended.insert(offset, (self.mount, round));
                    self.require(earlier.is_none(), "two records were put in one place");
                    self.saw_log(offset + RECORD as u64);
                }
                Work::Watch => {
                    self.require(size >= known_size, "an open did not see an earlier append");
                    self.saw_log(size);
                    let from = size.saturating_sub(100 * RECORD as u64);
                    let data = self.read(file, from, (size - from) as u32).await?;
                    self.require(data.len() as u64 == size - from, "a read of the log is short");
                    let verdict = self.history.lock().check(from, &data);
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

    fn saw_log(&self, size: u64) {
        let mut history = self.history.lock();
        history.log_size = history.log_size.max(size);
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

impl History {
    /// Holds a stretch of the log to what was acknowledged, and each writer's records to their order.
    pub fn check(&self, from: u64, data: &[u8]) -> Verdict {
        let mut last = BTreeMap::new();
        for (offset, found) in (from..).step_by(RECORD).zip(data.chunks(RECORD)) {
            let (writer, number) = (number_in(found) as u32, (number_in(found) >> 32) as u32);
            if found != record(writer, number) {
                return Err(format!("the record at {offset} is torn"));
            }
            if self.appended.get(&offset).is_some_and(|known| *known != (writer, number)) {
                return Err(format!("the record at {offset} is lost"));
            }
            if last.insert(writer, number) >= Some(number) {
                return Err(format!("the record at {offset} is repeated or out of order"));
            }
        }
        Ok(())
    }

    pub fn log_size(&self) -> u64 {
        self.log_size
    }
}
