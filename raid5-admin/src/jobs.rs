//! A command that takes long: starts its job in the daemon, shows its progress, and reports.

use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use raid5_core::cli::control::{Failure, Findings, Job, JobId, JobState, Status};
use raid5_core::format::ServerId;
use raid5_core::maintenance::ServerState;
use raid5_core::protocol::split_disk;
use raid5_core::protocol::wire::context;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::client::{Mount, ask, call};
use crate::output::{Report, code_of, counted, failure, printable};
use crate::target::{Target, servers_of, subject};

const FAILOVER_TIME: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Drawn on standard error, and only if that is a terminal. `whole` is a template for its length.
pub fn progress_bar(whole: &str) -> Result<ProgressBar> {
    let template = format!("[{{wide_bar}}] {{percent}}% of {whole}, {{eta}} left");
    let bar = ProgressBar::new(1)
        .with_style(ProgressStyle::with_template(&template)?.progress_chars("=> "))
        .with_finish(ProgressFinish::AndClear);
    bar.tick();
    Ok(bar)
}

/// Starts a job, and shows its progress until it ends, under whichever mounts lead meanwhile.
pub async fn follow(mount: &Mount, job: Job) -> Result<Findings> {
    let mut epoch = call(mount.service.settings(context())).await?.epoch;
    let mut started = ask(mount.service.start(context(), job.clone())).await;
    loop {
        let failed = match async { watch(mount, started?).await }.await {
            Ok(findings) => return Ok(findings),
            Err(error) => error,
        };
        let Some(next) = next_epoch(mount, epoch, &failed).await else { return Err(failed) };
        (epoch, started) = (next, ask(mount.service.resume(context(), job.clone())).await);
    }
}

/// The epoch of the next leader, if a change of leader is why the job has `failed`.
async fn next_epoch(mount: &Mount, epoch: u32, failed: &anyhow::Error) -> Option<u32> {
    let code = &failed.downcast_ref::<Failure>()?.code[..];
    let patience = match code {
        Failure::DEPOSED | Failure::NO_LEADER => FAILOVER_TIME,
        Failure::INTERRUPTED => Duration::ZERO,
        _ => return None,
    };
    mount.require_recent().await.ok()?;
    let deadline = Instant::now() + patience;
    loop {
        let now = call(mount.service.settings(context())).await.ok()?.epoch;
        if now != epoch || Instant::now() >= deadline {
            return (now != epoch).then_some(now);
        }
        sleep(LOOK_EVERY).await;
    }
}

async fn watch(mount: &Mount, id: JobId) -> Result<Findings> {
    let bar = progress_bar("{len} stripes")?;
    loop {
        match ask(mount.service.follow(context(), id)).await? {
            JobState::Running(progress) => {
                bar.set_length(progress.total.max(1));
                bar.set_position(progress.done);
            }
            JobState::Done(findings) => return Ok(findings),
        }
    }
}

pub async fn run(mount: &Mount, job: Job) -> Result<Report> {
    let findings = follow(mount, job.clone()).await?;
    Ok(report(&mount.path(), &job, findings))
}

/// A machine's servers take turns, those that are not well first.
pub async fn repair(mount: &Mount, target: Target, to: Option<String>) -> Result<Report> {
    let mut servers = match target {
        Target::Server(id) => return run(mount, Job::Repair { id, to }).await,
        Target::Machine(name) => servers_of(mount, &name).await?,
    };
    if servers.iter().any(|server| server.state != ServerState::Spare) {
        servers.retain(|server| server.state != ServerState::Spare);
    }
    servers.sort_by_key(|server| server.state == ServerState::Online);
    let (mut reports, mut done) = (Vec::new(), Vec::new());
    for server in servers {
        let report = run(mount, Job::Repair { id: server.id, to: to.clone() }).await;
        reports.push(report.map_err(|error| match &done[..] {
            [] => error,
            done => failure(
                code_of(&error),
                format!("{} rebuilt, and server {} is not: {error}", subject(done), server.id),
            ),
        })?);
        done.push(server.id);
    }
    Ok(Report::together("repairs", reports))
}

