//! Long work that outlives the command that started it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use raid5_core::array::ArrayError;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{ControlResult, Failure, Findings, Job, JobId, JobState, Severity};
use raid5_core::format::{Extension, LastScrub, ServerId};
use raid5_core::fs::{Audit, DamagedFiles, LossTracker, Time};
use raid5_core::maintenance::{Health, LostStripes, Progress, Scrub, ServerState};
use raid5_core::protocol::is_at;
use raid5_core::share::Leader;
use tokio::sync::watch;

use super::{resize, scrub_schedule};
use crate::monitor::Monitor;

/// Running or finished. The oldest finished one makes way.
const MAX_JOBS: usize = 64;
/// `trim` copies a zone to win as little as one part in so many.
const TRIM_SHARE: u32 = 16;
const FOLLOW_FOR: Duration = Duration::from_millis(200);

type Reporter = watch::Sender<ControlResult<JobState>>;

pub struct Jobs {
    leader: Arc<Leader>,
    jobs: Mutex<BTreeMap<JobId, watch::Receiver<ControlResult<JobState>>>>,
    /// Scrubs take turns.
    scrubbing: tokio::sync::Mutex<()>,
    monitor: Arc<Monitor>,
    losses: Arc<LossTracker>,
}

fn is_running(state: &ControlResult<JobState>) -> bool {
    matches!(state, Ok(JobState::Running(_)))
}

/// Whether the volume has taken the request in. A repair that may be over is made again, as a check.
fn is_under_way(job: &Job, health: &Health) -> bool {
    let mut servers = health.servers.iter();
    match job {
        Job::Repair { id, to } => servers.any(|server| {
            server.id == *id
                && to.as_ref().is_none_or(|to| is_at(&server.address, to))
                && server.progress.is_some()
        }),
        Job::Replace { id, from, .. } => servers
            .any(|server| server.id == *id && server.address != *from && server.progress.is_some()),
        Job::Scrub { .. } | Job::Trim | Job::Compact => false,
        Job::Add { address, spare } => servers.any(|server| {
            is_at(&server.address, address)
                && !server.leaving
                && *spare == (server.state == ServerState::Spare)
        }),
        Job::Remove { id } => servers.all(|server| server.id != *id || server.leaving),
        Job::AddWitness { address } => {
            servers.any(|server| server.is_witness && is_at(&server.address, address))
        }
        Job::RemoveAll { ids } => servers.all(|server| !ids.contains(&server.id) || server.leaving),
        Job::Survive { survive, level, width } => {
            health.survives.layout == *survive && health.geometry.level == *level && width.is_none()
        }
        Job::Reshape { level, width } => health.geometry.level == *level && width.is_none(),
    }
}

impl Jobs {
    /// Goes on with a scrub that the last mount did not finish.
    pub fn new(leader: Arc<Leader>, monitor: Arc<Monitor>, losses: Arc<LossTracker>) -> Arc<Jobs> {
        let jobs = Arc::new(Jobs {
            leader,
            jobs: Mutex::default(),
            scrubbing: Default::default(),
            monitor,
            losses,
        });
        if jobs.leader.fs().array().is_salvage() {
            return jobs;
        }
        if let Some(scrub) = jobs.leader.maintenance().unfinished_scrub() {
            log::info!("resuming the scrub at zone {}", scrub.from);
            let jobs = jobs.clone();
            tokio::spawn(async move { jobs.scrub(scrub, |_| {}).await });
        }
        jobs.leader.fs().array().spawn(scrub_schedule::follow(
            jobs.clone(),
            jobs.leader.clone(),
            jobs.monitor.clone(),
        ));
        jobs
    }

    pub fn is_scrubbing(&self) -> bool {
        self.scrubbing.try_lock().is_err()
    }

