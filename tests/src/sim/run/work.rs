//! What the applications and the operator do during a spell.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::array::ArrayError;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, FsError, InodeId, Kind, Limits, SetAttr, Subject};
use raid5_core::maintenance::{Scrub, ServerState, VolumeState};
use raid5_core::protocol::Features;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::model::{self, Operation};
use crate::sim::checks::{self, Verdict, failed};
use crate::sim::faults::Weather;
use crate::sim::world::machine;

use super::{LEAST_MEMORY, Phase, Run, behind};

/// A write that is never synced is promised to be durable after about this long.
const COMMIT_TIME: Duration = Duration::from_secs(5);
/// Metadata, and the rounding of a write to blocks.
const SPACE_SLACK: usize = 4 * BLOCK_SIZE;
/// With less free than this, the past is given up, as the model's trash does not give way.
const TRASH_ROOM: u64 = 2 << 20;

impl Run {
    /// Fills the volume with a few large files.
    pub(super) async fn fill(&mut self) -> Verdict {
        let fs = self.mount().await?;
        for name in b'A'..=b'Z' {
            let (path, length) = (vec![name], (fs.usage().free as usize).min(300 << 10));
            if length < 100 << 10 {
                break;
            }
            self.perform(&fs, Operation::Create { path: path.clone(), kind: Kind::File }).await?;
            self.perform(&fs, Operation::Write { path, offset: 0, length, seed: name.into() })
                .await?;
        }
        self.sync(&fs).await
    }

    /// Errors that the weather excuses. They also end a storm.
    fn excuses(&self, error: &FsError) -> bool {
        let excused = matches!(
            (&self.faults.weather, error),
            (
                Weather::Storm,
                FsError::Array(ArrayError::TimedOut | ArrayError::OutOfReach(_) | ArrayError::Full)
            ) | (Weather::Rivals, FsError::Array(ArrayError::Deposed))
        ) || ((error.is_timeout() || *error == ArrayError::Full.into())
            && self.has_failures_beside_the_victims());
        if excused {
            self.relieve_all();
        }
        excused
    }

    /// A server that a crash has left behind counts as a failure until it has been checked.
    fn has_failures_beside_the_victims(&self) -> bool {
        let victims = self.faults.victims();
        self.mounted.as_ref().filter(|_| !victims.is_empty()).is_some_and(|mounted| {
            behind(&mounted.mount, victims).iter().any(|id| mounted.left_behind.contains(id))
        })
    }

    async fn perform(&mut self, fs: &Fs, operation: Operation) -> Verdict {
        self.tally.operations += 1;
        let expected = self.oracle.present().clone().apply(&operation);
        self.oracle.begin(&operation);
        let outcome = model::perform(fs, &operation).await;
        log::trace!("{operation:?} fails with {:?}", outcome.as_ref().err());
        if operation.may_outlast_failure()
            && outcome.as_ref().is_err_and(|error| self.excuses(error))
        {
            // The next mount shows what came of it.
            self.mounted = None;
            return Ok(());
        }
        self.oracle.end(outcome.clone().ok())?;
        let frees = match operation {
            Operation::Remove { .. } => self.oracle.present().snapshots().is_empty(),
            _ => matches!(operation, Operation::DeleteSnapshot { .. }),
        };
        match outcome {
            Err(FsError::NoSpace)
                if !frees && (fs.usage().free as usize) < operation.length() + SPACE_SLACK =>
            {
                Ok(())
            }
            Err(error) if expected != Err(error.clone()) && !self.excuses(&error) => {
                Err(format!("{operation:?} failed: {error}; the model says {expected:?}"))
            }
            _ => Ok(()),
        }
    }

