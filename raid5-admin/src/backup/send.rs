//! `send`, and the loop that carries a stream from a mount to whatever takes it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use indicatif::ProgressBar;
use raid5_core::cli::config::{Size, UsageError};
use raid5_core::cli::control::{Failure, Pulled, TransferId};
use raid5_core::fs::backup::{SendRequest, Sent};
use raid5_core::protocol::wire::context;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::client::{Mount, ask};
use crate::jobs::progress_bar;
use crate::output::{Report, printable};

/// So many files are named in a message.
const NAMED: usize = 20;
/// A limit holds within about so long.
const PACE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Send {
    /// Send only what differs from this snapshot, which the receiver has
    #[arg(long, value_name = "NAME")]
    from: Option<OsString>,
    /// As `snapshot list` shows it
    name: OsString,
}

/// Where a stream goes.
pub struct Outlet {
    pub file: File,
    /// In bytes a second.
    pub limit: Option<u64>,
    /// How long a reader may take nothing.
    pub patience: Option<Duration>,
}

/// The reader of the stream has gone, or takes no more.
#[derive(Debug, thiserror::Error)]
#[error("cannot write the stream: {0}")]
pub struct Unwritten(pub io::Error);

impl Send {
    pub async fn run(self, mount: &Mount, json: bool) -> Result<Report> {
        if json || io::stdout().is_terminal() {
            bail!(UsageError("send writes its stream to standard output, and takes no --json; pipe it to raid5-admin receive, or to a file".to_owned()));
        }
        mount.require_recent().await?;
        let bytes = |name: OsString| Bytes::from(name.into_vec());
        let request = SendRequest {
            from: self.from.map(bytes),
            name: bytes(self.name),
            ..SendRequest::default()
        };
        let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let sent =
            carry(mount, request, Outlet { file: file.try_clone()?, limit: None, patience: None })
                .await?;
        if file.metadata()?.is_file() {
            file.sync_all().map_err(Unwritten)?;
        }
        if sent.lost_bytes > 0 {
            let (size, files) = (Size(sent.lost_bytes), listing(&sent.lost_files));
            bail!(Failure::new(
                Failure::LOST,
                format!(
                    "{size} are lost on this volume, and arrive as zeros; all else was sent. They are in: {files}"
                )
            ));
        }
        Ok(Report::silent())
    }
}

pub fn listing(files: &[Bytes]) -> String {
    let more = files.len().checked_sub(NAMED + 1).map(|more| format!("and {} more", more + 1));
    Vec::from_iter(files.iter().take(NAMED).map(|path| printable(path)).chain(more)).join(", ")
}

/// Writes a whole stream, with a progress bar, and closes the outlet.
pub async fn carry(mount: &Mount, request: SendRequest, outlet: Outlet) -> Result<Sent> {
    let (id, estimate) = ask(mount.service.start_send(context(), request)).await?;
    let bar = progress_bar("about {total_bytes} at {bytes_per_sec}")?;
    bar.set_length(estimate.max(1));
    let sent = copy(mount, id, outlet, &bar).await;
    if sent.is_err() {
        let _ = mount.service.cancel_send(context(), id).await;
    }
    sent
}

async fn copy(
    mount: &Mount,
    id: TransferId,
    mut outlet: Outlet,
    bar: &ProgressBar,
) -> Result<Sent> {
    // A larger pipe spares both ends many wake-ups. Anything else refuses, and needs none.
    let _ = nix::fcntl::fcntl(&outlet.file, nix::fcntl::FcntlArg::F_SETPIPE_SZ(1 << 20));
    let (pull, mut due) = (|| ask(mount.service.pull(context(), id)), Instant::now());
    let mut pulled = pull().await?;
    loop {
        let bytes = match pulled {
            Pulled::Bytes(bytes) => bytes,
            Pulled::End(sent) => return Ok(sent),
        };
        let (written, next) = tokio::join!(outlet.write(bytes, &mut due, bar), pull());
        (outlet, pulled) = (written?, next?);
    }
}

impl Outlet {
    /// The limit lets the next byte go when it is `due`.
    async fn write(
        mut self,
        mut bytes: Bytes,
        due: &mut Instant,
        bar: &ProgressBar,
    ) -> Result<Outlet> {
        while !bytes.is_empty() {
            let most = self
                .limit
                .map_or(bytes.len(), |limit| (limit as f64 * PACE.as_secs_f64()) as usize);
            let (part, patience) = (
                bytes.split_to(most.clamp(1, bytes.len())),
                self.patience.unwrap_or(Duration::MAX),
            );
            if let Some(limit) = self.limit {
                sleep(due.saturating_duration_since(Instant::now())).await;
                *due = (*due).max(Instant::now() - PACE)
                    + Duration::from_secs_f64(part.len() as f64 / limit as f64);
            }
            bar.inc(part.len() as u64);
            bar.set_length(bar.length().unwrap_or(0).max(bar.position()));
            let write = spawn_blocking(move || self.file.write_all(&part).map(|()| self));
            let written = tokio::time::timeout(patience, write)
                .await
                .map_err(|_| Unwritten(io::ErrorKind::TimedOut.into()))?;
            self = written.map_err(|error| anyhow!(error))?.map_err(Unwritten)?;
        }
        Ok(self)
    }
}
