//! How `raid5-admin` finds a running mount, and what it can ask of it.

use tokio::net::UnixStream;

use crate::protocol::codec;

mod backups;
mod failure;
mod forecast;
mod from_servers;
#[cfg(test)]
mod golden;
mod json_only;
mod mounts;
mod remembered;
mod reports;
mod service;
mod wording;

pub use backups::*;
pub use failure::Failure;
pub use forecast::Forecast;
pub use from_servers::StatusFromServers;
pub use mounts::{ControlFiles, HEADLESS, MountEntry, SUBTYPE, resolve_mount_point};
pub use remembered::{SPACE, space_warning};
pub use reports::*;
pub use service::*;
pub use wording::{rough_time, seconds_of};

impl ControlServiceClient {
    pub async fn over(stream: UnixStream) -> std::io::Result<ControlServiceClient> {
        let transport: tokio_util::codec::Framed<_, codec::ClientCodec<_, _>> =
            CONTROL_PROTOCOL.open(stream).await?;
        Ok(ControlServiceClient::new(tarpc::client::Config::default(), transport).spawn())
    }
}
