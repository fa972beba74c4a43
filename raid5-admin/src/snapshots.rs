//! The `snapshot` commands.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;
use raid5_core::cli::config::Size;
use raid5_core::cli::control::{SnapshotList, Status};
use raid5_core::fs::Kind;
use raid5_core::fs::backup::{Change, ChangeKind, Changes};
use raid5_core::protocol::wire::context;
use raid5_core::text::listed;
use serde_json::json;

use crate::client::{Mount, ask, call};
use crate::output::{Report, counted, printable, table};
use crate::restore::roll_back_path;

#[derive(clap::Subcommand)]
pub enum SnapshotCommand {
    /// Keep the volume as it is now, read-only, under .snapshots/NAME
    Create {
        /// Any name that a file could have
        name: OsString,
    },
    /// Show each snapshot's time, and the space that deleting it would free
    List,
    /// Delete snapshots, and free their space in the background
    #[command(override_usage = "raid5-admin snapshot delete [OPTIONS] <NAME>\n       \
                                raid5-admin snapshot delete [OPTIONS] <NAME> <NAME>...")]
    Delete {
        /// As `snapshot list` shows them
        #[arg(required = true, value_name = "NAME")]
        names: Vec<OsString>,
        /// Only say what deleting all of them would free
        #[arg(long)]
        dry_run: bool,
    },
    /// Save the present as a snapshot, and make the volume what it was in NAME
    Rollback {
        /// As `snapshot list` shows it
        name: OsString,
        /// Only this folder or file, and nothing beside it
        #[arg(long, value_name = "DIR")]
        path: Option<PathBuf>,
    },
    /// List what has changed between two snapshots, or since one
    Diff {
        /// As `snapshot list` shows it
        from: OsString,
        /// [default: the present]
        to: Option<OsString>,
    },
}

pub async fn run(mount: &Mount, command: SnapshotCommand) -> Result<Report> {
    let bytes = |name: &OsString| name.as_bytes().to_vec().into();
    let shown = |name: &OsString| printable(name.as_bytes());
    match command {
        SnapshotCommand::List => list(mount).await,
        SnapshotCommand::Create { name } => {
            mount.start_writing_mapped_pages();
            ask(mount.service.take_snapshot(context(), bytes(&name))).await?;
            let path = format!("{}/.snapshots/{}", mount.path(), shown(&name));
            Ok(Report::new(
                format!("Created {path}."),
                json!({ "name": shown(&name), "path": path }),
            ))
        }
        SnapshotCommand::Delete { mut names, dry_run } => {
            let mut seen = std::collections::BTreeSet::new();
            names.retain(|name| seen.insert(name.clone()));
            let all = Vec::from_iter(names.iter().map(shown));
            let (which, mut json) = (listed(&all), json!({ "name": all[0], "names": all }));
            // It also finds a name that is wrong, before any other is deleted.
            if dry_run || names.len() > 1 {
                mount.require_recent().await?;
                json["frees"] =
                    ask(mount.service.freed_by(context(), names.iter().map(bytes).collect()))
                        .await?
                        .into();
            }
            if let Some(frees) = json["frees"].as_u64().filter(|_| dry_run) {
                return Ok(Report::new(
                    format!("Deleting {which} would free {}.", Size(frees)),
                    json,
                ));
            }
            for name in &names {
                ask(mount.service.delete_snapshot(context(), bytes(name))).await?;
            }
            let (plural, whose) = if names.len() > 1 { ("s", "Their") } else { ("", "Its") };
            Ok(Report::new(
                format!(
                    "Deleted the snapshot{plural} {which}. {whose} space is freed in the background."
                ),
                json,
            ))
        }
        SnapshotCommand::Diff { from, to } => {
            mount.require_recent().await?;
            Ok(diff(
                ask(mount.service.changes(context(), bytes(&from), to.as_ref().map(bytes))).await?,
            ))
        }
        SnapshotCommand::Rollback { name, path: Some(path) } => {
            roll_back_path(mount, &name, &path).await
        }
        SnapshotCommand::Rollback { name, path: None } => {
            mount.start_writing_mapped_pages();
            let saved = printable(&ask(mount.service.roll_back(context(), bytes(&name))).await?);
            let text = format!(
                "Rolled back to {}. To undo that, run: raid5-admin snapshot rollback {saved}",
                shown(&name)
            );
            Ok(Report::new(text, json!({ "name": shown(&name), "saved": saved })))
        }
    }
}

fn diff(Changes { changes, is_partial }: Changes) -> Report {
    let line = |Change { change, kind, path, from }: &Change| {
        let shown = |path| {
            format!(
                "/{}{}",
                printable(path),
                if *kind == Kind::Directory && !path.is_empty() { "/" } else { "" }
            )
        };
        let (word, from) = (
            format!("{change:?}").to_lowercase(),
            from.as_ref().map(|from| format!("{} -> ", shown(from))),
        );
        format!("{word:9}{}{}\n", from.unwrap_or_default(), shown(path))
    };
    let object = |it: &Change| {
        let from = it
            .from
            .as_ref()
            .filter(|_| it.change == ChangeKind::Renamed)
            .map(|from| printable(from));
        json!({ "change": it.change, "kind": it.kind, "path": printable(&it.path), "from": from })
    };
    let end = match (is_partial, changes.is_empty()) {
        (true, _) => "There are too many changes to list them all.",
        (false, true) => "Nothing has changed.",
        (false, false) => "",
    };
    let json = json!({ "changes": Vec::from_iter(changes.iter().map(object)), "more": is_partial });
    Report::new(changes.iter().map(line).collect::<String>() + end, json).succeeds_if(!is_partial)
}

async fn list(mount: &Mount) -> Result<Report> {
    let SnapshotList { snapshots, being_freed } = call(mount.service.snapshots(context())).await?;
    let (mut rows, mut objects) = (Vec::new(), Vec::new());
    for snapshot in snapshots {
        // One that cannot be measured can still be deleted, so it must show.
        let frees = call(mount.service.snapshot_bytes(context(), snapshot.root)).await?;
        let (name, time) = (printable(&snapshot.name), snapshot.time.to_string());
        objects.push(
            json!({ "name": name, "time": time, "frees": frees, "schedule": snapshot.period }),
        );
        rows.push([
            name,
            time,
            frees.map_or("unknown".to_owned(), |bytes| Size(bytes).to_string()),
        ]);
    }
    let is_damaged = mount.status().await?.catalog_damaged;
    let mut text = if is_damaged && rows.is_empty() {
        String::new()
    } else if rows.is_empty() {
        "There are no snapshots; take one with: raid5-admin snapshot create NAME\n".to_owned()
    } else {
        table(["name", "time", "deleting frees"], rows)
    };
    if being_freed > 0 {
        let _ = write!(
            text,
            "Still freeing the space of {}.",
            counted(being_freed as u64, "deleted snapshot")
        );
    }
    let json =
        json!({ "snapshots": objects, "being_freed": being_freed, "catalog_damaged": is_damaged });
    text.extend(is_damaged.then_some(Status::DAMAGED_CATALOG));
    Ok(Report::new(text, json).succeeds_if(!is_damaged))
}
