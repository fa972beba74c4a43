//! Builds the one report that `status`, the page and the metrics show. It never waits for a server.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use raid5_core::array::ArrayError;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{
    FeatureReport, Load, MountRole, MountStatus, RunningJob, ServerStatus, Severity, Status,
    Warning, space_warning,
};
use raid5_core::format::{ServerId, Survive};
use raid5_core::fs::Time;
use raid5_core::maintenance::{
    Health, Progress, ServerHealth, ServerLoad, ServerState, VolumeState,
};
use raid5_core::protocol::PeerInfo;
use raid5_core::share::{Leader, MountInfo, Setting};
use raid5_core::text::{one_line, printable};

use super::rate::Rate;

/// The kind of the warnings that servers give.
pub const DISK: &str = "disk";
const LOAD_WINDOW: Duration = Duration::from_secs(3);
const JOB_WINDOW: Duration = Duration::from_secs(30);
/// How old the servers' `used` may be. It is dear to count on a large volume.
const OCCUPANCY_AGE: Duration = Duration::from_secs(2);

/// What a report needs from earlier ones.
#[derive(Default)]
pub struct Reporter {
    loads: BTreeMap<ServerId, [Rate; 3]>,
    jobs: BTreeMap<(String, Option<ServerId>), Rate>,
    occupancy: BTreeMap<ServerId, u64>,
    counted_at: Option<Instant>,
    space_warning: Option<Severity>,
}

pub fn running(kind: &str, server: Option<ServerId>, title: String) -> RunningJob {
    let progress = Progress::default();
    RunningJob { kind: kind.to_owned(), server, title, progress, seconds_left: None }
}

/// The array brings a server up to date by itself, with no command to follow it.
fn rebuild(server: &ServerHealth) -> Option<RunningJob> {
    let (progress, id) = (server.progress?, server.id);
    let job = match server.state {
        ServerState::Rebuilding => match &server.replaces {
            Some(old) => running(
                "rebuild",
                Some(id),
                format!(
                    "Copying server {id} from {}, which must keep running",
                    printable(old.as_bytes())
                ),
            ),
            None => running("rebuild", Some(id), format!("Rebuilding server {id}")),
        },
        ServerState::Online => running("catchup", Some(id), format!("Checking server {id}")),
        _ => running("catchup", Some(id), format!("Bringing server {id} up to date")),
    };
    Some(RunningJob { progress, ..job })
}

fn reshape(health: &Health) -> Option<RunningJob> {
    let (progress, level) = (health.reshape.as_ref()?.progress, health.geometry.level.number());
    let leaving = health.servers.iter().find(|server| server.leaving).map(|server| server.id);
    let job = match leaving {
        Some(id) => running("remove", leaving, format!("Moving data off server {id}")),
        None => {
            running("reshape", None, format!("Spreading data over the servers at level {level}"))
        }
    };
    Some(RunningJob { progress, ..job })
}

/// How much of its `share` of the stripes a server has.
fn held(server: &ServerHealth, share: u64) -> u64 {
    match (server.state, server.progress) {
        (ServerState::Blank | ServerState::Foreign, _) => 0,
        (ServerState::Rebuilding, Some(Progress { done, total })) => {
            share.saturating_sub(total.saturating_sub(done) * BLOCK_SIZE as u64)
        }
        _ => share,
    }
}

fn outage(health: &Health) -> String {
    use ServerState::{Blank, Foreign, Unreachable};
    let away = health.servers.iter().filter(|it| matches!(it.state, Unreachable | Blank | Foreign));
    let waiting = "too few servers are up; work resumes when they return";
    match Vec::from_iter(away.map(|server| server.id.to_string())) {
        ids if ids.is_empty() || ids.len() == health.servers.len() => waiting.to_owned(),
        ids => format!(
            "{waiting}. If their disks are dead, end each mount with umount, and mount with --salvage or --assume-lost {}",
            ids.join(",")
        ),
    }
}

fn advice(health: &Health, stuck: Option<&str>) -> Vec<String> {
    if health.deposed {
        return vec![ArrayError::Deposed.to_string()];
    }
    let waiting = match health.out_of_reach {
        Some(id) => Some(format!(
            "what was written while another server was behind is out of reach without server {id}; all else works"
        )),
        None if health.lacks_servers => None,
        None => (health.state == VolumeState::Unavailable).then(|| outage(health)),
    };
    let servers = health.servers.iter().filter_map(|server| server.advice.as_deref());
    let obstacle = health.reshape.as_ref().and_then(|reshape| reshape.obstacle.as_ref());
    let obstacle = obstacle.map(|obstacle| format!("data waits to be moved: {obstacle}"));
    // Nothing else would tell of it once the zones are at rest.
    let is_at_rest = health.state == VolumeState::Healthy && health.reshape.is_none();
    let is_weak =
        is_at_rest && health.survives.layout == Survive::Machine && health.survives.machines == 0;
    let weak = "the volume is to survive a machine, and as its servers stand it does not; spread them over the machines again, or run: raid5-admin reshape --survive disk";
    let has_no_other = servers.clone().next().is_none();
    waiting
        .as_deref()
        .into_iter()
        .chain(stuck)
        .chain(servers)
        .chain(obstacle.as_deref())
        .chain((is_weak && has_no_other).then_some(weak))
        .map(one_line)
        .collect()
}