    async fn sync(&mut self, fs: &Fs) -> Verdict {
        let synced = if self.random.u8(..3) == 0 { fs.commit().await } else { fs.sync().await };
        log::trace!("a sync gives {synced:?}");
        match synced {
            Ok(()) => self.oracle.all_durable(),
            // The storm is over, so work must resume.
            Err(error) if error.is_timeout() && self.excuses(&error) => {
                let mut again = fs.sync().await;
                // A disk counts as full for 2 s after it last said so.
                if again == Err(ArrayError::Full.into()) {
                    sleep(Duration::from_secs(2)).await;
                    again = fs.sync().await;
                }
                again.map_err(failed("a sync after the servers returned"))?;
                self.oracle.all_durable();
            }
            Err(error) if self.excuses(&error) => {}
            Err(error) => return Err(failed("a sync")(error)),
        }
        Ok(())
    }

    fn pick_file(&mut self) -> Option<(Vec<u8>, usize)> {
        let model = self.oracle.present();
        let files: Vec<_> =
            model.paths().filter(|path| model.kind(path) == Some(Kind::File)).collect();
        let path = self.random.choice(files)?;
        Some((path.clone(), model.file(path)?.data.len()))
    }

    pub(super) async fn work(&mut self) -> Verdict {
        let mut scrub = None;
        for _ in 0..self.random.usize(1..40) {
            let fs = self.mount().await?;
            self.phase = Phase::Working;
            if self.random.u8(..6) == 0 {
                self.tally.orders += u64::from(self.outlook.give(&fs, &self.maintenance()).await);
            }
            // A slow server is dropped once its queue no longer fits in memory.
            let keeps_slow_servers = matches!(self.faults.weather, Weather::Sluggish)
                && fs.array().memory().0 > LEAST_MEMORY;
            if !self.has_crashed && (self.faults.is_calm() || keeps_slow_servers) {
                let parity = self.faults.is_calm().then_some(self.outlook.least_parity);
                checks::require_redundancy(&self.maintenance(), parity).await?;
            }
            match self.random.u8(..41) {
                40 => self.tend(&fs).await,
                0..=5 => self.sync(&fs).await?,
                6..=9 => self.faults.strike(&self.world, &mut self.random),
                10..=12 => {
                    if let Some((path, _)) = self.pick_file()
                        && let Some(error) =
                            checks::read_back(&fs, self.oracle.present(), &path).await?
                        && !self.excuses(&error)
                    {
                        return Err(failed("a read")(error));
                    }
                }
                13 => sleep(Duration::from_millis(self.random.u64(..600))).await,
                14 if self.random.u8(..4) == 0 => self.idle().await,
                15 => {
                    let (maintenance, deep) = (self.maintenance(), self.random.bool());
                    let work = async move {
                        maintenance.scrub(Scrub { deep, ..Scrub::default() }, |_| {}).await
                    };
                    scrub = Some(AbortOnDropHandle::new(tokio::spawn(work)));
                    if deep {
                        let (own, maintenance) = (fs.clone(), self.maintenance());
                        fs.array().spawn(async move {
                            (own.compact(|_| {}).await, maintenance.trim(16, |_| {}).await)
                        });
                    }
                }
                // The commit goes on beside the steps that follow.
                16 | 17 => {
                    _ = timeout(Duration::from_millis(self.random.u64(..20)), fs.commit()).await
                }
                18 if matches!(self.faults.weather, Weather::Rivals) => self.rival(fs).await?,
                19 => {
                    for server in self
                        .maintenance()
                        .health()
                        .servers
                        .iter()
                        .filter(|server| server.state == ServerState::Blank)
                    {
                        let _ = self.maintenance().start_repair(server.id, None).await;
                    }
                }
                20..=36 if self.crowded => self.scatter(&fs).await?,
                _ => {
                    let operation = self.next_operation(&fs);
                    self.perform(&fs, operation).await?;
                }
            }
        }
        drop(scrub);
        Ok(())
    }

