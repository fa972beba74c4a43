//! Snapshots, their copies, the trash and the space, as the daemon offers them: on command, and as time passes.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::cli::control::Failure;
use raid5_core::fs::{Fs, FsError, LossTracker, Time};
use raid5_core::share::Leader;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::fuse::Kernel;
use crate::monitor::Monitor;

mod backup;
mod drop_lost;
mod snapshots;
mod space;
mod trash;

pub use backup::refusal;

/// How often the clock is looked at. It may be set, or the machine suspended, at any time.
const TICK: Duration = Duration::from_secs(1);
/// How long work that has failed is left alone.
const RETRY: Duration = Duration::from_secs(60);
/// The most that one tick adds to the age of the trash, however far a clock has jumped.
const MAX_TICK: Duration = Duration::from_secs(5);
/// When the clock has been set by more than the first, the schedule waits for the second.
const JUMP: Duration = Duration::from_secs(600);
const AFTER_JUMP: Duration = Duration::from_secs(8);
/// Work that may read much metadata is followed by so many times as long a rest.
const REST: u32 = 50;
/// The kind of the warning about a schedule that fails.
pub const SCHEDULE: &str = "schedule";

pub struct History {
    fs: Arc<Fs>,
    kernel: Kernel,
    leader: Arc<Leader>,
    monitor: Arc<Monitor>,
    losses: Arc<LossTracker>,
    transfers: backup::Transfers,
    /// Held through a rollback, which reads two snapshots afterwards, and to delete one.
    turn: Mutex<()>,
}

/// For the errors that any command may meet.
pub fn explain(error: FsError) -> Failure {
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

impl History {
    /// Its tasks end with the volume.
    pub fn start(
        leader: Arc<Leader>,
        kernel: Kernel,
        monitor: Arc<Monitor>,
        losses: Arc<LossTracker>,
    ) -> Arc<History> {
        let fs = leader.fs().clone();
        let history = Arc::new(History {
            fs,
            kernel,
            leader,
            monitor,
            losses,
            transfers: Default::default(),
            turn: Mutex::new(()),
        });
        let array = history.fs.array();
        array.spawn(history.clone().end_idle_transfers());
        if array.is_salvage() {
            return history;
        }
        array.spawn(history.clone().expire_trash());
        array.spawn(history.clone().measure_trash());
        array.spawn(history.clone().follow_schedule());
        array.spawn(history.clone().measure_space());
        array.spawn(history.clone().trim_when_due());
        history
    }

    /// A failure is logged when it is new.
    async fn expire_trash(self: Arc<Self>) {
        self.leader.await_mounts().await;
        let (mut last, mut then) = (Ok(()), Instant::now());
        loop {
            let now = Instant::now();
            let elapsed = now - std::mem::replace(&mut then, now);
            let result = self
                .fs
                .expire_trash(elapsed.min(MAX_TICK), self.leader.trash_limit())
                .await
                .map(drop);
            match &result {
                // Until a remount.
                Err(FsError::ReadOnly) => {}
                Err(error) if result != last => {
                    log::error!("cannot empty the trash: {}", explain(error.clone()))
                }
                _ => {}
            }
            sleep(if result.is_ok() { TICK } else { RETRY }).await;
            last = result;
        }
    }

    async fn measure_trash(self: Arc<Self>) {
        loop {
            let start = Instant::now();
            // The last figure stands until a later try succeeds.
            let _ = self.fs.measure_trash().await;
            sleep(TICK.max(start.elapsed() * REST).min(60 * RETRY)).await;
        }
    }

    /// Once in each hour, or a snapshot that someone deletes would be taken again at once.
    async fn follow_schedule(self: Arc<Self>) {
        // One that has not returned yet may ask to keep more.
        self.leader.await_mounts().await;
        let (mut tried, mut retry_at) = (None, None);
        let mut last_look = (Time::now(), Instant::now());
        loop {
            // Each false date would cost the oldest snapshot of each kind.
            let expected = last_look.0.secs + last_look.1.elapsed().as_secs() as i64;
            if Time::now().secs.abs_diff(expected) > JUMP.as_secs() {
                sleep(AFTER_JUMP).await;
            }
            last_look = (Time::now(), Instant::now());
            let (now, schedule) = (last_look.0, self.leader.settings().schedule());
            let is_new = tried.replace((now.secs / 3600, schedule)) != tried;
            if is_new || retry_at.is_some_and(|time| time <= Instant::now()) {
                let (_turn, start) = (self.turn.lock().await, Instant::now());
                let failure = match self.fs.follow_schedule(schedule, now).await {
                    // Nothing can change, so there is nothing to keep.
                    Err(FsError::ReadOnly) if self.leader.mounts().len() == 1 => None,
                    result => result.err(),
                };
                let message = failure.map(|error| {
                    format!("the scheduled snapshot cannot be taken: {}", explain(error))
                });
                if let (Some(message), None) = (&message, retry_at) {
                    log::error!("{message}");
                }
                retry_at =
                    message.as_ref().map(|_| Instant::now() + RETRY.max(start.elapsed() * REST));
                self.monitor.warn(SCHEDULE, message);
            }
            sleep(TICK).await;
        }
    }
}
