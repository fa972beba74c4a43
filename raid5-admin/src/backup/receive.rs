//! `receive` and `promote`: what is done on the volume that takes the copies.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use raid5_core::cli::config::{Size, UsageError};
use raid5_core::cli::control::{Failure, resolve_mount_point};
use raid5_core::fs::backup::{Received, Retention};
use raid5_core::fs::{Gaps, Time};
use raid5_core::protocol::wire::context;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::mpsc;

use super::send::listing;
use crate::client::{Mount, ask};
use crate::output::{Report, printable};

const PIECE: usize = 1 << 20;
/// A slow stream is passed on at least so often, so that the mount sees that it is alive.
const GATHER_FOR: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Receive {
    /// Go on if the volume has files, or is a replica of another. Its files are kept in a snapshot
    #[arg(long)]
    make_replica: bool,
    /// Read no stream, and delete what has arrived of one that was cut short
    #[arg(long, conflicts_with = "make_replica")]
    abort: bool,
    /// For replicate: say what this volume has
    #[arg(long, hide = true, conflicts_with_all = ["abort", "make_replica"])]
    describe: bool,
    /// For replicate: note that the copy is up to date, and thin the old ones
    #[arg(long, hide = true, value_name = "JSON", conflicts_with_all = ["abort", "make_replica", "describe"])]
    settle: Option<String>,
}

/// What `replicate` learns of its target, which may run another release. So no field is ever renamed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Description {
    pub volume: String,
    /// By their identities.
    pub snapshots: BTreeMap<String, Gaps>,
    pub shown: Option<String>,
    pub has_own_files: bool,
    /// It is known to have lost data of its own.
    pub is_damaged: bool,
    pub incoming: Option<Begun>,
    pub is_encrypted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Begun {
    pub id: String,
    pub base: Option<String>,
    pub after: Bytes,
}

/// What `replicate` tells its target at the end.
#[derive(Serialize, Deserialize)]
pub struct Settlement {
    pub id: String,
    pub time: Time,
    pub retention: Retention,
}

impl Receive {
    /// `named` is what the mount was found by.
    pub async fn run(self, mount: &Mount, named: Option<&Path>) -> Result<Report> {
        if named.is_some_and(|it| {
            !mount.is_headless() && resolve_mount_point(it).is_ok_and(|it| it != mount.root())
        }) {
            bail!(Failure::new(
                Failure::INVALID,
                format!(
                    "a replica is a whole volume, and not a folder; name its mount point, {}",
                    mount.path()
                )
            ));
        }
        mount.require_recent().await?;
        if self.describe {
            return Ok(Report::new("", describe(mount).await?));
        }
        if let Some(json) = self.settle {
            let Settlement { id, time, retention } = serde_json::from_str(&json)?;
            let thinned =
                ask(mount.service.settle_replica(context(), id.parse()?, time, retention)).await?;
            return Ok(Report::new(
                "",
                json!({ "thinned": Vec::from_iter(thinned.iter().map(|name| printable(name))) }),
            ));
        }
        if self.abort {
            let aborted = ask(mount.service.abort_receive(context())).await?;
            let text = if aborted {
                "Deleted what had arrived. Its space is freed in the background."
            } else {
                "No snapshot has arrived in part."
            };
            return Ok(Report::new(text, json!({ "aborted": aborted })));
        }
        if io::stdin().is_terminal() {
            bail!(UsageError("receive reads a stream from standard input; pipe raid5-admin send into it, or a file".to_owned()));
        }
        let (id, mut pieces) =
            (ask(mount.service.start_receive(context(), self.make_replica)).await?, read_input());
        while let Some(piece) = pieces.recv().await {
            let piece = piece.map_err(|error| anyhow!("cannot read the stream: {error}"))?;
            ask(mount.service.push(context(), id, piece)).await?;
        }
        Ok(report(ask(mount.service.end_receive(context(), id)).await?))
    }
}

/// On a thread that nothing waits for, since the input may never end.
fn read_input() -> mpsc::Receiver<io::Result<Bytes>> {
    let (sender, receiver) = mpsc::channel(4);
    let gather = || {
        let (mut piece, mut filled, start) = (vec![0; PIECE], 0, Instant::now());
        while filled < PIECE && (filled == 0 || start.elapsed() < GATHER_FOR) {
            match io::stdin().read(&mut piece[filled..])? {
                0 => break,
                count => filled += count,
            }
        }
        piece.truncate(filled);
        Ok(Bytes::from(piece))
    };
    std::thread::spawn(move || {
        let pieces = std::iter::repeat_with(gather)
            .take_while(|piece: &io::Result<Bytes>| !piece.as_ref().is_ok_and(Bytes::is_empty));
        pieces.into_iter().try_for_each(|piece| sender.blocking_send(piece))
    });
    receiver
}

fn report(Received { name, bytes, saved, lost_files, has_gaps }: Received) -> Report {
    let (name, saved) = (printable(&name), saved.map(|name| printable(&name)));
    let paths = Vec::from_iter(lost_files.iter().map(|path| printable(path)));
    let json = json!({ "name": name, "bytes": bytes, "saved": saved, "lost_files": paths, "has_gaps": has_gaps });
    let gaps =
        format!("These files have zeros where the sender had lost data: {}", listing(&lost_files));
    Report::new(format!("Received the snapshot {name}, in {}.", Size(bytes)), json)
        .followed_by(
            saved.map(|saved| {
                format!("The files that this volume had are in the snapshot {saved}.")
            }),
        )
        .followed_by(has_gaps.then_some(gaps))
        .succeeds_if(!has_gaps)
}

async fn describe(mount: &Mount) -> Result<Description> {
    let (state, has_own_files) = ask(mount.service.backup_state(context())).await?;
    let status = mount.status().await?;
    Ok(Description {
        is_damaged: status.lost_file_count + status.lost_nodes > 0,
        volume: state.volume.to_string(),
        snapshots: state.snapshots.into_iter().map(|it| (it.id.to_string(), it.gaps)).collect(),
        shown: state.replica.map(|it| it.snapshot.id.to_string()),
        has_own_files,
        is_encrypted: status.is_encrypted,
        incoming: state.incoming.map(|it| Begun {
            id: it.id.to_string(),
            base: it.base.map(|base| base.to_string()),
            after: it.after,
        }),
    })
}

pub async fn promote(mount: &Mount) -> Result<Report> {
    mount.require_recent().await?;
    let name = printable(&ask(mount.service.promote(context())).await?);
    let text = format!(
        "{} takes changes now. It has the files of the snapshot {name}, and receives no more.",
        mount.path()
    );
    Ok(Report::new(text, json!({ "name": name })))
}
