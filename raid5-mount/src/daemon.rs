//! The life of a mount: open, mount, serve, commit, end.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use fuser::{Config, Session};
use futures::future::OptionFuture;
use raid5_core::array::ArrayError;
use raid5_core::cli::control::{ControlResult, Failure, MountEntry, SUBTYPE, Status};
use raid5_core::format::MAX_WIDTH;
use raid5_core::fs::FsError;
use raid5_core::share::{Setting, VolumeClient};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify, OnceCell, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use crate::args::MountConfig;
use crate::control::{ControlRouter, ControlSocket};
use crate::fuse::{Adapter, BusyPoll, Kernel};
use crate::http::HttpPort;
use crate::mount_point::{self, MountPoint};
use crate::remount::Remounts;
use crate::{background, log_file, volume};

/// How long `unmount` waits for a mount that is busy. The kernel tells of a closed file a moment later.
const BUSY_TIME: Duration = Duration::from_secs(2);
/// Of the volume's identity, in the source that the kernel shows.
const SOURCE_DIGITS: usize = 8;
const UNMOUNT_TIME: Duration = Duration::from_secs(45);
const MAX_FUSE_THREADS: usize = 8;
const MAX_NOTICES: usize = 4096;

struct Daemon {
    request: Arc<MountConfig>,
    client: Arc<VolumeClient>,
    router: Arc<ControlRouter>,
    kernel: Kernel,
    mount_point: MountPoint,
    unmounted: Notify,
    /// Held through an `unmount` command.
    unmounting: Mutex<()>,
    closed: OnceCell<ControlResult<()>>,
}

pub fn run(request: MountConfig) -> Result<()> {
    log_file::init();
    raid5_core::cli::config::keep_freed_memory(request.memory.freed() as i32);
    if !request.is_headless {
        mount_point::require_fuse()?;
    }
    // The daemon must not keep the directory that it was started in busy.
    std::env::set_current_dir("/")?;
    // Idle workers wake one another, which on a small machine costs more than they carry.
    let workers = std::thread::available_parallelism()?.get().div_ceil(2);
    // Enough for all the local disks of a stripe to hang, and for the daemon's own work.
    let threads = (MAX_WIDTH + 1) * (raid5_server::MAX_THREADS + 1);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(threads)
        .worker_threads(workers)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(request));
    // Threads that are stuck on a dead disk, or still serve open files, are not waited for.
    runtime.shutdown_background();
    result
}

/// A volume that is open, and perhaps mounted.
struct Opened {
    client: Arc<VolumeClient>,
    router: Arc<ControlRouter>,
    kernel: Kernel,
    session: Option<Session<Adapter>>,
    /// What the kernel's table calls it.
    source: String,
    /// A line for the user.
    notice: String,
}

fn mount(
    request: &MountConfig,
    (mount_point, source): (&MountPoint, &str),
    (client, kernel): (&Arc<VolumeClient>, &Kernel),
    remounts: &Arc<Remounts>,
) -> Result<Session<Adapter>> {
    let mut config = Config::default();
    (config.mount_options, config.acl) =
        (request.options.for_kernel(source), request.options.access);
    config.n_threads = Some(std::thread::available_parallelism()?.get().min(MAX_FUSE_THREADS));
    let busy_poll = Arc::new(BusyPoll::new());
    let adapter = Adapter::new(client.clone(), busy_poll.clone(), kernel.clone(), remounts.clone());
    let session = Session::new(adapter, &mount_point.path, &config).map_err(|error| {
        let remedy = "an ordinary user needs the fuse3 package, and a mount point of their own";
        anyhow!("cannot mount on {:?}: {}; {remedy}", mount_point.path, error.to_string().trim())
    })?;
    request.options.late_flags().map(|flags| mount_point.set_flags(flags)).transpose()?;
    if let Some(entry) = MountEntry::at(&mount_point.path)?.filter(|_| request.salvage.is_none()) {
        remounts.watch(entry)?;
    }
    busy_poll.watch(&session)?;
    kernel.connect(session.notifier());
    Ok(session)
}

