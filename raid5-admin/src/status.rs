//! `status`, from a mount or from the servers alone.

use anyhow::Result;
use raid5_core::cli::config::{CommonArgs, Config, ServerAddress, Size};
use raid5_core::cli::control::{Event, RunningJob, ServerStatus, Status, StatusFromServers};
use raid5_core::maintenance::Survives;
use raid5_core::protocol::TcpDialer;
use serde_json::{Value, json};

use crate::client::Mount;
use crate::output::{Report, printable, table};

/// The JSON and the page have more.
const EVENTS_SHOWN: usize = 5;

pub async fn from_mount(mount: &Mount) -> Result<Report> {
    let mut status = mount.status().await?;
    status.lost_files.iter_mut().for_each(|path| *path = format!("{}/{path}", status.mount));
    let row = |server: &ServerStatus| {
        let [id, address, state, version] = identity(server);
        let rate = server.load_per_second;
        let [read, written] =
            [rate.bytes_read, rate.bytes_written].map(|bytes| format!("{}/s", Size(bytes)));
        [
            id,
            address,
            state,
            Size(server.used).to_string(),
            Size(server.size).to_string(),
            read,
            written,
            server.checksum_errors.to_string(),
            version,
        ]
    };
    let header = [
        "server",
        "address",
        "state",
        "used",
        "size",
        "reading",
        "writing",
        "bad blocks",
        "version",
    ];
    let servers = by_machine(&status, header, row);
    let text = text(&status, &status.mount, servers, status.upgrade_note());
    Ok(Report::new(text, &status).succeeds_if(status.is_well()))
}

pub async fn from_servers(servers: Vec<ServerAddress>, common: &CommonArgs) -> Result<Report> {
    let dialer = TcpDialer(common.trust(&Config::load(common.config.as_deref())?)?.load()?);
    let addresses = Vec::from_iter(servers.into_iter().map(|address| address.0));
    let StatusFromServers { status, volume, is_mounted } =
        StatusFromServers::ask(&dialer, &addresses).await?;
    let row = |server: &ServerStatus| {
        let [id, address, state, version] = identity(server);
        [
            id,
            address,
            state,
            Size(server.size).to_string(),
            server.checksum_errors.to_string(),
            version,
        ]
    };
    let header = ["server", "address", "state", "size", "bad blocks", "version"];
    let servers = by_machine(&status, header, row);
    let subject = format!(
        "The volume {volume}, which is {},",
        if is_mounted { "mounted" } else { "not mounted" }
    );

    // What only a mount knows is null, and not a figure that looks measured.
    let mut json = json!(status);
    (json["mount"], json["role"]) = (Value::Null, Value::Null);
    (json["volume"], json["mounted"]) = (json!(volume), json!(is_mounted));
    if status.space.total == 0 {
        json["space"] = Value::Null;
    }
    for server in json["servers"].as_array_mut().into_iter().flatten() {
        ["used", "unusable", "load", "load_per_second"]
            .into_iter()
            .for_each(|key| server[key] = Value::Null);
    }
    Ok(Report::new(text(&status, &subject, servers, None), json).succeeds_if(status.is_well()))
}

/// Where there are several machines, a first column names each.
fn by_machine<const N: usize>(
    status: &Status,
    header: [&str; N],
    row: impl Fn(&ServerStatus) -> [String; N],
) -> String {
    let (groups, mut rows) = (status.by_machine(), Vec::new());
    for (machine, servers) in &groups {
        for (index, server) in servers.iter().enumerate() {
            let name = machine.map(|name| if index == 0 { name } else { "" }.to_owned());
            rows.push(name.into_iter().chain(row(server)));
        }
    }
    table((groups.len() > 1).then_some("machine").into_iter().chain(header), rows)
}

fn identity(server: &ServerStatus) -> [String; 4] {
    let version = server.version.clone().unwrap_or_else(|| "unknown".to_owned());
    [server.id.to_string(), printable(server.address.as_bytes()), server.standing(), version]
}

fn lines(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| line + "\n").collect()
}

/// What needs doing comes last, where the eye rests, and the most urgent of it first.
fn text(status: &Status, subject: &str, servers: String, upgrade: Option<String>) -> String {
    let job = |job: &RunningJob| format!("{}: {}", job.title, job.outlook());
    let event = |event: &Event| format!("{}  {}", event.time, event.message);
    let (state, level, tolerance) = (status.state, status.level, status.tolerance());
    let summary = format!("{subject} is {state}. RAID-{level}, which can take {tolerance}.");
    let capacity = (status.space.total > 0).then(|| format!("{}.", status.capacity()));
    let unnamed = status.lost_file_count.saturating_sub(status.lost_files.len() as u64);
    let lost = (status.lost_file_count > 0).then(|| "These files have lost data:".to_owned());
    let lost = lost.into_iter().chain(status.lost_files.iter().map(|path| format!("  {path}")));
    let paragraphs: [String; _] = [
        lines(
            [summary]
                .into_iter()
                .chain(status.survives.iter().map(Survives::sentence))
                .chain(capacity),
        ),
        servers,
        lines(status.mount_lines()),
        lines(
            status
                .settings_line()
                .into_iter()
                .chain(status.encryption_line())
                .chain(status.metadata_line())
                .chain(status.scrub_line())
                .chain(status.backup_lines())
                .chain(upgrade),
        ),
        lines(status.survives.iter().flat_map(Survives::warning_lines)),
        lines(status.events.iter().take(EVENTS_SHOWN).rev().map(event)),
        lines(status.jobs.iter().map(job)),
        lines(status.waste()),
        lines(status.advice_beside_names()),
        lines(
            lost.chain((unnamed > 0).then(|| format!("  and {unnamed} more, which a scrub lists"))),
        ),
        lines(status.warnings.iter().map(|warning| format!("Warning: {}", warning.message))),
    ];
    Vec::from_iter(paragraphs.into_iter().filter(|text| !text.is_empty())).join("\n")
}
