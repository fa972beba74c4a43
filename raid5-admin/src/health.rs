//! Commands about the volume and its servers as a whole.

use anyhow::Result;
use raid5_core::cli::config::Size;
use raid5_core::cli::control::{Event, RunningJob, ServerStatus};
use raid5_core::format::ServerId;
use raid5_core::maintenance::ServerLoad;
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask, call};
use crate::output::{Report, fields, printable, table};

/// The JSON and the page have more.
const EVENTS_SHOWN: usize = 5;

pub async fn status(mount: &Mount) -> Result<Report> {
    let status = call(mount.service.status(context())).await?;
    let row = |server: &ServerStatus| {
        [
            server.id.to_string(),
            printable(server.address.as_bytes()),
            server.standing(),
            Size(server.used).to_string(),
            Size(server.size).to_string(),
            format!("{}/s", Size(server.load_per_second.bytes_read)),
            format!("{}/s", Size(server.load_per_second.bytes_written)),
        ]
    };
    let header = ["server", "address", "state", "used", "size", "reading", "writing"];
    let job = |job: &RunningJob| format!("{}: {}\n", job.title, job.outlook());
    let event = |event: &Event| format!("{}  {}\n", event.time, event.message);
    let paragraphs: [String; _] = [
        format!(
            "{} is {}. RAID-{}, which can take {}.\n{}.\n",
            status.mount,
            status.state,
            status.level,
            status.tolerance(),
            status.capacity(),
        ),
        table(header, status.servers.iter().map(row)),
        status.mount_lines().iter().map(|mount| format!("{mount}\n")).collect(),
        status.events.iter().take(EVENTS_SHOWN).rev().map(event).collect(),
        status.jobs.iter().map(job).collect(),
        status.waste().map(|waste| format!("{waste}\n")).unwrap_or_default(),
        status.advice.iter().map(|advice| format!("{advice}\n")).collect(),
    ];
    let text = Vec::from_iter(paragraphs.into_iter().filter(|text| !text.is_empty())).join("\n");
    Ok(Report::new(text, &status).succeeds_if(status.is_well()))
}

pub async fn stats(mount: &Mount, reset: bool) -> Result<Report> {
    let servers = call(mount.service.stats(context(), reset)).await?;
    let row = |load: &ServerLoad| {
        [
            load.id.0.into(),
            load.requests,
            load.blocks_read,
            load.blocks_written,
            load.checksum_errors,
        ]
        .map(|count| count.to_string())
    };
    let header = ["server", "requests", "blocks read", "blocks written", "checksum errors"];
    Ok(Report::new(table(header, servers.iter().map(row)), json!({ "servers": servers })))
}

pub async fn settings(mount: &Mount) -> Result<Report> {
    let mut settings = json!(call(mount.service.settings(context())).await?);
    settings["mount"] = json!(mount.path());
    Ok(Report::new(fields(&settings), settings))
}

pub async fn offline(mount: &Mount, id: ServerId) -> Result<Report> {
    ask(mount.service.offline(context(), id)).await?;
    let text = format!("Server {id} is offline. Bring it back with: raid5-admin online {id}");
    Ok(Report::new(text, json!({ "id": id, "offline": true })))
}

pub async fn online(mount: &Mount, id: ServerId) -> Result<Report> {
    ask(mount.service.online(context(), id)).await?;
    Ok(Report::new(
        format!("Server {id} is back, and catches up by itself."),
        json!({ "id": id, "offline": false }),
    ))
}