/// Lets the volume go again if it cannot be mounted.
async fn open(request: &Arc<MountConfig>, mount_point: &MountPoint) -> Result<Opened> {
    let (kernel, (notify, notices)) = (Kernel::default(), mpsc::channel(MAX_NOTICES));
    let (client, notice) = volume::open(request, notify).await?;
    tokio::spawn(kernel.clone().heed(notices));
    let opened = async {
        let (client, remounts) = (client.clone(), Arc::new(Remounts::new(client.clone())));
        let router =
            ControlRouter::start(client.clone(), request.clone(), kernel.clone(), remounts.clone())
                .await?;
        let source = router.volume().await.map_or(SUBTYPE.to_owned(), |volume| {
            format!("{SUBTYPE}-{}", String::from_iter(volume.chars().take(SOURCE_DIGITS)))
        });
        let session = || mount(request, (mount_point, &source), (&client, &kernel), &remounts);
        let session = (!request.is_headless).then(session).transpose()?;
        Ok(Opened { client, router, kernel, session, source, notice })
    };
    let opened = opened.await;
    if opened.is_err() {
        let _ = client.close().await;
    }
    opened
}

/// `nohup` has a program ignore the signal, and a handler would undo that.
fn ignores_hang_up() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok());
    ignored.is_some_and(|bits| bits & 1 << (libc::SIGHUP - 1) != 0)
}

async fn serve(request: MountConfig) -> Result<()> {
    let mount_point = MountPoint::claim(&request)?;
    let socket = ControlSocket::bind(&mount_point.control.socket)?;
    let http = request.monitoring.http.as_ref().map(HttpPort::bind).transpose()?;
    let created = if request.is_headless { Vec::new() } else { mount_point.create()? };
    let request = Arc::new(request);
    let mounted = open(&request, &mount_point).await;
    let Opened { client, router, kernel, session, source, mut notice } =
        mounted.inspect_err(|_| created.iter().for_each(|path| _ = std::fs::remove_dir(path)))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = (!ignores_hang_up()).then(|| signal(SignalKind::hangup())).transpose()?;
    let session = OptionFuture::from(session.map(|session| spawn_blocking(|| session.run())));
    let daemon = Arc::new(Daemon {
        request,
        client,
        router,
        kernel,
        mount_point,
        unmounted: Notify::new(),
        unmounting: Mutex::new(()),
        closed: OnceCell::new(),
    });
    if daemon.request.is_headless {
        daemon.mount_point.publish_name()?;
    } else {
        daemon.mount_point.raise_read_ahead();
        if daemon.request.options.access == fuser::SessionACL::All {
            crate::control::serve_users(
                &daemon.mount_point.control.for_users,
                daemon.router.clone(),
            );
        }
        daemon.blocking(move |daemon| daemon.mount_point.register(&daemon.request, &source)).await;
    }
    let unmounter = daemon.clone();
    let control = socket
        .serve(daemon.router.clone(), Arc::new(move || Box::pin(unmounter.clone().unmount())));
    notice.extend(http.map(|http| http.serve(daemon.router.monitor().clone())).transpose()?);
    daemon.announce(&notice)?;

    let told_to_stop = tokio::select! {
        Some(_) = session => false,
        () = daemon.unmounted.notified() => false,
        _ = terminate.recv() => true,
        _ = interrupt.recv() => true,
        Some(_) = OptionFuture::from(hang_up.as_mut().map(|it| it.recv())) => true,
    };
    if told_to_stop
        && !daemon.request.is_headless
        && let Err(error) = daemon.blocking(|daemon| daemon.mount_point.unmount(true)).await
    {
        log::error!("cannot unmount: {error}");
    }
    let closed = daemon.close().await;
    // The session ends before `umount` returns, by seconds if the kernel holds many inodes.
    let _ = timeout(UNMOUNT_TIME, daemon.unmounting.lock()).await;
    control.finish().await;
    daemon.blocking(|daemon| daemon.router.monitor().finish()).await;
    // The lock on the mount point tells others that this process is gone, so it goes last.
    std::mem::forget(daemon);
    closed.map_err(|error| anyhow!(error))
}

