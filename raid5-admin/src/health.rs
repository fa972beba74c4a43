//! Commands about the volume and its servers as a whole.

use anyhow::Result;
use raid5_core::array::{Progress, ServerHealth, ServerId, ServerLoad, VolumeState};
use raid5_core::config::Size;
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask, call};
use crate::output::{Report, counted, fields, printable, table};

fn percent(progress: Progress) -> String {
    format!("{}%", progress.done * 100 / progress.total.max(1))
}

pub async fn status(mount: &Mount) -> Result<Report> {
    let status = call(mount.service.status(context())).await?;
    let row = |server: &ServerHealth| {
        let progress = server.progress.map(|progress| format!(", {} done", percent(progress)));
        let state = format!("{}{}", server.state, progress.unwrap_or_default());
        [
            server.id.to_string(),
            printable(server.address.as_bytes()),
            state,
            Size(server.size).to_string(),
        ]
    };
    let space = status.space;
    let mut text = format!(
        "{} is {}. RAID-{}, which can take {}.\n{} used, {} free, {} in all.\n\n{}",
        mount.path(),
        status.state,
        status.level,
        counted(status.spare_failures as u64, "more failure"),
        Size(space.used),
        Size(space.free),
        Size(space.total),
        table(["server", "address", "state", "size"], status.servers.iter().map(row)),
    );
    text.extend(
        status
            .verifying
            .map(|progress| format!("\nverifyall is running, {} done", percent(progress))),
    );
    text.extend(
        status.advice.iter().map(|advice| format!("\n{}", advice.replace(char::is_control, " "))),
    );
    Ok(Report::new(text, &status)
        .succeeds_if(status.state == VolumeState::Healthy && status.advice.is_empty()))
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
