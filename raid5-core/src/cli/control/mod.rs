//! How `raid5-admin` finds a running mount, and what it can ask of it.

use tokio::net::UnixStream;

use crate::protocol::codec;

mod failure;
#[cfg(test)]
mod golden;
mod mounts;
mod reports;
mod service;
mod wording;

pub use failure::Failure;
pub use mounts::{ControlFiles, MountEntry, SUBTYPE, resolve_mount_point, write_out_mapped_pages};
pub use reports::*;
pub use service::*;

impl ControlServiceClient {
    pub async fn over(stream: UnixStream) -> std::io::Result<ControlServiceClient> {
        let transport: tokio_util::codec::Framed<_, codec::ClientCodec<_, _>> =
            CONTROL_PROTOCOL.open(stream).await?;
        Ok(ControlServiceClient::new(tarpc::client::Config::default(), transport).spawn())
    }
}
