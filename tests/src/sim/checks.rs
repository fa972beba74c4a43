//! What must hold of a volume that is at rest.

use std::time::Duration;

use raid5_core::format::Survive;
use raid5_core::fs::{Audit, Fs, FsError, Subject};
use raid5_core::maintenance::{
    Maintenance, MetadataParity, Scrub, ServerHealth, ServerState, VolumeState,
};
use tokio::time::{Instant, sleep};

use super::world::{World, machine};
use crate::model::{self, Model};

/// Longer than a server rests for at most.
const MEND_TIME: Duration = Duration::from_secs(700);

pub type Verdict<T = ()> = Result<T, String>;

pub fn failed<E: std::fmt::Display>(what: &str) -> impl FnOnce(E) -> String {
    move |error| format!("{what} failed: {error}")
}

/// Moves wait for a replaced server until the tracker has found no file lost. These runs have none, and
/// fail if a file is.
fn stand_in_for_the_loss_tracker(maintenance: &Maintenance, waiting_since: Instant) {
    if waiting_since.elapsed() > MEND_TIME / 2 {
        maintenance.forget_absent_predecessors();
    }
}

/// Does what an operator would, until the volume is healthy and at rest. An `eager` one does not
/// wait for servers to be tried again.
pub async fn restore_health(world: &World, maintenance: &Maintenance, eager: bool) -> Verdict {
    let start = Instant::now();
    loop {
        let health = maintenance.health();
        let is_up = |server: &ServerHealth| {
            matches!(server.state, ServerState::Online | ServerState::Spare)
                && server.progress.is_none()
        };
        if health.state == VolumeState::Healthy
            && health.reshape.is_none()
            && health.servers.iter().all(is_up)
        {
            return Ok(());
        }
        if start.elapsed() > MEND_TIME || health.deposed {
            return Err(format!("the volume does not become healthy: {health:?}"));
        }
        stand_in_for_the_loss_tracker(maintenance, start);
        for server in health.servers {
            match server.state {
                ServerState::Blank | ServerState::Foreign if server.is_witness => {
                    _ = maintenance.remove_servers(&[server.id], 0).await
                }
                // One that the operator gave up.
                ServerState::Foreign if start.elapsed().as_secs() >= 6 => {
                    world.wipe(machine(&server.address))
                }
                ServerState::Offline => _ = maintenance.bring_online(server.id).await,
                ServerState::Blank => _ = maintenance.start_repair(server.id, None).await,
                ServerState::Unreachable if eager => _ = maintenance.bring_online(server.id).await,
                _ => {}
            }
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// With no fault at all the volume survives `parity` failures, whatever the operator has asked for.
/// With servers that are only slow, none is dropped.
pub async fn require_redundancy(maintenance: &Maintenance, parity: Option<usize>) -> Verdict {
    let falls_short = || {
        let health = maintenance.health();
        let is_dropped =
            health.servers.iter().any(|server| server.state == ServerState::Unreachable);
        // A server that has its place back counts as failed until it has caught up, though the one
        // that stood in for it is still read.
        let is_back = |server: &&ServerHealth| {
            server.state == ServerState::Behind && server.replaces.is_some()
        };
        let back = health.servers.iter().filter(is_back).count();
        let is_short = parity.is_some_and(|parity| health.spare_failures + back < parity);
        ((is_dropped && !health.connecting) || is_short).then_some(health)
    };
    // A server that has just connected takes a moment to show what it has.
    if falls_short().is_some() {
        sleep(Duration::from_millis(150)).await;
    }
    falls_short().map_or(Ok(()), |health| Err(format!("redundancy was given up: {health:?}")))
}

/// A volume at rest survives what it is laid out for.
pub fn require_layout(maintenance: &Maintenance) -> Verdict {
    let health = maintenance.health();
    let is_at_rest =
        health.reshape.is_none() && health.servers.iter().all(|it| it.state == ServerState::Online);
    if is_at_rest && health.survives.layout == Survive::Machine && health.survives.machines == 0 {
        return Err(format!("the volume does not survive a machine: {health:?}"));
    }
    Ok(())
}

pub async fn require_sound_stripes(maintenance: &Maintenance) -> Verdict {
    let deep = Scrub { deep: true, dry_run: true, ..Scrub::default() };
    let report = maintenance.scrub(deep, |_| {}).await.map_err(failed("a scrub"))?;
    if !report.damaged.is_empty() || report.lost.count > 0 || !report.skipped.is_empty() {
        return Err(format!("a volume that is shown as healthy is not whole: {report:?}"));
    }
    Ok(())
}

/// Says whether any metadata lacked it. In a volume that is half full, it may find no room.
pub async fn await_extra_parity(fs: &Fs, maintenance: &Maintenance) -> Verdict<bool> {
    let is_pending = || maintenance.health().metadata_parity == MetadataParity::Pending;
    let (start, was_pending) = (Instant::now(), is_pending());
    while is_pending() && fs.usage().used < fs.usage().total / 2 {
        if start.elapsed() > MEND_TIME {
            return Err("the metadata does not get its extra parity".to_owned());
        }
        stand_in_for_the_loss_tracker(maintenance, start);
        sleep(Duration::from_millis(100)).await;
    }
    Ok(was_pending && !is_pending())
}

async fn await_recount(fs: &Fs) {
    let start = Instant::now();
    while fs.array().is_recount_due() && start.elapsed() < MEND_TIME {
        sleep(Duration::from_millis(100)).await;
    }
}

pub async fn require_right_owners(fs: &Fs) -> Verdict {
    await_recount(fs).await;
    let audit = fs.audit().await.map_err(failed("the audit"))?;
    if audit != Audit::default() {
        return Err(format!("the trees and the space map disagree: {audit:?}"));
    }
    Ok(())
}

/// Every stripe is whole, every block has the owners it should, no inode has leaked, and deleted
/// snapshots go away.
pub async fn require_whole(fs: &Fs, maintenance: &Maintenance, model: &Model) -> Verdict {
    // Until then a zone that has lost its map counts dead stripes as live, which a crash may have torn.
    await_recount(fs).await;
    require_sound_stripes(maintenance).await?;
    require_right_owners(fs).await?;
    let start = Instant::now();
    while fs.usage().inodes != model.inodes() || fs.snapshots_being_freed() > 0 {
        if start.elapsed() > MEND_TIME {
            return Err(format!(
                "there are {} inodes, which should be {}, and {} snapshots being freed",
                fs.usage().inodes,
                model.inodes(),
                fs.snapshots_being_freed()
            ));
        }
        sleep(Duration::from_millis(100)).await;
    }
    require_right_quotas(fs).await
}

/// What has been charged to a user's quota is what that user owns.
async fn require_right_quotas(fs: &Fs) -> Verdict {
    fs.count_quotas().await.map_err(failed("counting the quotas"))?;
    for quota in fs.quotas().await.map_err(failed("listing the quotas"))? {
        let Subject::User(user) = quota.subject else { continue };
        let owned =
            fs.space_use().await.map_err(failed("measuring"))?.1.remove(&user).unwrap_or_default();
        if quota.used != Some(owned) {
            return Err(format!("{quota:?}, and the user owns {owned:?}"));
        }
    }
    Ok(())
}

/// A file reads as it should, or fails with the error that is returned.
pub async fn read_back(fs: &Fs, model: &Model, path: &[u8]) -> Verdict<Option<FsError>> {
    let read = async { fs.read(model::resolve(fs, path).await?, 0, usize::MAX).await };
    match read.await {
        Ok(data) if model.file(path).is_some_and(|file| *file.data == data) => Ok(None),
        Ok(_) => Err(format!("{} reads as bytes that were not written", path.escape_ascii())),
        Err(error @ FsError::Array(_)) => Ok(Some(error)),
        Err(error) => Err(format!("reading {} failed: {error}", path.escape_ascii())),
    }
}
