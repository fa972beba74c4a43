//! Commands about the servers' load, and about taking one out for a while.

use anyhow::Result;
use raid5_core::format::ServerId;
use raid5_core::maintenance::ServerLoad;
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask, call};
use crate::output::{Report, table};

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
