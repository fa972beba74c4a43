//! `hand-over`: moves the lead to another mount, and waits until that has it.

use std::time::Duration;

use anyhow::{Result, bail};
use raid5_core::cli::control::{Failure, MountRole};
use raid5_core::maintenance::VolumeState;
use raid5_core::protocol::wire::context;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::client::{Mount, ask};
use crate::output::{Report, printable};

const LIMIT: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// The mount that leads now, if one does.
async fn leader(mount: &Mount) -> Result<Option<String>> {
    let status = mount.status().await?;
    let found = status.mounts.into_iter().find(|mount| matches!(mount.role, MountRole::Leader));
    Ok(found.filter(|_| status.state != VolumeState::Unavailable).map(|mount| mount.name))
}

pub async fn run(mount: &Mount, to: Option<String>) -> Result<Report> {
    mount.require_recent().await?;
    let old = leader(mount).await?;
    let (chosen, start) = (ask(mount.service.hand_over(context(), to)).await?, Instant::now());
    let shown = printable(chosen.as_bytes());
    loop {
        let now = leader(mount).await?;
        if now.as_ref() == Some(&chosen) {
            return Ok(Report::new(format!("{shown} leads."), json!({ "leader": chosen })));
        }
        if (now.is_some() && now != old) || start.elapsed() > LIMIT {
            let instead = now.map_or("no mount".to_owned(), |name| printable(name.as_bytes()));
            let why = format!(
                "{shown} has not taken the lead, and {instead} has it; see the log of {shown}"
            );
            bail!(Failure::new(Failure::FAILED, why));
        }
        sleep(LOOK_EVERY).await;
    }
}
