//! Tells what has changed in the volume's health, from one report to the next. No I/O.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use raid5_core::cli::control::{ServerStatus, Severity, Status, Warning};
use raid5_core::format::ServerId;
use raid5_core::maintenance::{Health, ServerHealth, ServerState, VolumeState};
use raid5_core::text::{counted, printable};

/// A dying disk is reported at once, and then this often, so that it sends no mail for each block.
const DAMAGE_EVERY: Duration = Duration::from_secs(600);
/// How long news waits for a server that is being tried, as after `repair` or `online`.
const CONNECTING_TIME: Duration = Duration::from_secs(3);
/// How long it waits for a server that is only slow, as a disk is that spins up.
const SLOW_TIME: Duration = Duration::from_secs(15);
const DEPOSED: &str = "another mount has taken the lead from this one";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HealthChange {
    /// One word, for scripts.
    pub kind: String,
    pub severity: Severity,
    pub server: Option<ServerId>,
    pub message: String,
}

/// What a report does not show.
#[derive(Default)]
pub struct Circumstances {
    /// Why changes cannot be committed.
    stuck: Option<String>,
    deposed: bool,
    connecting: bool,
    is_only_slow: bool,
    journal_loss: Option<String>,
}

/// What has been told so far. At first, that all is well: trouble found at mounting is news.
pub struct Told {
    state: VolumeState,
    stuck: bool,
    deposed: bool,
    connecting_since: Option<Instant>,
    slow_since: Option<Instant>,
    servers: BTreeMap<ServerId, ToldOfServer>,
    /// The bad blocks that earlier leaders have told of.
    earlier_errors: BTreeMap<ServerId, u64>,
    /// The files and the nodes that are lost.
    lost: (u64, u64),
    warnings: Vec<Warning>,
    journal_loss: bool,
}

struct ToldOfServer {
    state: ServerState,
    errors_seen: u64,
    errors_untold: u64,
    errors_told_at: Option<Instant>,
}

fn name(server: &ServerStatus) -> String {
    format!("server {} ({})", server.id, printable(server.address.as_bytes()))
}

fn severity(state: VolumeState) -> Severity {
    match state {
        VolumeState::Healthy => Severity::Info,
        VolumeState::Unavailable | VolumeState::Damaged => Severity::Error,
        _ => Severity::Warning,
    }
}

impl Circumstances {
    pub fn of(health: &Health, stuck: Option<String>) -> Circumstances {
        Circumstances {
            stuck,
            deposed: health.deposed,
            connecting: health.connecting,
            is_only_slow: health.is_only_slow,
            journal_loss: health.journal_loss.clone(),
        }
    }
}

impl ToldOfServer {
    /// The bad blocks to tell of now.
    fn damage(&mut self, errors: u64, now: Instant) -> Option<u64> {
        // `stats --reset` starts the count again.
        self.errors_untold += errors.checked_sub(self.errors_seen).unwrap_or(errors);
        self.errors_seen = errors;
        let due = self.errors_told_at.is_none_or(|then| now - then >= DAMAGE_EVERY);
        (due && self.errors_untold > 0).then(|| {
            self.errors_told_at = Some(now);
            std::mem::take(&mut self.errors_untold)
        })
    }
}

impl Told {
    pub fn new(servers: &[ServerHealth]) -> Told {
        Told {
            state: VolumeState::Healthy,
            stuck: false,
            deposed: false,
            connecting_since: None,
            slow_since: None,
            servers: BTreeMap::new(),
            earlier_errors: servers.iter().map(|server| (server.id, server.bad_blocks)).collect(),
            lost: (0, 0),
            warnings: Vec::new(),
            journal_loss: false,
        }
    }

    pub fn state(&self) -> VolumeState {
        self.state
    }

