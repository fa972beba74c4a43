//! `add`, `remove` and `reshape`.

use anyhow::Result;
use raid5_core::cli::control::{Failure, Findings, Job, ServerStatus};
use raid5_core::format::{Level, ServerId};
use raid5_core::maintenance::{ServerState, VolumeState};
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, call};
use crate::confirm::confirm;
use crate::jobs::follow;
use crate::output::Report;

pub async fn add(mount: &Mount, address: String, spare: bool) -> Result<Report> {
    let done = follow(mount, Job::Add { address, spare }).await?;
    let id = done.added.ok_or_else(|| anyhow::anyhow!("the mount did not name the new server"))?;
    let what = if spare { "is a spare" } else { "is added" };
    report(mount, &format!("Server {id} {what}. "), Some(id), done).await
}

pub async fn remove(mount: &Mount, id: ServerId, yes: bool) -> Result<Report> {
    let status = mount.status().await?;
    let is_away = |server: &ServerStatus| {
        matches!(server.state, ServerState::Unreachable | ServerState::Blank | ServerState::Foreign)
    };
    let away = Vec::from_iter(
        status.servers.iter().filter(|server| is_away(server)).map(|server| server.id),
    );
    let behind = status
        .servers
        .iter()
        .any(|server| matches!(server.state, ServerState::Behind | ServerState::Rebuilding));
    if !yes && status.state == VolumeState::Unavailable && behind && away.contains(&id) {
        let cost = format!(
            "server {id} alone has some of the latest writes, and removing it gives them up for good"
        );
        confirm(Failure::new(Failure::UNCONFIRMED, cost))?;
    }
    let done = follow(mount, Job::Remove { id }).await?;
    let text = format!("Server {id} is removed: you can stop it, and empty its directory.\n");
    report(mount, &text, Some(id), done).await
}

pub async fn reshape(mount: &Mount, level: Level, width: Option<u8>) -> Result<Report> {
    report(mount, "", None, follow(mount, Job::Reshape { level, width }).await?).await
}

async fn report(
    mount: &Mount,
    opening: &str,
    id: Option<ServerId>,
    done: Findings,
) -> Result<Report> {
    let status = call(mount.service.status(context())).await?;
    let (level, tolerance, capacity) = (status.level, status.tolerance(), status.capacity());
    let mut lines = vec![format!(
        "{opening}The volume is RAID-{level}, and can take {tolerance}.\n{capacity}."
    )];
    lines.extend(status.waste());
    if mount.status().await?.state == VolumeState::Damaged {
        lines.push("Some data is lost. For the files, run: raid5-admin status".to_owned());
    }
    let json = json!({ "id": id, "stripes": done.stripes, "level": level, "space": status.space });
    Ok(Report::new(lines.join("\n"), json))
}
