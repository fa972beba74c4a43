//! Opens the disks that `raid5-server` is to serve. Of several, none waits for another.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use raid5_core::cli::config::{self, UsageError};
use raid5_core::cli::control::resolve_mount_point;
use raid5_core::protocol::{MAX_DISKS, Machine, Refusal};
use raid5_server::{Directory, ServedDisk, Store};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

/// How often a disk that is not mounted is looked for.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// How often one of several is tried that could not be opened.
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// How long the start waits for a disk that does not answer.
const START_TIME: Duration = Duration::from_secs(2);

/// What holds for every disk.
#[derive(Clone)]
pub struct Opener {
    pub fast: Option<PathBuf>,
    pub size: Option<u64>,
    pub machine: Option<Machine>,
}

/// It does not look at the disk, and so follows no link.
fn path_in_address(data: &Path) -> String {
    let path = std::path::absolute(data).unwrap_or_else(|_| data.to_owned());
    PathBuf::from_iter(path.components()).to_string_lossy().into_owned()
}

pub fn require_distinct(data: &[PathBuf]) -> Result<(), UsageError> {
    let paths = Vec::from_iter(data.iter().map(|it| path_in_address(it)));
    for (index, one) in paths.iter().enumerate() {
        let mut others = paths.iter().enumerate().filter(|(other, _)| *other != index);
        if let Some((_, other)) = others.find(|(_, other)| Path::new(one).starts_with(other)) {
            return Err(UsageError(format!(
                "{one:?} is {other:?} or lies in it; give --data one directory for each disk"
            )));
        }
    }
    match data.len() {
        0 => Err(UsageError("no data directory is named; add --data DIR".to_owned())),
        1..=MAX_DISKS => Ok(()),
        _ => {
            Err(UsageError(format!("a server takes at most {MAX_DISKS} disks; start a second one")))
        }
    }
}

impl Opener {
    fn fast_path(&self, data: &Path) -> Result<Option<PathBuf>> {
        let Some(path) = &self.fast else { return Ok(None) };
        let refusal =
            |why: String| UsageError(format!("cannot use {path:?}: {why}; change --fast"));
        let fast = resolve_mount_point(path).map_err(|error| refusal(error.to_string()))?;
        if resolve_mount_point(data).is_ok_and(|data| fast.starts_with(data)) {
            return Err(refusal("it lies in the data directory".to_owned()).into());
        }
        if fast.exists() && !fast.is_dir() {
            return Err(refusal("it is not a directory".to_owned()).into());
        }
        Ok(Some(fast))
    }

    /// The inner error says what is still to be mounted.
    fn open(&self, data: &Path) -> Result<Result<Arc<Store>, String>> {
        let fast = self.fast_path(data)?;
        for path in [data].into_iter().chain(fast.as_deref()) {
            if let Err(absent) = Directory::new(path, None).require_disk() {
                return Ok(Err(format!("waiting for {path:?}: {absent}")));
            }
        }
        let directory =
            Directory::new(data, self.size).with_fast(fast).on_machine(self.machine.clone());
        Store::open(Arc::new(directory))
            .map(Ok)
            .map_err(|error| anyhow!("cannot use {data:?}: {error}"))
    }

    /// Waits for the disk to be mounted.
    pub async fn open_only(&self, data: &Path) -> Result<Arc<ServedDisk>> {
        let mut told = None;
        loop {
            match self.open(data)? {
                Ok(store) => {
                    return Ok(Arc::new(ServedDisk {
                        path: path_in_address(data),
                        store: Mutex::new(Ok(store)),
                    }));
                }
                Err(why) if told.as_ref() != Some(&why) => {
                    log::warn!("{}", told.insert(why));
                    // The rest of the machine must not wait too.
                    config::notify_ready();
                }
                Err(_) => {}
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// Each is tried for as long as it takes. This fails only if none can be used, now or once it is mounted.
    pub async fn open_several(&self, data: &[PathBuf]) -> Result<Vec<Arc<ServedDisk>>> {
        let (tell, mut first_tries) = mpsc::channel(data.len());
        let start = |data: &PathBuf| {
            let store = Mutex::new(Err(Refusal::Disk("it does not answer".to_owned())));
            let disk = Arc::new(ServedDisk { path: path_in_address(data), store });
            let (opener, data, served, tell) =
                (self.clone(), data.clone(), disk.clone(), tell.clone());
            std::thread::Builder::new()
                .spawn(move || opener.keep_trying(&data, &served, tell))
                .map(|_| disk)
        };
        let disks = data.iter().map(start).collect::<Result<Vec<_>, _>>()?;
        drop(tell);
        let mut failures = Vec::new();
        let collect = async {
            while let Some(failure) = first_tries.recv().await {
                failures.push(failure);
            }
        };
        let _ = timeout(START_TIME, collect).await;
        first_tries.close();
        failures.extend(std::iter::from_fn(|| first_tries.try_recv().ok()));
        if failures.len() == disks.len() {
            return Err(failures.swap_remove(0));
        }
        failures.iter().for_each(|failure| log::warn!("{failure}"));
        Ok(disks)
    }

    fn keep_trying(&self, data: &Path, disk: &ServedDisk, tell: mpsc::Sender<anyhow::Error>) {
        let mut tell = Some(tell);
        loop {
            let outcome = self.open(data);
            let store = match &outcome {
                Ok(store) => store.clone().map_err(Refusal::NotMounted),
                Err(error) => Err(Refusal::Disk(error.to_string())),
            };
            let before = std::mem::replace(&mut *disk.store.lock(), store.clone());
            let is_told = tell
                .take()
                .zip(outcome.err())
                .is_some_and(|(tell, failure)| tell.try_send(failure).is_ok());
            match store {
                Ok(_) => return log::info!("opened {data:?}"),
                Err(refusal) if is_told || before.err().as_ref() == Some(&refusal) => {}
                Err(Refusal::Disk(why) | Refusal::NotMounted(why)) => log::warn!("{why}"),
                Err(_) => {}
            }
            std::thread::sleep(RETRY_EVERY);
        }
    }
}
