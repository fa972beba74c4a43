//! The jobs that change the servers or the level.

use std::time::{Duration, Instant};

use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{ControlResult, Failure, Findings};
use raid5_core::format::{Level, ServerId, Survive};
use raid5_core::fs::Fs;
use raid5_core::maintenance::{Health, Progress, ServerState};
use raid5_core::protocol::is_at;
use raid5_core::share::Leader;
use raid5_core::text::listed;

const SETTLE_TIME: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

pub async fn add(
    leader: &Leader,
    (address, spare): (String, bool),
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    // The last leader may not have come to the other disks of a server that has several.
    let there =
        leader.maintenance().health().servers.into_iter().rfind(|it| is_at(&it.address, &address));
    let ids = match there.filter(|_| is_begun) {
        Some(server) if server.address == address => vec![server.id],
        Some(server) => {
            leader.maintenance().add_servers(address, spare).await.unwrap_or(vec![server.id])
        }
        None => leader.maintenance().add_servers(address, spare).await?,
    };
    let findings = if spare {
        Findings::default()
    } else {
        let removed = format!("server {} was removed again", listed(&ids));
        finish(leader, show, |health| ids.iter().all(|id| lists(health, *id)), &removed).await?
    };
    await_newcomers(leader, &ids).await;
    Ok(Findings { added: ids.first().copied(), ..findings })
}

pub async fn add_witness(
    leader: &Leader,
    address: String,
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    let there = leader.maintenance().health().servers.into_iter().find(|it| it.is_witness);
    let id = match there.filter(|_| is_begun) {
        Some(server) => server.id,
        None => leader.maintenance().add_witness(address).await?,
    };
    let findings =
        finish(leader, show, |health| lists(health, id), "the witness was removed again").await?;
    await_newcomers(leader, &[id]).await;
    Ok(Findings { added: Some(id), ..findings })
}

pub async fn remove(
    leader: &Leader,
    ids: &[ServerId],
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    if !is_begun {
        leader.maintenance().remove_servers(ids, used_blocks(leader.fs()).await?).await?;
    }
    let kept = format!("server {} was added again and holds data, so keep it running", listed(ids));
    finish(leader, show, |health| !ids.iter().any(|id| lists(health, *id)), &kept).await
}

pub async fn reshape(
    leader: &Leader,
    (level, width, survive): (Level, Option<u8>, Option<Survive>),
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    if !is_begun {
        leader
            .maintenance()
            .reshape(level, width, survive, used_blocks(leader.fs()).await?)
            .await?;
    }
    let is_reached = |health: &Health| {
        health.geometry.level == level && survive.is_none_or(|it| it == health.survives.layout)
    };
    finish(leader, show, is_reached, "another level or layout was chosen").await
}

fn lists(health: &Health, id: ServerId) -> bool {
    health.servers.iter().any(|server| server.id == id)
}

/// A server counts as failed until its first check has ended, and the command would report that.
async fn await_newcomers(leader: &Leader, ids: &[ServerId]) {
    let is_any_behind = || {
        let servers = leader.maintenance().health().servers;
        servers.iter().any(|it| ids.contains(&it.id) && it.state == ServerState::Behind)
    };
    let start = Instant::now();
    while is_any_behind() && start.elapsed() < SETTLE_TIME {
        tokio::time::sleep(POLL).await;
    }
}

/// With what was just deleted counted as free.
async fn used_blocks(fs: &Fs) -> ControlResult<u64> {
    fs.commit().await?;
    Ok(fs.settled_usage().await.used / BLOCK_SIZE as u64)
}

/// Waits for the work of all requests. A later one may have undone this one.
async fn finish(
    leader: &Leader,
    show: impl Fn(Progress),
    is_reached: impl FnOnce(&Health) -> bool,
    otherwise: &str,
) -> ControlResult<Findings> {
    let stripes = leader.maintenance().await_reshape(show).await?;
    if !is_reached(&leader.maintenance().health()) {
        let why = format!("a later command undid this one: {otherwise}");
        return Err(Failure::new(Failure::INTERRUPTED, why));
    }
    Ok(Findings { stripes, ..Findings::default() })
}
