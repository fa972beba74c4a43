//! Snapshots and the trash, as the daemon offers them: on command, and as time passes.

mod snapshots;
mod trash;

use std::sync::Arc;
use std::time::Duration;

use raid5_core::cli::control::Failure;
use raid5_core::fs::{Fs, FsError, Schedule, Time};
use tokio::sync::Mutex;
use tokio::time::sleep;

use crate::fuse::Kernel;

/// How often the clock is looked at. It may be set, or the machine suspended, at any time.
const TICK: Duration = Duration::from_secs(1);
/// How long work that has failed is left alone.
const RETRY: Duration = Duration::from_secs(60);

pub struct History {
    fs: Arc<Fs>,
    kernel: Kernel,
    /// Held through a rollback, which reads two snapshots afterwards, and to delete one.
    turn: Mutex<()>,
}

/// For the errors that any command may meet.
fn explain(error: FsError) -> Failure {
    let message = match error {
        FsError::ReadOnly => "the volume is mounted read-only; mount it without -o ro".to_owned(),
        FsError::NoSpace => {
            "the volume is full; delete files, or a snapshot from: raid5-admin snapshot list"
                .to_owned()
        }
        FsError::Stale => "the volume was rolled back meanwhile; try again".to_owned(),
        error => return error.into(),
    };
    Failure::from(error).saying(message)
}

/// Does `work` every tick. A failure is logged when it is new.
async fn repeat<Work: Future<Output = Result<(), FsError>>>(what: &str, work: impl Fn() -> Work) {
    let mut last = Ok(());
    loop {
        let result = work().await;
        match &result {
            Err(FsError::ReadOnly) => return,
            Err(error) if result != last => {
                log::error!("cannot {what}: {}", explain(error.clone()))
            }
            _ => {}
        }
        sleep(if result.is_ok() { TICK } else { RETRY }).await;
        last = result;
    }
}

impl History {
    /// Its tasks end with the volume.
    pub fn start(fs: Arc<Fs>, kernel: Kernel, schedule: Schedule) -> Arc<History> {
        let history = Arc::new(History { fs, kernel, turn: Mutex::new(()) });
        let (array, fs, this) = (history.fs.array(), history.fs.clone(), history.clone());
        array.spawn(async move {
            repeat("empty the trash", || async { fs.expire_trash(Time::now()).await.map(drop) })
                .await
        });
        array.spawn(async move {
            // Once in each hour, or one that someone deletes would be taken again at once.
            let done = parking_lot::Mutex::new(None);
            let follow = || async {
                let now = Time::now();
                if *done.lock() != Some(now.secs / 3600) {
                    let _turn = this.turn.lock().await;
                    this.fs.follow_schedule(schedule, now).await?;
                    *done.lock() = Some(now.secs / 3600);
                }
                Ok(())
            };
            repeat("take the scheduled snapshot", follow).await
        });
        history
    }
}
