//! Commands about the servers' load, and about taking some out for a while.

use anyhow::Result;
use raid5_core::maintenance::ServerLoad;
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask, call};
use crate::output::{Report, table};
use crate::target::{Target, subject};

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

pub async fn offline(mount: &Mount, target: Target) -> Result<Report> {
    let ids = target.ids(mount).await?;
    match target {
        Target::Server(id) => ask(mount.service.offline(context(), id)).await?,
        Target::Machine(_) => ask(mount.service.offline_all(context(), ids.clone())).await?,
    }
    let them = if ids.len() == 1 { "it" } else { "them" };
    let text =
        format!("{} offline. Bring {them} back with: raid5-admin online {target}", subject(&ids));
    Ok(Report::new(text, json!({ "id": ids[0], "ids": ids, "offline": true })))
}

/// Each is called back, even if another does not answer yet.
pub async fn online(mount: &Mount, target: Target) -> Result<Report> {
    let (ids, mut outcome) = (target.ids(mount).await?, Ok(()));
    for id in &ids {
        outcome = outcome.and(ask(mount.service.online(context(), *id)).await);
    }
    outcome?;
    let how = if ids.len() == 1 { "catches up by itself" } else { "catch up by themselves" };
    let json = json!({ "id": ids[0], "ids": ids, "offline": false });
    Ok(Report::new(format!("{} back, and {how}.", subject(&ids)), json))
}