    pub fn update(
        &mut self,
        status: &Status,
        given: Circumstances,
        now: Instant,
    ) -> Vec<HealthChange> {
        if given.deposed {
            // The servers all look unreachable now, and none is at fault.
            let (severity, message) = (Severity::Error, DEPOSED.to_owned());
            let change =
                HealthChange { kind: "volume".to_owned(), severity, server: None, message };
            let is_news = !std::mem::replace(&mut self.deposed, true);
            return Vec::from_iter(is_news.then_some(change));
        }
        self.connecting_since = given.connecting.then(|| self.connecting_since.unwrap_or(now));
        self.slow_since = given.is_only_slow.then(|| self.slow_since.unwrap_or(now));
        let waits = |since: Option<Instant>, limit| since.is_some_and(|since| now - since < limit);
        if waits(self.connecting_since, CONNECTING_TIME) || waits(self.slow_since, SLOW_TIME) {
            return Vec::new();
        }
        let mut changes = self.compare(status, given.stuck.as_deref(), now);
        let loss = given.journal_loss.filter(|_| !std::mem::replace(&mut self.journal_loss, true));
        let (kind, severity) = ("journal".to_owned(), Severity::Error);
        changes.extend(loss.map(|message| HealthChange { kind, severity, server: None, message }));
        changes
    }

    /// A change of the volume's state is told with that of the server which caused it, so that
    /// one failure is one event.
    fn compare(&mut self, status: &Status, stuck: Option<&str>, now: Instant) -> Vec<HealthChange> {
        let mut changes = Vec::new();
        let (volume, severity) =
            (format!("the volume is {}", status.state), severity(status.state));
        let mut state_is_told = std::mem::replace(&mut self.state, status.state) == status.state;
        self.servers.retain(|id, _| status.servers.iter().any(|server| server.id == *id));
        for server in &status.servers {
            let told = self.servers.entry(server.id).or_insert(ToldOfServer {
                state: if server.advice.is_some() { ServerState::Online } else { server.state },
                errors_seen: self.earlier_errors.remove(&server.id).unwrap_or(0),
                errors_untold: 0,
                errors_told_at: None,
            });
            let mut tell = |kind: &str, severity, message| {
                changes.push(HealthChange {
                    kind: kind.to_owned(),
                    severity,
                    server: Some(server.id),
                    message,
                })
            };
            if std::mem::replace(&mut told.state, server.state) != server.state {
                tell("server", severity, format!("{} is {}; {volume}", name(server), server.state));
                state_is_told = true;
            }
            if let Some(blocks) = told.damage(server.checksum_errors, now) {
                let blocks = counted(blocks, "bad block");
                tell("damage", Severity::Warning, format!("found {blocks} on {}", name(server)));
            }
        }
        if let Some((severity, loss)) = self.loss(status) {
            let message = format!("{loss}; {volume}");
            changes.push(HealthChange { kind: "loss".to_owned(), severity, server: None, message });
            state_is_told = true;
        }
        if !state_is_told {
            changes.push(HealthChange {
                kind: "volume".to_owned(),
                severity,
                server: None,
                message: volume,
            });
        }
        if std::mem::replace(&mut self.stuck, stuck.is_some()) != stuck.is_some() {
            changes.push(HealthChange {
                kind: "commit".to_owned(),
                severity: if stuck.is_some() { Severity::Error } else { Severity::Info },
                server: None,
                message: stuck.unwrap_or("changes are committed again").to_owned(),
            });
        }
        changes.extend(self.warnings(&status.warnings));
        changes
    }

    /// A loss is news when it grows, and when the last of it is gone.
    fn loss(&mut self, status: &Status) -> Option<(Severity, String)> {
        let (files, nodes) = (status.lost_file_count, status.lost_nodes);
        let before = std::mem::replace(&mut self.lost, (files, nodes));
        Some(match self.lost {
            _ if files > before.0 => {
                (Severity::Error, format!("data is lost in {}", counted(files, "file")))
            }
            _ if nodes > before.1 => {
                (Severity::Error, format!("metadata is lost ({})", counted(nodes, "node")))
            }
            (0, 0) if before != (0, 0) => (Severity::Info, "no file is lost any more".to_owned()),
            _ => return None,
        })
    }