/// raid5 0.1 gives the old server up at once, so this is refused there.
pub async fn replace(mount: &Mount, id: ServerId, to: String) -> Result<Report> {
    mount.require_recent().await?;
    let address_in = |status: Status| {
        status.servers.into_iter().find(|server| server.id == id).map(|server| server.address)
    };
    let status = mount.status().await?;
    if status.settings.is_empty() {
        bail!(Failure::too_old("the mount that leads"));
    }
    let old = address_in(status).unwrap_or_default();
    let job = Job::Replace { id, from: old.clone(), to };
    let findings = follow(mount, job.clone()).await?;

    let status = mount.status().await?;
    // A stripe may look whole, and hold an old write where the old server has the last.
    let is_whole = findings.lost_stripes + status.lost_file_count + status.lost_nodes == 0;
    let last = address_in(status).filter(|new| *new != old).map(|new| {
        let is_elsewhere = split_disk(&new).0 != split_disk(&old).0;
        format!(
            "The old server, {}, {}{}",
            printable(old.as_bytes()),
            if is_whole {
                "is no longer needed."
            } else {
                "may have what is lost. Do not wipe it before you have read the status."
            },
            if is_elsewhere { " Put the new address in the configuration." } else { "" }
        )
    });
    Ok(report(&mount.path(), &job, findings).followed_by(last))
}

fn report(root: &str, job: &Job, found: Findings) -> Report {
    let damaged: u64 = found.damaged.iter().map(|(_, blocks)| blocks).sum();
    let stripes = counted(found.stripes, "stripe");
    let mut lines = vec![match job {
        Job::Repair { id, .. } | Job::Replace { id, .. } => {
            format!("Server {id} is rebuilt: {stripes}.")
        }
        _ => format!(
            "Checked {stripes}: {} damaged, {} repaired.",
            counted(damaged, "block"),
            found.repaired
        ),
    }];
    lines.extend(
        found
            .damaged
            .iter()
            .map(|(id, blocks)| format!("server {id}: {}", counted(*blocks, "damaged block"))),
    );
    lines.extend(
        found
            .skipped
            .iter()
            .map(|id| format!("server {id} could not be checked in full; see: raid5-admin status")),
    );

    let files: Vec<_> = found
        .damaged_files
        .files
        .iter()
        .map(|path| format!("{root}/{}", printable(path)))
        .collect();
    let audit = found.audit.unwrap_or_default();
    let lost_nodes = found.damaged_files.lost_nodes.max(audit.lost_nodes);
    if found.lost_stripes > 0 {
        lines.push(format!(
            "More damage than parity covers: {}.",
            counted(found.lost_stripes, "stripe")
        ));
    }
    if found.lost_stripes > 0 && files.is_empty() && lost_nodes == 0 {
        lines.push("No file has lost anything by that.".to_owned());
    }
    if !files.is_empty() {
        lines.push("Parts of these files are beyond saving; restore or delete them:".to_owned());
        lines.extend(files.iter().map(|path| format!("  {path}")));
        lines.extend(found.damaged_files.more_files.then(|| "  and more".to_owned()));
        if found
            .damaged_files
            .files
            .iter()
            .any(|path| path.starts_with(b"(inode ") && !path.contains(&b'/'))
        {
            lines.push("A file shown by its inode alone is deleted, and still open.".to_owned());
        }
    }
    if lost_nodes > 0 {
        lines.push(format!(
            "Metadata is lost ({}); to see what that costs, run: raid5-admin drop-lost --dry-run",
            counted(lost_nodes, "node")
        ));
    } else if audit.miscounted > 0 {
        lines.push(format!(
            "The space maps were wrong about {}. A deep scrub that is no dry run has them corrected.",
            counted(audit.miscounted, "block")
        ));
    }

    let servers: Vec<_> =
        found.damaged.iter().map(|(id, blocks)| json!({ "id": id, "damaged": blocks })).collect();
    let mut json = json!({
        "stripes": found.stripes, "damaged": damaged, "repaired": found.repaired, "servers": servers,
        "skipped_servers": found.skipped, "lost_stripes": found.lost_stripes, "lost_files": files,
        "more_lost_files": found.damaged_files.more_files, "lost_nodes": lost_nodes, "miscounted": audit.miscounted,
    });
    if let Job::Repair { id, .. } | Job::Replace { id, .. } = job {
        json["id"] = json!(id);
    }
    let remaining =
        damaged.saturating_sub(found.repaired) + files.len() as u64 + lost_nodes + audit.miscounted;
    Report::new(lines.join("\n"), json).succeeds_if(remaining == 0 && found.skipped.is_empty())
}
