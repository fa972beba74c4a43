//! `raid5-server`: keeps blocks in a directory on each disk, and serves them.

mod opening;

use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::anyhow;
use raid5_core::cli::config::{self, CommonArgs, Config, ServerAddress, Size, UsageError};
use raid5_core::protocol::{DEFAULT_PORT, Machine};
use raid5_server::{MAX_THREADS, MIN_SIZE};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use opening::Opener;

/// Keeps blocks in a directory on each disk, and serves them to raid5-mount
#[derive(clap::Parser)]
#[command(name = "raid5-server", version)]
struct Args {
    /// Where to listen [default: 0.0.0.0:8000]
    #[arg(long, value_name = "HOST:PORT", value_parser = config::listen_address)]
    listen: Option<ServerAddress>,
    /// The data directory: new, empty, or this server's own. Repeat it for each disk
    #[arg(long, value_name = "DIR", value_parser = config::intended_path())]
    data: Vec<PathBuf>,
    /// Servers with one name are lost together [default: this host]
    #[arg(long, value_name = "NAME")]
    machine: Option<Machine>,
    /// A directory on an SSD for the journal, which makes fsync quick. Servers may share it
    #[arg(long, value_name = "DIR", value_parser = config::intended_path())]
    fast: Option<PathBuf>,
    /// The most space to use on each disk, such as 500G [default: what the disk has, less a margin]
    #[arg(long)]
    size: Option<Size>,
    /// For tests: stall every Nth read, write or flush for 10 s
    #[arg(long, value_name = "N")]
    delay_every: Option<NonZeroU64>,
    #[command(flatten)]
    common: CommonArgs,
}

fn main() -> ExitCode {
    let args = config::parse_args(|_| true);
    config::logger().init();
    config::keep_freed_memory(16 << 20);
    config::finish("raid5-server", args.map_err(Into::into).and_then(run))
}

fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = Config::load(args.common.config.as_deref())?;
    let security = args.common.trust(&config)?.load()?;
    if let Some(doubt) = config.doubt_for_server().filter(|_| args.listen.is_none()) {
        log::warn!("{doubt}");
    }
    let data = if args.data.is_empty() { config.server.data } else { args.data };
    opening::require_distinct(&data)?;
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

    let machine = args.machine.or(config.server.machine.map(|name| name.0));
    let opener = Opener { fast: args.fast.or(config.server.fast), size, machine };
    if data.len() > 1 {
        // Each disk keeps files and connections of its own open.
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    }

    // One thread moves the frames, and the disk work has threads of its own.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads((data.len() + 1) * MAX_THREADS)
        .enable_all()
        .build()?;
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
        let open = async {
            match &data[..] {
                [only] => opener.open_only(only).await.map(|disk| vec![disk]),
                several => opener.open_several(several).await,
            }
        };
        let disks = tokio::select! {
            disks = open => disks?,
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        };
        let paths = Vec::from_iter(data.iter().map(|path| format!("{path:?}"))).join(", ");
        log::info!("serving {paths} on {} {security}", listener.local_addr()?);
        config::notify_ready();
        tokio::select! {
            () = raid5_server::serve(listener, security, disks.into(), args.delay_every) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        anyhow::Ok(())
    })?;
    // All that was acknowledged as flushed is on the disk, so there is nothing to wait for.
    runtime.shutdown_background();
    Ok(ExitCode::SUCCESS)
}