impl Reporter {
    /// Brings the servers' `used` up to date, which a report for nobody's eyes can do without.
    pub fn count_space(&mut self, leader: &Leader) {
        if self.counted_at.is_none_or(|then| then.elapsed() >= OCCUPANCY_AGE) {
            (self.occupancy, self.counted_at) =
                (leader.maintenance().occupancy(), Some(Instant::now()));
        }
    }

    /// Leaves the events out. `stuck` says why changes cannot be committed.
    pub fn report(
        &mut self,
        (leader, health): (&Leader, &Health),
        mount: &str,
        jobs: Vec<RunningJob>,
        stuck: Option<&str>,
    ) -> Status {
        let (fs, features) = (leader.fs(), leader.features());
        let mount_status = |MountInfo { name, leads, peer }| MountStatus {
            name: one_line(&name),
            role: if leads { MountRole::Leader } else { MountRole::Follower },
            version: Some(peer.shown_version()),
        };
        let (loads, now) = (leader.maintenance().load(false), Instant::now());
        let rebuilds = health.servers.iter().filter_map(rebuild);
        let mut jobs: Vec<_> = rebuilds.chain(reshape(health)).chain(jobs).collect();
        self.estimate(&mut jobs, now);
        self.loads.retain(|id, _| loads.iter().any(|load| load.id == *id));
        let server = |server: &ServerHealth| {
            self.server(server, loads.iter().find(|load| load.id == server.id), now)
        };
        let mut status = Status {
            mount: mount.to_owned(),
            state: health.state,
            role: MountRole::Leader,
            level: health.geometry.level.number(),
            spare_failures: health.spare_failures,
            survives: Some(health.survives.clone()),
            space: fs.available_space(),
            servers: health.servers.iter().map(server).collect(),
            mounts: leader.mounts().into_iter().map(mount_status).collect(),
            jobs,
            advice: advice(health, stuck),
            is_encrypted: fs.array().key().is_some(),
            has_health_command: None,
            features: FeatureReport {
                active: features.active.names(),
                available: features.available.names(),
                obstacles: features.obstacles,
            },
            ..Status::default()
        };
        status.add_records(&leader.maintenance().records(), fs.array().key());
        let hope = |address: &String| {
            let address = printable(address.as_bytes());
            format!(
                "the disk that was replaced at {address} may hold what is lost; if it still reads, start a server on it there"
            )
        };
        if status.lost_file_count + status.lost_nodes > 0 {
            status.advice.extend(health.absent_predecessors.iter().map(hope));
        }
        status.metadata_parity = health.metadata_parity;
        if fs.is_catalog_damaged() {
            status.add_damaged_catalog();
        }
        if fs.array().is_salvage() {
            let salvage = "this is a salvage, which only reads; copy your files off";
            (status.advice, status.features.available) = (vec![salvage.to_owned()], Vec::new());
            status.advice.extend(
                status.catalog_damaged.then(|| "the catalog of snapshots is damaged".to_owned()),
            );
            status.advice.extend(status.servers.iter().filter_map(|server| server.advice.clone()));
        }
        status.add_settings(&leader.settings());
        let warning = space_warning(status.space, self.space_warning);
        status.warnings.extend(warning.filter(|_| !fs.array().is_salvage()));
        self.space_warning = status.warnings.first().map(|warning| warning.severity);
        let troubles = health.servers.iter().filter_map(|server| server.trouble.clone());
        status.warnings.extend(troubles.map(|message| Warning {
            kind: DISK.to_owned(),
            severity: Severity::Warning,
            message,
        }));
        status.add_backups(
            fs.backup_state(false),
            leader.settings().time(Setting::BackupOverdue),
            Time::now(),
        );
        status
    }

    fn estimate(&mut self, jobs: &mut [RunningJob], now: Instant) {
        let mut earlier = std::mem::take(&mut self.jobs);
        for job in jobs {
            let (key, Progress { done, total }) = ((job.kind.clone(), job.server), job.progress);
            let mut rate = earlier.remove(&key).unwrap_or_else(|| Rate::over(JOB_WINDOW));
            let speed = rate.observe(now, done);
            job.seconds_left =
                (speed > 0.0).then(|| (total.saturating_sub(done) as f64 / speed).ceil() as u64);
            self.jobs.insert(key, rate);
        }
    }

    fn server(
        &mut self,
        server: &ServerHealth,
        load: Option<&ServerLoad>,
        now: Instant,
    ) -> ServerStatus {
        let block = BLOCK_SIZE as u64;
        let counts = load.map_or([0; 3], |load| {
            [load.requests, load.blocks_read * block, load.blocks_written * block]
        });
        let meters = self.loads.entry(server.id).or_insert([LOAD_WINDOW; 3].map(Rate::over));
        let rates = std::array::from_fn(|at| meters[at].observe(now, counts[at]).round() as u64);
        let [totals, rates] = [counts, rates].map(|[requests, bytes_read, bytes_written]| Load {
            requests,
            bytes_read,
            bytes_written,
        });
        ServerStatus {
            id: server.id,
            address: server.address.clone(),
            state: server.state,
            size: server.size,
            used: held(server, self.occupancy.get(&server.id).copied().unwrap_or(0)),
            unusable: server.unusable,
            leaving: server.leaving,
            load: totals,
            load_per_second: rates,
            checksum_errors: server.bad_blocks,
            progress: server.progress,
            advice: server.advice.as_deref().map(one_line),
            machine: Some(server.machine.clone()),
            witness: server.is_witness,
            version: server.peer.as_ref().map(PeerInfo::shown_version),
        }
    }
}
