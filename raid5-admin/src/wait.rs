//! `wait`: returns when any one machine may go down.

use std::time::Duration;

use anyhow::{Result, bail};
use raid5_core::cli::control::{Failure, Status};
use raid5_core::maintenance::{ServerState, VolumeState};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::client::Mount;
use crate::output::Report;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A mount takes a moment to notice that a machine has gone.
const STEADY_FOR: Duration = Duration::from_secs(2);

/// What stands in the way, if that may pass by itself.
fn obstacle(status: &Status, needs_failover: bool) -> Result<Option<String>> {
    let mut servers = status.servers.iter();
    if let Some(server) = servers.clone().find(|server| server.state == ServerState::Offline) {
        bail!(Failure::new(Failure::REFUSED, server.advice.clone().unwrap_or_default()));
    }
    if status.state == VolumeState::Unavailable {
        return Ok(Some("the volume is unavailable".to_owned()));
    }
    let Some(survives) = &status.survives else { bail!(Failure::too_old("the mount that leads")) };
    if let Some(server) =
        servers.find(|it| !matches!(it.state, ServerState::Online | ServerState::Spare))
    {
        return Ok(Some(format!("server {} is {}", server.id, server.state)));
    }
    match status.jobs.iter().find(|job| job.kind == "reshape" || job.kind == "remove") {
        _ if survives.machines > 0 && (survives.fails_over || !needs_failover) => Ok(None),
        Some(_) => {
            Ok(Some(status.advice.first().map_or("data is being moved", String::as_str).to_owned()))
        }
        None if survives.machines > 0 => bail!(Failure::new(
            Failure::REFUSED,
            "no other mount could take over from one on the machine that goes down; run: raid5-admin add ADDRESS --witness, \
             or, if the mount that leads stays up: raid5-admin wait --leader-stays".to_owned()
        )),
        None => {
            let why = survives.warnings.first().map_or("see: raid5-admin status", String::as_str);
            bail!(Failure::new(
                Failure::REFUSED,
                format!("the volume does not survive a machine: {why}")
            ))
        }
    }
}

pub async fn wait(mount: &Mount, limit: Duration, leader_stays: bool) -> Result<Report> {
    let (start, mut told, mut well_since) = (Instant::now(), String::new(), None);
    loop {
        let status = mount.status().await?;
        let Some(obstacle) = obstacle(&status, !leader_stays)? else {
            if well_since.get_or_insert_with(Instant::now).elapsed() < STEADY_FOR {
                sleep(LOOK_EVERY).await;
                continue;
            }
            let text = match &status.survives {
                Some(survives) if survives.fails_over => "Any one machine may go down.",
                _ => {
                    "Any one machine may go down, if the mount that leads is not on it. No other could take over."
                }
            };
            return Ok(Report::new(text, json!({ "survives": status.survives })));
        };
        well_since = None;
        if start.elapsed() >= limit {
            bail!(Failure::new(
                Failure::BUSY,
                format!("no machine may go down yet, as {obstacle}")
            ));
        }
        if told != obstacle {
            log::info!("waiting, as {obstacle}");
            told = obstacle;
        }
        sleep(LOOK_EVERY).await;
    }
}
