//! Watches the volume: reports on it, remembers what happened, and tells the operator's command.
//!
//! An event's message is served without a password, so it never names a file.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use raid5_core::array::ArrayError;
use raid5_core::cli::control::{Event, Measured, MountRole, RunningJob, Severity, Status, Warning};
use raid5_core::format::{Extension, ServerId};
use raid5_core::fs::Time;
use raid5_core::maintenance::{Progress, VolumeState};
use raid5_core::share::Leader;
use raid5_core::text::{one_line, printable};

use crate::args::MountConfig;
use changes::{Circumstances, Told};
use command::HealthCommand;
use report::Reporter;

mod changes;
mod command;
mod rate;
mod report;

pub use changes::HealthChange;
pub use report::DISK;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const MAX_EVENTS: usize = 50;
/// These bound the events that the volume keeps, which are in every root.
const RECORDED_EVENTS: usize = 20;
const MAX_MESSAGE: usize = 400;
const MUTE_LEADER: &str = "the mount that leads has no health command, so no failure will be told; \
    set on_health on its machine too, or run: raid5-admin hand-over";

pub struct Monitor {
    mount: String,
    command: OnceLock<Arc<HealthCommand>>,
    /// Taken before the locks of the filesystem and the array, and never held across I/O.
    memory: Mutex<Memory>,
}

/// Where the facts come from. Only a leader tells the operator's command, so one mail is sent.
#[derive(Clone)]
pub enum Source {
    Leads(Arc<Leader>),
    /// The leader's latest report.
    Follows(Box<Status>),
}

struct Memory {
    source: Source,
    reporter: Reporter,
    told: Told,
    /// The newest first.
    events: VecDeque<Event>,
    jobs: BTreeMap<u64, RunningJob>,
    /// Those that the leader's tasks have given, by kind.
    warnings: BTreeMap<&'static str, Warning>,
    usage: Option<Measured>,
    is_leader_mute: bool,
    stopped: bool,
}

/// Shows a job in every report, until it is dropped.
pub struct ShownJob {
    monitor: Arc<Monitor>,
    key: u64,
}

impl Memory {
    /// Returns the event's time.
    fn record(&mut self, severity: Severity, message: &str) -> String {
        let (time, mut message) = (Time::now().to_string(), one_line(message));
        message.truncate(message.floor_char_boundary(MAX_MESSAGE));
        self.events.truncate(MAX_EVENTS - 1);
        self.events.push_front(Event { time: time.clone(), severity, message });
        if let Source::Leads(leader) = &self.source {
            let newest = Vec::from_iter(self.events.iter().take(RECORDED_EVENTS).cloned());
            leader.maintenance().record_privately(Extension::Events, &newest, &Vec::new());
        }
        time
    }

    /// Goes on from what the volume remembers, if this mount leads. `deed` is what it has done.
    fn take_over(&mut self, deed: &str) {
        let Source::Leads(leader) = self.source.clone() else { return };
        self.events =
            Status::recorded_events(&leader.maintenance().records(), leader.fs().array().key())
                .into();
        (self.reporter, self.told) =
            (Reporter::default(), Told::new(&leader.maintenance().health().servers));
        self.warnings.clear();
        self.is_leader_mute = false;
        let name = leader.mounts().into_iter().find(|mount| mount.leads).map(|mount| mount.name);
        self.record(Severity::Info, &format!("{} has {deed}", name.unwrap_or_default()));
    }
}