/// A line for each setting that this mount asks for and does not get.
fn overruled(request: &MountConfig, status: &Status) -> Vec<String> {
    let line = |setting: Setting| {
        let name = setting.name();
        let (asked, value) = (request.requests.get(name)?, status.settings.get(name)?);
        let why = match status.settings_from.get(name)?.as_str() {
            "set" => "raid5-admin set has stored in the volume".to_owned(),
            mount => format!("{mount} asks for"),
        };
        (!setting.agree(asked, value))
            .then(|| format!("{name} is {value}, which {why}, and not this mount's {asked}."))
    };
    Setting::ALL.into_iter().filter_map(line).collect()
}

impl Daemon {
    fn announce(&self, notice: &str) -> io::Result<()> {
        let (status, path) = (self.router.monitor().status(), &self.mount_point.path);
        let (level, servers) = (status.level, status.servers.len());
        let how =
            if self.request.is_headless { "Running with no mount point, as" } else { "Mounted" };
        let mut said = format!("{how} {path:?}: RAID-{level} on {servers} servers.\n{notice}");
        let warnings = status.warnings.iter().map(|warning| warning.message.clone());
        let lines =
            status.mount_lines().into_iter().chain(status.advice.iter().cloned()).chain(warnings);
        let lines = lines
            .chain(overruled(&self.request, &status))
            .chain(self.request.doubt.map(str::to_owned));
        said.extend(lines.map(|line| format!("{line}\n")));
        let _ = io::stdout().write_all(said.as_bytes());
        if self.request.foreground {
            raid5_core::cli::config::notify_ready();
            return Ok(());
        }
        log_file::leave_terminal(path)?;
        said.lines().for_each(|line| log::info!("{line}"));
        background::detach()
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Daemon) -> T + Send + 'static,
    ) -> T {
        let daemon = self.clone();
        spawn_blocking(move || work(&daemon)).await.expect("a panic aborts")
    }

    /// Makes the last commit, once. Programs that outlast the mount may still have mappings.
    async fn close(&self) -> ControlResult<()> {
        let close = || async {
            let written = self.kernel.write_out_mappings().await;
            self.router.monitor().stop();
            let closed = self.client.close().await.map_err(|error| error.to_string());
            let closed = closed
                .and(written)
                .inspect(|()| log::info!("unmounted, with everything committed"));
            closed.map_err(|error| {
                Failure::new(
                    Failure::LOST,
                    format!("unmounted, and the last changes are lost: {error}"),
                )
            })
        };
        self.closed.get_or_init(close).await.clone()
    }

    /// A program that only looks at the mount, as `df` does, makes it busy for that moment.
    async fn unmount_once_idle(self: &Arc<Self>) -> io::Result<()> {
        let start = Instant::now();
        loop {
            let unmounted = match self.kernel.count_open_files() {
                0 => self.blocking(|daemon| daemon.mount_point.unmount(false)).await,
                // The kernel would unmount this one place in spite of the others.
                _ => Err(io::Error::other("it is busy, here or through a bind mount")),
            };
            if unmounted.is_ok() || start.elapsed() >= BUSY_TIME {
                return unmounted;
            }
            sleep(BUSY_TIME / 200).await;
        }
    }

    /// Stays mounted if the changes cannot be committed now, or if a file is in use.
    async fn unmount(self: Arc<Self>) -> ControlResult<()> {
        let _unmounting = self.unmounting.lock().await;
        match self.client.commit().await {
            Ok(())
            | Err(FsError::Array(
                ArrayError::Deposed | ArrayError::Halted(_) | ArrayError::LacksServers,
            )) => {}
            Err(error) => {
                let why =
                    format!("still mounted, with changes that cannot be committed yet: {error}");
                return Err(Failure::from(error).saying(why));
            }
        }
        let path = &self.mount_point.path;
        self.unmount_once_idle().await.map_err(|error| {
            let remedy = "close what is open there, which `fuser -vm` lists";
            Failure::new(Failure::BUSY, format!("cannot unmount {path:?}: {error}; {remedy}"))
        })?;
        self.unmounted.notify_one();
        self.close().await
    }
}
