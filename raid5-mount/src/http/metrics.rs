//! The report in the text format of Prometheus.

use std::fmt::Write;

use raid5_core::cli::control::{BACKUP, BackupStatus, SPACE, seconds_of};
use raid5_core::cli::control::{RunningJob, ServerStatus, Status};
use raid5_core::maintenance::{ServerState, VolumeState};
use raid5_core::text::printable;

use crate::control::SCRUB;
use crate::history::SCHEDULE;
use crate::monitor::DISK;

const VOLUME_STATES: [VolumeState; 5] = {
    use VolumeState::*;
    [Healthy, Degraded, Rebuilding, Unavailable, Damaged]
};

type Labels = Vec<(&'static str, String)>;

struct Exposition(String);

impl Exposition {
    /// A name that ends in `_total` is a counter's.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP raid5_{name} {help}\n# TYPE raid5_{name} {kind}");
        for (labels, value) in samples {
            let label = |(key, text): &(&str, String)| {
                let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
                format!("{key}=\"{text}\"")
            };
            let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(self.0, "raid5_{name}{labels} {value}");
        }
    }

    fn volume(&mut self, status: &Status) {
        let info = vec![
            ("mount", status.mount.clone()),
            ("level", status.level.to_string()),
            ("role", format!("{:?}", status.role).to_lowercase()),
            ("version", env!("CARGO_PKG_VERSION").to_owned()),
        ];
        self.family("info", "The mount, in labels.", [(info, 1)]);
        let is = |state: VolumeState| {
            (vec![("state", state.to_string())], u64::from(state == status.state))
        };
        self.family("state", "1 for the state that the volume is in.", VOLUME_STATES.map(is));
        for (name, help, value) in [
            ("healthy", "1 if nothing needs the operator.", status.is_well().into()),
            ("spare_failures", "How many more servers can fail.", status.spare_failures as u64),
            (
                "survives_machines",
                "How many more whole machines can fail.",
                status.survives.as_ref().map_or(0, |it| it.machines as u64),
            ),
            ("size_bytes", "The size of the volume, as df shows it.", status.space.total),
            ("used_bytes", "Space that data and metadata take.", status.space.used),
            ("free_bytes", "Space that can be written.", status.space.free),
            ("inodes", "Files, directories and other inodes.", status.space.inodes),
            ("lost_files", "Files that are known to have lost data.", status.lost_file_count),
            ("lost_nodes", "Nodes of metadata that are known to be lost.", status.lost_nodes),
            (
                "features_available",
                "Features that an upgrade would turn on.",
                status.features.available.len() as u64,
            ),
        ] {
            self.family(name, help, [(Labels::new(), value)]);
        }
        let is_given = |kind: &str| {
            (
                vec![("kind", kind.to_owned())],
                status.warnings.iter().any(|it| it.kind == kind).into(),
            )
        };
        self.family(
            "warning",
            "1 while a warning of this kind stands.",
            [SPACE, SCHEDULE, SCRUB, DISK, BACKUP].map(is_given),
        );
        let scrub = status.last_scrub.as_ref().map(|scrub| &scrub.time);
        for (name, help, time) in [
            ("last_scrub_timestamp_seconds", "When the last whole scrub ended, or 0.", scrub),
            (
                "last_rollback_timestamp_seconds",
                "When the last rollback was, or 0.",
                status.last_rollback.as_ref(),
            ),
        ] {
            self.family(
                name,
                help,
                [(Labels::new(), time.and_then(|time| seconds_of(time)).unwrap_or(0))],
            );
        }
    }

    fn backups(&mut self, status: &Status) {
        let mut each = |name, help, value: fn(&BackupStatus) -> Option<u64>| {
            let sample = |it: &BackupStatus| {
                Some((
                    vec![("target", it.target.clone()), ("volume", it.volume.clone())],
                    value(it)?,
                ))
            };
            self.family(name, help, status.backups.iter().filter_map(sample));
        };
        each("backup_age_seconds", "The age of the last good copy on a target.", |it| {
            it.age_seconds
        });
        each("backup_overdue", "1 if that copy is overdue.", |it| Some(it.overdue.into()));
        let age = status.replica.as_ref().map(|it| (Labels::new(), it.age_seconds));
        self.family("replica_age_seconds", "On a replica, the age of what it shows.", age);
    }

    fn servers(&mut self, servers: &[ServerStatus]) {
        let id = |server: &ServerStatus| ("server", server.id.to_string());
        let info = |server: &ServerStatus| {
            let address = ("address", printable(server.address.as_bytes()));
            (vec![id(server), address, ("state", server.state.to_string())], 1)
        };
        self.family("server_info", "A server, in labels.", servers.iter().map(info));
        let machine = |server: &ServerStatus| {
            Some((vec![id(server), ("machine", server.machine.clone()?)], 1))
        };
        self.family(
            "server_machine_info",
            "The machine that it is on.",
            servers.iter().filter_map(machine),
        );
        let version = |server: &ServerStatus| {
            Some((vec![id(server), ("version", server.version.clone()?)], 1))
        };
        self.family(
            "server_version_info",
            "The version of raid5 that it runs.",
            servers.iter().filter_map(version),
        );
        let mut each = |name, help, value: fn(&ServerStatus) -> u64| {
            let samples = servers.iter().map(|server| (vec![id(server)], value(server)));
            self.family(&format!("server_{name}"), help, samples);
        };
        each("online", "1 if it is a member, connected and up to date.", |server| {
            matches!(server.state, ServerState::Online | ServerState::Spare).into()
        });
        each("size_bytes", "Space that it may use.", |server| server.size);
        each("unusable_bytes", "Free space that no other servers can match.", |server| {
            server.unusable
        });
        each("used_bytes", "Space that its data and parity take.", |server| server.used);
        each("requests_total", "Requests sent to it.", |server| server.load.requests);
        each("read_bytes_total", "Bytes read from it.", |server| server.load.bytes_read);
        each("written_bytes_total", "Bytes written to it.", |server| server.load.bytes_written);
        each("checksum_errors_total", "Bad blocks found on it.", |server| server.checksum_errors);
    }

    fn jobs(&mut self, jobs: &[RunningJob]) {
        let mut each = |name, help, value: fn(&RunningJob) -> Option<u64>| {
            let sample = |job: &RunningJob| {
                let server = job.server.map(|id| ("server", id.to_string()));
                Some((
                    [("kind", job.kind.clone())].into_iter().chain(server).collect(),
                    value(job)?,
                ))
            };
            self.family(&format!("job_{name}"), help, jobs.iter().filter_map(sample));
        };
        each("stripes", "Stripes that a running job has in all.", |job| Some(job.progress.total));
        each("done_stripes", "Stripes that it has done.", |job| Some(job.progress.done));
        each("remaining_seconds", "Its time left, at its recent pace.", |job| job.seconds_left);
    }
}

pub fn render(status: &Status) -> String {
    let mut exposition = Exposition(String::new());
    exposition.volume(status);
    exposition.backups(status);
    exposition.servers(&status.servers);
    exposition.jobs(&status.jobs);
    exposition.0
}
