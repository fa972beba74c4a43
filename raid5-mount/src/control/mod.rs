//! The control socket, for root and the mount's owner.

mod jobs;
mod resize;
mod router;
mod scrub_schedule;
mod service;
mod settings;
mod users;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::StreamExt;
use futures::future::BoxFuture;
use raid5_core::cli::control::{
    CONTROL_PROTOCOL, ControlResult, ControlServiceRequest, ControlServiceResponse, Failure,
};
use tarpc::server::{BaseChannel, Channel};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

pub use router::ControlRouter;
pub use scrub_schedule::SCRUB;
pub use users::serve_users;

const MAX_CONNECTIONS: u32 = 256;
const MAX_REQUESTS: usize = 8;
/// How long the daemon's end waits for answers to reach their callers.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

/// Commits and unmounts.
pub type Unmount = Arc<dyn Fn() -> BoxFuture<'static, ControlResult<()>> + Send + Sync>;

pub struct ControlSocket {
    listener: UnixListener,
    file: SocketFile,
}

pub struct Serving {
    accepting: JoinHandle<()>,
    connections: Arc<Semaphore>,
    _file: SocketFile,
}

struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl ControlSocket {
    /// The caller holds the mount point's lock, so a socket that is there is a dead daemon's.
    pub fn bind(path: &Path) -> Result<ControlSocket> {
        let _ = fs::remove_file(path);
        let listener =
            UnixListener::bind(path).map_err(|error| anyhow!("cannot create {path:?}: {error}"))?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(ControlSocket { listener, file: SocketFile(path.to_owned()) })
    }

    pub fn serve(self, router: Arc<ControlRouter>, unmount: Unmount) -> Serving {
        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
        let permits = connections.clone();
        let accepting = tokio::spawn(async move {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let Ok((stream, _)) = self.listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let (router, unmount) = (router.clone(), unmount.clone());
                tokio::spawn(async move {
                    if let Err(error) = serve_connection(stream, router, unmount).await {
                        log::warn!("refused a connection to the control socket: {error}");
                    }
                    drop(permit);
                });
            }
        });
        Serving { accepting, connections, _file: self.file }
    }
}

async fn serve_connection(
    stream: UnixStream,
    router: Arc<ControlRouter>,
    unmount: Unmount,
) -> Result<()> {
    let user = stream.peer_cred()?.uid();
    anyhow::ensure!(
        user == 0 || user == nix::unistd::geteuid().as_raw(),
        "user {user} is not the mount's owner"
    );
    let service = tarpc::server::serve(async move |_, command| match command {
        ControlServiceRequest::Unmount {} => {
            // In a task of its own, so that a caller who goes away does not leave it half done.
            let unmounted = tokio::spawn(unmount()).await;
            Ok(ControlServiceResponse::Unmount(
                unmounted
                    .unwrap_or_else(|error| Err(Failure::new(Failure::FAILED, error.to_string()))),
            ))
        }
        command => router.answer(command).await,
    });
    let calls = BaseChannel::with_defaults(CONTROL_PROTOCOL.open(stream).await?).execute(service);
    calls.buffer_unordered(MAX_REQUESTS).collect::<()>().await;
    Ok(())
}

impl Serving {
    pub async fn finish(self) {
        self.accepting.abort();
        let _ = tokio::time::timeout(LAST_ANSWERS, self.connections.acquire_many(MAX_CONNECTIONS))
            .await;
    }
}
