//! `add`, `remove` and `reshape`.

use anyhow::Result;
use clap::ValueEnum;
use raid5_core::cli::control::{Failure, Findings, Job, ServerStatus};
use raid5_core::format::{Level, ServerId, Survive};
use raid5_core::maintenance::{ServerState, Survives, VolumeState};
use raid5_core::text::listed;
use serde_json::json;

use crate::client::Mount;
use crate::confirm::confirm;
use crate::jobs::follow;
use crate::output::Report;
use crate::target::{Target, subject};

pub async fn add(mount: &Mount, address: String, spare: bool) -> Result<Report> {
    let before = mount.status().await?.servers;
    let done = follow(mount, Job::Add { address, spare }).await?;
    let first =
        done.added.ok_or_else(|| anyhow::anyhow!("the mount did not name the new server"))?;
    let is_new = |id: &ServerId| *id > first && before.iter().all(|server| server.id != *id);
    let others = mount.status().await?.servers.into_iter().map(|server| server.id).filter(is_new);
    let ids = Vec::from_iter([first].into_iter().chain(others));
    let what = match ids.len() {
        _ if !spare => "added",
        1 => "a spare",
        _ => "spares",
    };
    report(mount, &format!("{} {what}. ", subject(&ids)), &ids, done).await
}

pub async fn add_witness(mount: &Mount, address: String) -> Result<Report> {
    mount.require_recent().await?;
    let done = follow(mount, Job::AddWitness { address }).await?;
    let ids = Vec::from_iter(done.added);
    report(mount, &format!("{} the witness. ", subject(&ids)), &ids, done).await
}

pub async fn remove(mount: &Mount, target: Target, yes: bool) -> Result<Report> {
    let ids = target.ids(mount).await?;
    let status = mount.status().await?;
    let is_away = |server: &ServerStatus| {
        matches!(server.state, ServerState::Unreachable | ServerState::Blank | ServerState::Foreign)
    };
    let away = Vec::from_iter(
        status
            .servers
            .iter()
            .filter(|server| is_away(server) && ids.contains(&server.id))
            .map(|server| server.id),
    );
    let behind = status
        .servers
        .iter()
        .any(|server| matches!(server.state, ServerState::Behind | ServerState::Rebuilding));
    if !yes && status.state == VolumeState::Unavailable && behind && !away.is_empty() {
        let cost = format!(
            "server {} alone has some of the latest writes, and removing it gives them up for good",
            listed(&away)
        );
        confirm(Failure::new(Failure::UNCONFIRMED, cost))?;
    }
    let (job, how) = match ids[..] {
        [id] => (Job::Remove { id }, "stop it, and empty its directory"),
        _ => (Job::RemoveAll { ids: ids.clone() }, "stop them, and empty their directories"),
    };
    let done = follow(mount, job).await?;
    report(mount, &format!("{} removed: you can {how}.\n", subject(&ids)), &ids, done).await
}

pub async fn reshape(
    mount: &Mount,
    level: Option<Level>,
    width: Option<u8>,
    survive: Option<Survive>,
) -> Result<Report> {
    let now = mount.status().await?.level;
    let now = Level::value_variants().iter().copied().find(|level| level.number() == now);
    let level = level
        .or(now)
        .ok_or_else(|| anyhow::anyhow!("the volume's level is unknown here; give --level"))?;
    let job = match survive {
        Some(survive) => {
            mount.require_recent().await.map(|()| Job::Survive { survive, level, width })?
        }
        None => Job::Reshape { level, width },
    };
    report(mount, "", &[], follow(mount, job).await?).await
}

async fn report(mount: &Mount, opening: &str, ids: &[ServerId], done: Findings) -> Result<Report> {
    let status = mount.status().await?;
    let (level, tolerance, capacity) = (status.level, status.tolerance(), status.capacity());
    let mut lines = vec![format!("{opening}The volume is RAID-{level}, and can take {tolerance}.")];
    lines.extend(status.survives.iter().map(Survives::sentence));
    lines.push(format!("{capacity}."));
    lines.extend(status.survives.iter().flat_map(Survives::warning_lines));
    lines.extend(status.waste());
    if status.state == VolumeState::Damaged {
        lines.push("Some data is lost. For the files, run: raid5-admin status".to_owned());
    }
    let json = json!({
        "id": ids.first(), "ids": ids, "stripes": done.stripes, "level": level, "space": status.space, "survives": status.survives,
    });
    Ok(Report::new(lines.join("\n"), json))
}
