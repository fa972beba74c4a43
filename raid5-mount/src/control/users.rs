//! The socket on which any user of the mount lists and restores their own files in the trash.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use nix::unistd::Uid;
use raid5_core::cli::control::{CONTROL_PROTOCOL, ControlServiceRequest as Command, Failure};
use raid5_core::fs::User;
use tarpc::ServerError;
use tarpc::server::{BaseChannel, Channel};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::ControlRouter;

const MAX_CONNECTIONS: usize = 16;
/// A restoration that takes longer goes on without its caller.
const MAX_TIME: Duration = Duration::from_secs(3600);

/// Any user can take an abstract name first. That only keeps the others from this socket, as they check who listens.
pub fn serve_users(name: &Path, router: Arc<ControlRouter>) {
    let listener = match UnixListener::bind(name) {
        Ok(listener) => listener,
        Err(error) => {
            return log::warn!(
                "only the mount's owner can undelete, as the socket for other users cannot be made: {error}"
            );
        }
    };
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::spawn(async move {
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let router = router.clone();
            tokio::spawn(async move {
                let _ = timeout(MAX_TIME, serve_user(stream, router)).await;
                drop(permit);
            });
        }
    });
}

/// The group that it connected with, and those that the system lists for its account.
fn user_of(uid: u32, gid: u32) -> User {
    let account = nix::unistd::User::from_uid(Uid::from_raw(uid)).ok().flatten();
    let listed = account.and_then(|it| {
        nix::unistd::getgrouplist(&std::ffi::CString::new(it.name).ok()?, it.gid).ok()
    });
    User {
        uid,
        groups: listed.into_iter().flatten().map(|group| group.as_raw()).chain([gid]).collect(),
    }
}

async fn serve_user(stream: UnixStream, router: Arc<ControlRouter>) -> io::Result<()> {
    let peer = stream.peer_cred()?;
    // The root of a container may share this network, and not the mount.
    if peer.uid() == 0 {
        return Ok(());
    }
    let user = tokio::task::spawn_blocking(move || user_of(peer.uid(), peer.gid())).await?;
    let service = tarpc::server::serve(async move |_, command| match command {
        Command::TrashOf { top, .. } => router.answer(Command::TrashOf { user, top }).await,
        Command::UndeleteAs { path, to, .. } => {
            router.answer(Command::UndeleteAs { user, path, to }).await
        }
        _ => {
            let failure = Failure::new(
                Failure::PERMISSION_DENIED,
                "only root and the mount's owner can do that; try sudo",
            );
            Err(ServerError::new(ErrorKind::PermissionDenied, failure.into()))
        }
    });
    BaseChannel::with_defaults(CONTROL_PROTOCOL.open(stream).await?)
        .execute(service)
        .for_each(|call| call)
        .await;
    Ok(())
}