    /// Gives a command that is fit for any moment. It may be refused.
    async fn tend(&mut self, fs: &Fs) {
        let maintenance = self.maintenance();
        let Some(server) = self.random.choice(maintenance.health().servers) else { return };
        if self.tally.operations > 100 {
            maintenance.activate(Features::KNOWN);
        }
        if server.id.0 == 0 {
            // The model knows no limits, so this one only counts.
            _ = fs
                .set_quota(Subject::User(0), Some(Limits { bytes: Some(1 << 40), files: None }))
                .await;
        }
        let is_victim = self.faults.victims().contains(&machine(&server.address));
        match self.random.u8(..3) {
            0 if server.state == ServerState::Online => {
                _ = maintenance.start_repair(server.id, None).await
            }
            1 if is_victim => {
                self.faults.note_strike();
                _ = maintenance.take_offline(&[server.id]).await
            }
            _ => _ = maintenance.bring_online(server.id).await,
        }
    }

    fn next_operation(&mut self, fs: &Fs) -> Operation {
        let model = self.oracle.present();
        let is_tight = model.keeps_trash() && fs.usage().free < TRASH_ROOM;
        match model.snapshots().keys().next() {
            _ if is_tight && !model.trash_paths().is_empty() => {
                Operation::EmptyTrash { limit: usize::MAX }
            }
            Some(&name) if is_tight => Operation::DeleteSnapshot { name },
            _ => Operation::random(&mut self.random, model, self.mix),
        }
    }

    /// Overwrites single blocks here and there, which leaves dead columns in many stripes.
    pub(super) async fn scatter(&mut self, fs: &Fs) -> Verdict {
        for _ in 0..12 {
            let Some((path, size)) = self.pick_file() else { break };
            let offset = self.random.usize(..=size / BLOCK_SIZE) * BLOCK_SIZE;
            let seed = self.random.u64(..);
            self.perform(fs, Operation::Write { path, offset, length: BLOCK_SIZE, seed }).await?;
        }
        Ok(())
    }

    /// What was changed becomes durable without a sync.
    async fn idle(&mut self) {
        sleep(COMMIT_TIME).await;
        if self.faults.is_calm() {
            self.oracle.all_durable();
        }
    }

    /// Cuts the mount off from most servers, and lets another try for the volume.
    async fn rival(&mut self, fs: Arc<Fs>) -> Verdict {
        // The rival may lack one server. With another behind, that would be one failure too many.
        if self.maintenance().health().state != VolumeState::Healthy {
            return Ok(());
        }
        let (world, id) =
            (self.world.clone(), self.mounted.as_ref().map(|mounted| mounted.mount.id));
        // Without a witness, it may need the only disk of one of two hosts, or the third of four at level 6.
        let is_sure = world.disks[0].host().is_none()
            || (self.outlook.survives_a_host
                && self.maintenance().health().survives.fails_over
                && self.outlook.machines.len() > 5);
        let kept = (self.outlook.fewest_servers > 2 && is_sure)
            .then(|| self.random.usize(world.servers()));
        log::debug!("a rival comes, and the mount keeps server {kept:?}");
        self.deposed = None;
        world
            .servers()
            .filter(|server| Some(*server) != kept)
            .for_each(|server| world.cut(id, server));
        kept.into_iter()
            .filter(|_| self.random.bool())
            .for_each(|kept| world.cut(Some(world.next_mount()), kept));
        if self.random.bool() {
            // The rival dies at about the moment when it collects promises.
            sleep(Duration::from_secs(6)).await;
            drop(timeout(Duration::from_millis(self.random.u64(..12)), world.mount(&[])).await);
            world.servers().for_each(|server| world.join(id, server));
            return Ok(());
        }
        let _ = timeout(Duration::from_millis(1), fs.commit()).await;
        self.deposed = self.mounted.take();
        self.mount().await?;
        self.tally.takeovers += 1;
        world.servers().for_each(|server| {
            world.join(id, server);
            world.join(id.map(|_| world.next_mount() - 1), server);
        });
        let change = fs.set_attributes(
            Local,
            InodeId::ROOT,
            SetAttr { mode: Some(0o7777), ..SetAttr::default() },
        );
        match async { change.await.and(fs.sync().await) }.await {
            Ok(()) => Err("a mount that was replaced acknowledged a change".to_owned()),
            Err(_) => Ok(()),
        }
    }
}