    fn warnings(&mut self, now: &[Warning]) -> Vec<HealthChange> {
        let before = std::mem::replace(&mut self.warnings, now.to_vec());
        let change = |Warning { kind, severity, message }| HealthChange {
            kind,
            severity,
            server: None,
            message,
        };
        let given = now.iter().filter(|warning| !before.contains(warning)).cloned();
        let over =
            before.iter().filter(|old| now.iter().all(|new| new.kind != old.kind)).map(|old| {
                Warning {
                    severity: Severity::Info,
                    message: format!(
                        "no longer true: {}",
                        old.message.split([';', ':']).next().unwrap_or_default()
                    ),
                    kind: old.kind.clone(),
                }
            });
        given.chain(over).map(change).collect()
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn report(state: VolumeState, server: ServerState, checksum_errors: u64) -> Status {
        let server = ServerStatus {
            id: ServerId(3),
            address: "nas:1".to_owned(),
            state: server,
            checksum_errors,
            advice: (server == ServerState::Blank).then(String::new),
            ..ServerStatus::default()
        };
        Status { state, servers: vec![server], ..Status::default() }
    }

    fn messages(changes: Vec<HealthChange>) -> String {
        Vec::from_iter(changes.into_iter().map(|change| change.message)).join(" | ")
    }

    #[test]
    fn each_change_is_told_once() {
        use {ServerState::*, VolumeState::*};
        let mut told = Told::new(&[]);
        for (state, server, stuck, expected) in [
            (Degraded, Blank, None, "server 3 (nas:1) is blank; the volume is degraded"),
            (Degraded, Blank, None, ""),
            (Unavailable, Blank, None, "the volume is unavailable"),
            (Healthy, Online, None, "server 3 (nas:1) is online; the volume is healthy"),
            (Healthy, Online, Some("stuck"), "stuck"),
            (Healthy, Online, Some("still stuck"), ""),
            (Healthy, Online, None, "changes are committed again"),
        ] {
            let changes = told.compare(&report(state, server, 0), stuck, Instant::now());
            assert_eq!(messages(changes), expected);
        }
    }

    #[test]
    fn server_that_is_being_tried_is_given_a_moment() {
        let (start, mut told) = (Instant::now(), Told::new(&[]));
        told.compare(&report(VolumeState::Degraded, ServerState::Blank, 0), None, start);
        let status = report(VolumeState::Degraded, ServerState::Unreachable, 0);
        let told = [0, 2, 3].map(|second| {
            let given = Circumstances { connecting: true, ..Circumstances::default() };
            told.update(&status, given, start + Duration::from_secs(second)).len()
        });
        assert_eq!(told, [0, 0, 1]);
    }

    #[test]
    fn loss_of_the_volume_to_another_mount_blames_no_server() {
        let status = report(VolumeState::Unavailable, ServerState::Unreachable, 0);
        let mut told = Told::new(&[]);
        for expected in [DEPOSED.to_owned(), String::new()] {
            let given = Circumstances { deposed: true, ..Circumstances::default() };
            assert_eq!(messages(told.update(&status, given, Instant::now())), expected);
        }
    }

    #[test]
    fn bad_blocks_are_told_at_once_and_then_summed_up() {
        let (start, mut told) = (Instant::now(), Told::new(&[]));
        for (second, errors, expected) in [
            (0, 1, "found 1 bad block on server 3 (nas:1)"),
            (1, 5, ""),
            (2, 2, ""),
            (600, 2, "found 6 bad blocks on server 3 (nas:1)"),
            (1200, 2, ""),
        ] {
            let status = report(VolumeState::Healthy, ServerState::Online, errors);
            let changes = told.compare(&status, None, start + Duration::from_secs(second));
            assert_eq!(messages(changes), expected);
        }
    }
}