    /// A job that `is_resumed` asks for nothing that the volume shows to be under way.
    pub fn start(self: &Arc<Self>, job: Job, is_resumed: bool) -> ControlResult<JobId> {
        // No job of an earlier leader has had the number.
        let (health, mut jobs) = (self.leader.maintenance().health(), self.jobs.lock());
        let id = JobId(
            jobs.last_key_value().map_or(u64::from(health.epoch.0) << 32, |(last, _)| last.0 + 1),
        );
        if jobs.len() >= MAX_JOBS {
            let finished =
                jobs.iter().find(|(_, state)| !is_running(&state.borrow())).map(|(id, _)| *id);
            let busy = "too many repairs and checks are running; wait for them to end";
            jobs.remove(&finished.ok_or_else(|| Failure::new(Failure::BUSY, busy))?);
        }
        let (reporter, state) = watch::channel(Ok(JobState::Running(Progress::default())));
        jobs.insert(id, state);
        tokio::spawn(self.clone().run(job, is_resumed.then_some(health), reporter));
        Ok(id)
    }

    pub async fn follow(&self, id: JobId) -> ControlResult<JobState> {
        let unknown =
            || Failure::new(Failure::INTERRUPTED, "the job is no longer known; see the log");
        let mut state = self.jobs.lock().get(&id).ok_or_else(unknown)?.clone();
        drop(tokio::time::timeout(FOLLOW_FOR, state.wait_for(|state| !is_running(state))).await);
        if self.leader.has_stepped_down() {
            return Err(ArrayError::Deposed.into());
        }
        state.borrow().clone()
    }

    async fn run(self: Arc<Self>, job: Job, found: Option<Health>, reporter: Reporter) {
        let show = |progress| drop(reporter.send_replace(Ok(JobState::Running(progress))));
        let is_begun = found.is_some_and(|health| is_under_way(&job, &health));
        let findings = match job {
            Job::Repair { id, to } => {
                let start = self.leader.maintenance().start_repair(id, to);
                self.rebuild(id, (!is_begun).then_some(start), show).await
            }
            Job::Replace { id, from, to } => {
                let start = self.leader.maintenance().start_replacement(id, &from, to);
                self.rebuild(id, (!is_begun).then_some(start), show).await
            }
            Job::Scrub { deep, dry_run } => {
                self.scrub(Scrub { deep, dry_run, ..Scrub::default() }, show).await
            }
            Job::Add { address, spare } => {
                resize::add(&self.leader, (address, spare), is_begun, show).await
            }
            Job::Trim => self.trim(show).await,
            Job::Compact => self.compact(show).await,
            Job::Remove { id } => resize::remove(&self.leader, &[id], is_begun, show).await,
            Job::RemoveAll { ids } => resize::remove(&self.leader, &ids, is_begun, show).await,
            Job::AddWitness { address } => {
                resize::add_witness(&self.leader, address, is_begun, show).await
            }
            Job::Survive { survive, level, width } => {
                resize::reshape(&self.leader, (level, width, Some(survive)), is_begun, show).await
            }
            Job::Reshape { level, width } => {
                resize::reshape(&self.leader, (level, width, None), is_begun, show).await
            }
        };
        drop(reporter.send_replace(findings.map(JobState::Done)));
    }

    async fn rebuild<E: Into<Failure>>(
        &self,
        id: ServerId,
        start: Option<impl Future<Output = Result<(), E>>>,
        show: impl Fn(Progress),
    ) -> ControlResult<Findings> {
        let maintenance = self.leader.maintenance();
        if let Some(start) = start {
            start.await.map_err(Into::into)?;
        }
        let (stripes, lost) = maintenance.await_repair(id, show).await?;
        let damaged_files = self.damaged_files(&lost).await?;
        Ok(Findings { stripes, lost_stripes: lost.count, damaged_files, ..Findings::default() })
    }

    async fn compact(&self, show: impl Fn(Progress) + Sync) -> ControlResult<Findings> {
        self.leader.fs().require_changeable().map_err(crate::history::explain)?;
        self.leader.maintenance().require_ease("gaps are closed")?;
        let shown = self.monitor.show_job("compact", None, "Closing the gaps within stripes");
        let show_both = |progress| {
            shown.advance(progress);
            show(progress);
        };
        let closed = self.leader.fs().compact(show_both).await.map_err(crate::history::explain)?;
        drop(shown);
        Ok(Findings { stripes: closed / BLOCK_SIZE as u64, ..self.trim(show).await? })
    }

