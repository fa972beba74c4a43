//! The jobs that change the servers or the level.

use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{ControlResult, Failure, Findings};
use raid5_core::format::{Level, ServerId};
use raid5_core::fs::Fs;
use raid5_core::maintenance::{Health, Progress};
use raid5_core::share::Leader;

pub async fn add(
    leader: &Leader,
    (address, spare): (String, bool),
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    let listed = leader.maintenance().health().servers.into_iter().find(|it| it.address == address);
    let id = match listed.filter(|_| is_begun) {
        Some(server) => server.id,
        None => leader.maintenance().add_server(address, spare).await?,
    };
    let findings = if spare {
        Findings::default()
    } else {
        let removed = format!("server {id} was removed again");
        finish(leader, show, |health| lists(health, id), &removed).await?
    };
    Ok(Findings { added: Some(id), ..findings })
}

pub async fn remove(
    leader: &Leader,
    id: ServerId,
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    if !is_begun {
        leader.maintenance().remove_server(id, used_blocks(leader.fs()).await?).await?;
    }
    let kept = format!("server {id} was added again and holds data, so keep it running");
    finish(leader, show, |health| !lists(health, id), &kept).await
}

pub async fn reshape(
    leader: &Leader,
    (level, width): (Level, Option<u8>),
    is_begun: bool,
    show: impl Fn(Progress),
) -> ControlResult<Findings> {
    if !is_begun {
        leader.maintenance().reshape(level, width, used_blocks(leader.fs()).await?).await?;
    }
    finish(leader, show, |health| health.geometry.level == level, "another level was chosen").await
}

fn lists(health: &Health, id: ServerId) -> bool {
    health.servers.iter().any(|server| server.id == id)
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
