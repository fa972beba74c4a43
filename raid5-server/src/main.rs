//! `raid5-server`: keeps blocks in a directory and serves them.

use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use raid5_core::cli::config::{self, CommonArgs, Config, ServerAddress, Size, UsageError};
use raid5_core::cli::control::resolve_mount_point;
use raid5_core::protocol::DEFAULT_PORT;
use raid5_server::{Directory, MIN_SIZE, Store};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

/// Keeps blocks in a directory, and serves them to raid5-mount
#[derive(clap::Parser)]
#[command(name = "raid5-server", version)]
struct Args {
    /// Where to listen [default: 0.0.0.0:8000]
    #[arg(long, value_name = "HOST:PORT", value_parser = config::listen_address)]
    listen: Option<ServerAddress>,
    /// The data directory: new, empty, or this server's own
    #[arg(long, value_name = "DIR", value_parser = config::intended_path())]
    data: Option<PathBuf>,
    /// A directory on an SSD for the journal, which makes fsync quick. Servers may share it
    #[arg(long, value_name = "DIR", value_parser = config::intended_path())]
    fast: Option<PathBuf>,
    /// The most space to use, such as 500G [default: what the disk has, less a margin]
    #[arg(long)]
    size: Option<Size>,
    /// For tests: stall every Nth read, write or flush for 10 s
    #[arg(long, value_name = "N")]
    delay_every: Option<NonZeroU64>,
    #[command(flatten)]
    common: CommonArgs,
}

/// How often a disk that is not mounted is looked for.
const LOOK_EVERY: Duration = Duration::from_millis(200);

fn main() -> ExitCode {
    let args = config::parse_args(|_| true);
    config::logger().init();
    config::keep_freed_memory(16 << 20);
    config::finish("raid5-server", args.map_err(Into::into).and_then(run))
}

fn fast_path(path: &Path, data: &Path) -> anyhow::Result<PathBuf> {
    let refusal = |why: String| UsageError(format!("cannot use {path:?}: {why}; change --fast"));
    let fast = resolve_mount_point(path).map_err(|error| refusal(error.to_string()))?;
    if resolve_mount_point(data).is_ok_and(|data| fast.starts_with(data)) {
        return Err(refusal("it lies in the data directory".to_owned()).into());
    }
    if fast.exists() && !fast.is_dir() {
        return Err(refusal("it is not a directory".to_owned()).into());
    }
    Ok(fast)
}

fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = Config::load(args.common.config.as_deref())?;
    let security = args.common.trust(&config)?.load()?;
    if let Some(doubt) = config.doubt_for_server().filter(|_| args.listen.is_none()) {
        log::warn!("{doubt}");
    }
    let no_data = || UsageError("no data directory is named; add --data DIR".to_owned());
    let data = args.data.or(config.server.data).ok_or_else(no_data)?;
    let fast = args.fast.or(config.server.fast).map(|path| fast_path(&path, &data)).transpose()?;
    let size = args.size.or(config.server.size).map(|size| size.0);
    if size.is_some_and(|size| size < MIN_SIZE) {
        return Err(UsageError(format!(
            "a server holds at least {}; raise --size",
            Size(MIN_SIZE)
        ))
        .into());
    }
    let address = args.listen.or(config.server.listen.map(|configured| configured.0));
    let address = address.map_or_else(|| format!("0.0.0.0:{DEFAULT_PORT}"), |address| address.0);

    // One thread moves the frames, and the disk work has threads of its own.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        // Whoever can connect can also stop it cleanly.
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        // Bound before the store opens, so that a port in use leaves no directory behind.
        let listener = TcpListener::bind(&address).await.map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => {
                anyhow!("{address} is in use; stop what listens there, or change --listen")
            }
            _ => anyhow!("cannot listen on {address}: {error}; change --listen"),
        })?;
        for path in [&data].into_iter().chain(&fast) {
            let directory = Directory::new(path, None);
            if let Err(absent) = directory.require_disk() {
                log::warn!("waiting for {path:?}: {absent}");
                // The rest of the machine must not wait too.
                config::notify_ready();
            }
            while directory.require_disk().is_err() {
                tokio::select! {
                    () = tokio::time::sleep(LOOK_EVERY) => {}
                    _ = terminate.recv() => return Ok(()),
                    _ = interrupt.recv() => return Ok(()),
                }
            }
        }
        let store = Store::open(Arc::new(Directory::new(&data, size).with_fast(fast)));
        let store = store.map_err(|error| anyhow!("cannot use {data:?}: {error}"))?;
        log::info!("serving {data:?} on {} {security}", listener.local_addr()?);
        config::notify_ready();
        tokio::select! {
            () = raid5_server::serve(listener, security, store, args.delay_every) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        anyhow::Ok(())
    })?;
    // All that was acknowledged as flushed is on the disk, so there is nothing to wait for.
    runtime.shutdown_background();
    Ok(ExitCode::SUCCESS)
}