    async fn trim(&self, show: impl Fn(Progress)) -> ControlResult<Findings> {
        let shown = self.monitor.show_job("trim", None, "Giving free space back to the disks");
        self.leader.recall_all().await?;
        self.leader.fs().settle().await?;
        let show = |progress| {
            shown.advance(progress);
            show(progress);
        };
        Ok(Findings {
            repaired: self.leader.maintenance().trim(TRIM_SHARE, show).await?,
            ..Findings::default()
        })
    }

    pub async fn scrub(&self, scrub: Scrub, show: impl Fn(Progress)) -> ControlResult<Findings> {
        let _turn = self.scrubbing.lock().await;
        // Scripts know the job by the older name of the command.
        let shown = self.monitor.show_job("verifyall", None, "Checking every stripe (scrub)");
        let show = |progress| {
            shown.advance(progress);
            show(progress);
        };
        let findings = tokio::select! {
            findings = self.check(scrub, show) => findings,
            error = self.leader.fs().array().outage() => Err(error.into()),
        };
        drop(shown);
        match &findings {
            Ok(found) => {
                let damaged: u64 = found.damaged.iter().map(|(_, count)| count).sum();
                let summary = format!(
                    "scrub checked {} stripes: {damaged} blocks damaged, {} repaired",
                    found.stripes, found.repaired
                );
                log::info!("{summary}");
                self.monitor.note(Severity::Info, &summary);
                if !scrub.dry_run && found.skipped.is_empty() {
                    let Findings { stripes, repaired, lost_stripes, .. } = *found;
                    let last = LastScrub {
                        finished: Time::now().secs,
                        stripes,
                        damaged,
                        repaired,
                        lost_stripes,
                    };
                    self.leader.maintenance().record(Extension::LastScrub, &Some(last));
                }
                found
                    .damaged_files
                    .files
                    .iter()
                    .for_each(|path| log::error!("beyond saving: {}", path.escape_ascii()));
            }
            Err(error) => {
                log::error!("scrub stopped: {error}");
                self.monitor.note(Severity::Warning, &format!("scrub stopped: {error}"));
            }
        }
        if findings.is_ok() {
            self.leader.maintenance().save_records().await?;
        }
        findings
    }

    /// Has the volume remember the lost files before they are reported, so that `status` agrees.
    async fn damaged_files(&self, lost: &LostStripes) -> ControlResult<DamagedFiles> {
        self.losses.walk_soon();
        self.losses.catch_up().await;
        Ok(self.leader.fs().damaged_files(&self.losses.with_known(lost.clone())).await?)
    }

    /// Maps that are found wrong are corrected afterwards, so that the next scrub shows whether that held.
    async fn audit(&self, scrub: Scrub) -> ControlResult<Audit> {
        let fs = self.leader.fs();
        fs.settle_space_maps().await;
        let audit = fs.audit().await?;
        if audit.miscounted > 0 && !scrub.dry_run {
            fs.array().ask_for_recount();
        }
        Ok(audit)
    }

    async fn check(&self, scrub: Scrub, show: impl Fn(Progress)) -> ControlResult<Findings> {
        // If damage is what keeps a commit from succeeding, the check matters all the more.
        let _ = self.leader.fs().commit().await;
        let report = self.leader.maintenance().scrub(scrub, show).await?;
        Ok(Findings {
            added: None,
            stripes: report.stripes,
            damaged: report.damaged.into_iter().collect(),
            repaired: report.repaired,
            lost_stripes: report.lost.count,
            damaged_files: self.damaged_files(&report.lost).await?,
            skipped: report.skipped.into_iter().collect(),
            audit: if scrub.deep { Some(self.audit(scrub).await?) } else { None },
        })
    }
}
