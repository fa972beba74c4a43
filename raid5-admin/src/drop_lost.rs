//! `drop-lost`: says what lost metadata costs, asks, and cuts it out.

use std::io::{self, Write};

use anyhow::Result;
use raid5_core::cli::control::Failure;
use raid5_core::fs::{Amputation, Paths};
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask};
use crate::confirm::confirm;
use crate::output::{Report, counted, failure, printable};

pub async fn run(mount: &Mount, dry_run: bool, yes: bool, force: bool) -> Result<Report> {
    mount.require_recent().await?;
    let (root, mut lost) = (mount.path(), ask(mount.service.drop_lost(context(), None)).await?);
    let mut text = describe(&root, &lost);
    if lost.nodes > 0 && dry_run {
        text += "Nothing was changed. To cut it out, run: raid5-admin drop-lost";
    } else if lost.nodes > 0 {
        if let Some(address) = lost.last_hopes.first().filter(|_| !force) {
            let why = format!("{}; if it is gone for good, add --force", hope(address));
            return Err(failure(Failure::REFUSED, why));
        }
        if !yes {
            write!(io::stderr(), "{}", std::mem::take(&mut text))?;
            confirm(Failure::new(Failure::UNCONFIRMED, "what is dropped cannot be brought back"))?;
        }
        lost = ask(mount.service.drop_lost(context(), Some(lost.token))).await?;
        text = if yes { describe(&root, &lost) } else { text } + "It has been cut out.";
    }
    let json = json!({
        "dropped": paths(&root, &lost.dropped),
        "dropped_count": lost.dropped.count,
        "found": paths(&root, &lost.found),
        "found_count": lost.found.count,
        "reset": paths(&root, &lost.reset),
        "reset_count": lost.reset.count,
        "untraced_count": lost.untraced,
        "lost_nodes": lost.nodes,
        "catalog_damaged": lost.loses_snapshots,
        "awaited": lost.last_hopes,
        "dry_run": dry_run,
    });
    Ok(Report::new(text, json))
}

fn paths(root: &str, paths: &Paths) -> Vec<String> {
    paths.first.iter().map(|path| format!("{root}/{}", printable(path))).collect()
}

fn describe(root: &str, lost: &Amputation) -> String {
    if lost.nodes == 0 {
        return "No metadata is lost.\n".to_owned();
    }
    let mut lines = vec![format!("Metadata is lost ({}).", counted(lost.nodes, "node"))];
    let lists = [
        ("These files go, as their content cannot all be found:", &lost.dropped),
        ("These have lost their names or their exact sizes, and get new paths:", &lost.found),
        ("These stay, lose their attributes, and are closed to all but their owner:", &lost.reset),
    ];
    for (heading, list) in lists.into_iter().filter(|(_, list)| list.count > 0) {
        lines.push(heading.to_owned());
        lines.extend(paths(root, list).iter().map(|path| format!("  {path}")));
        let more = list.count - list.first.len() as u64;
        lines.extend((more > 0).then(|| format!("  and {more} more")));
    }
    if lost.untraced > 0 {
        lines.push(format!(
            "Nothing is left of {}, not even a name.",
            counted(lost.untraced, "further file")
        ));
    }
    if lost.loses_snapshots {
        lines.push(
            "The catalog of snapshots is damaged. The snapshots that are not listed now go."
                .to_owned(),
        );
    }
    if lines.len() == 1 {
        lines.push("No file goes, as what it held can be worked out from the rest.".to_owned());
    }
    lines.extend(lost.last_hopes.iter().map(|address| format!("Note that {}.", hope(address))));
    lines.into_iter().map(|line| line + "\n").collect()
}

fn hope(address: &str) -> String {
    let address = printable(address.as_bytes());
    format!("the server that was at {address} may still hold what is lost, so start it if it works")
}