impl Monitor {
    pub fn start(source: Source, request: &MountConfig) -> io::Result<Arc<Monitor>> {
        let mut memory = Memory {
            source,
            reporter: Reporter::default(),
            told: Told::new(&[]),
            events: VecDeque::new(),
            jobs: BTreeMap::new(),
            warnings: BTreeMap::new(),
            usage: None,
            is_leader_mute: false,
            stopped: false,
        };
        memory.take_over("mounted the volume");
        let monitor = Arc::new(Monitor {
            mount: printable(request.mount_point.as_os_str().as_bytes()),
            command: OnceLock::new(),
            memory: Mutex::new(memory),
        });

        if let Some(script) = request.monitoring.on_health.clone() {
            let (limit, told) = (request.monitoring.on_health_timeout, monitor.clone());
            let failed = move |why: String| told.note(Severity::Warning, &why);
            _ = monitor.command.set(HealthCommand::start(script, limit, failed)?);
        }
        let watcher = monitor.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(LOOK_EVERY).await;
                watcher.look(&mut watcher.memory.lock());
            }
        });
        Ok(monitor)
    }

    pub fn status(&self) -> Status {
        let mut memory = self.memory.lock();
        let Source::Leads(leader) = memory.source.clone() else { return self.look(&mut memory) };
        memory.reporter.count_space(&leader);
        let status = self.look(&mut memory);
        Status { events: memory.events.iter().cloned().collect(), ..status }
    }

    pub fn watch(&self, source: Source) {
        let mut memory = self.memory.lock();
        let is_known = matches!((&source, &memory.source), (Source::Leads(new), Source::Leads(old)) if Arc::ptr_eq(new, old));
        memory.source = source;
        if !is_known {
            memory.take_over("taken the lead");
        }
    }

    /// Adds to the recent events something that is no change of health.
    pub fn note(&self, severity: Severity, message: &str) {
        self.memory.lock().record(severity, message);
    }

    /// Shows a warning in every report, in place of any of its kind. `None` takes it away.
    pub fn warn(&self, kind: &'static str, message: Option<String>) {
        let warnings = &mut self.memory.lock().warnings;
        let warning = |message: String| Warning {
            kind: kind.to_owned(),
            severity: Severity::Warning,
            message: one_line(&message),
        };
        match message {
            Some(message) => warnings.insert(kind, warning(message)),
            None => warnings.remove(kind),
        };
    }

    pub fn show_usage(&self, usage: Measured) {
        self.memory.lock().usage = Some(usage);
    }

    /// Tells of a change of health that no report shows.
    pub fn raise(&self, change: HealthChange) {
        let mut memory = self.memory.lock();
        let status = self.look(&mut memory);
        self.tell(&mut memory, &change, status.state, &status);
    }

    /// No two jobs of one `kind` and `server` may be shown at once.
    pub fn show_job(
        self: &Arc<Self>,
        kind: &str,
        server: Option<ServerId>,
        title: &str,
    ) -> ShownJob {
        let jobs = &mut self.memory.lock().jobs;
        let key = jobs.last_key_value().map_or(0, |(last, _)| last + 1);
        jobs.insert(key, report::running(kind, server, one_line(title)));
        ShownJob { monitor: self.clone(), key }
    }

    /// Comes before the volume is closed: letting go of the servers is no failure of theirs.
    pub fn stop(&self) {
        let mut memory = self.memory.lock();
        self.look(&mut memory);
        memory.stopped = true;
    }

    /// Blocks for a few seconds at most, while the operator's command has work left.
    pub fn finish(&self) {
        self.command.get().inspect(|command| command.finish());
    }

    fn look(&self, memory: &mut Memory) -> Status {
        let leader = match &memory.source {
            Source::Leads(leader) => leader.clone(),
            Source::Follows(status) => {
                let (mount, role) = (self.mount.clone(), MountRole::Follower);
                let mut status = Status { mount, role, ..*status.clone() };
                self.warn_of_a_mute_leader(memory, &mut status);
                return status;
            }
        };
        let stuck = leader.fs().commit_failure();
        let stuck = stuck.map(|error| match error.is_halt() {
            true => error.to_string(),
            false if error.is_loss() => one_line(&format!(
                "changes cannot be committed: {error}; see: raid5-admin drop-lost --dry-run"
            )),
            false if error == ArrayError::LacksServers.into() => {
                "changes are refused until one of the lost servers is replaced".to_owned()
            }
            false => one_line(&format!("changes cannot be committed: {error}")),
        });
        for news in leader.take_news() {
            memory.record(Severity::Info, &news);
        }
        leader.maintenance().record_bad_blocks();
        let (jobs, health) =
            (memory.jobs.values().cloned().collect(), leader.maintenance().health());
        let may_be_damaged = leader.maintenance().has_unrecorded_losses();
        let mut status =
            memory.reporter.report((&leader, &health), &self.mount, jobs, stuck.as_deref());
        status.warnings.extend(memory.warnings.values().cloned());
        status.usage = memory.usage.clone();
        status.has_health_command = Some(self.command.get().is_some());
        leader.maintenance().record_lazily(Extension::Usage, &status.space);
        if leader.has_stepped_down() {
            return status;
        }
        // Within a moment, the records say whether any file is hit.
        if may_be_damaged && status.state == VolumeState::Healthy {
            return status;
        }
        let before = memory.told.state();
        for change in memory.told.update(&status, Circumstances::of(&health, stuck), Instant::now())
        {
            self.tell(memory, &change, before, &status);
        }
        status
    }

    /// The operator of a follower with a command expects to be told, and would take silence for health.
    fn warn_of_a_mute_leader(&self, memory: &mut Memory, status: &mut Status) {
        let is_mute = self.command.get().is_some() && status.has_health_command == Some(false);
        let was_mute = std::mem::replace(&mut memory.is_leader_mute, is_mute);
        if is_mute {
            let (kind, severity) = ("on_health".to_owned(), Severity::Warning);
            let message = MUTE_LEADER.to_owned();
            status.warnings.push(Warning {
                kind: kind.clone(),
                severity,
                message: message.clone(),
            });
            if !was_mute {
                let change = HealthChange { kind, severity, server: None, message };
                self.tell(memory, &change, status.state, status);
            }
        }
    }

    fn tell(
        &self,
        memory: &mut Memory,
        change: &HealthChange,
        before: VolumeState,
        status: &Status,
    ) {
        if memory.stopped {
            return;
        }
        let time = memory.record(change.severity, &change.message);
        if let Some(command) = self.command.get()
            && command.enqueue(command::variables(change, &time, before, status))
        {
            memory
                .record(Severity::Warning, "the on-health command is behind, and missed an event");
        }
    }
}

impl ShownJob {
    pub fn advance(&self, progress: Progress) {
        if let Some(job) = self.monitor.memory.lock().jobs.get_mut(&self.key) {
            job.progress = progress;
        }
    }
}

impl Drop for ShownJob {
    fn drop(&mut self) {
        self.monitor.memory.lock().jobs.remove(&self.key);
    }
}
