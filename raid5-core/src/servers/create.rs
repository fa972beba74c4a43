//! Creates a volume on blank servers.

use futures::future::try_join_all;

use super::{derive, session};
use crate::block::{ChecksumKind, Checksummer, VolumeId};
use crate::format::{ArrayConfig, Geometry, GeometryError, Level, Member, Root};
use crate::protocol::{
    CallError, Claimant, Dialer, Features, Identity, Promise, Request, ServerUid,
};

#[derive(Clone, Copy, Debug)]
pub struct VolumePlan {
    pub level: Level,
    pub width: Option<usize>,
    pub checksum: ChecksumKind,
    /// Random. The identities of the volume and its servers follow from it.
    pub seed: u128,
}

#[derive(Debug, thiserror::Error)]
pub enum CreateError {
    #[error(transparent)]
    Geometry(#[from] GeometryError),
    #[error("cannot use server {0:?}: {1}; check that raid5-server is running there")]
    Unusable(String, CallError),
    #[error(
        "server {0:?} already holds a volume; mount that, or start the server on an empty directory"
    )]
    NotBlank(String),
    #[error("server {0:?} is listed twice, perhaps under two names; list each server once")]
    Twice(String),
}

/// Changes no server unless all of them answer and are blank. The volume gets every feature that
/// they all know.
pub async fn create_volume(
    dialer: &dyn Dialer,
    addresses: &[String],
    plan: VolumePlan,
) -> Result<Root, CreateError> {
    Geometry::new(plan.level, addresses.len(), plan.width)?;
    let unusable =
        |index: usize| move |error| CreateError::Unusable(addresses[index].clone(), error);
    let greet = |index: usize| async move {
        let (connection, greeting) =
            session::hello(dialer, &addresses[index]).await.map_err(unusable(index))?;
        if greeting.blank {
            Ok((connection, greeting))
        } else {
            Err(CreateError::NotBlank(addresses[index].clone()))
        }
    };
    let servers = try_join_all((0..addresses.len()).map(greet)).await?;
    let mut features = Features::KNOWN;
    for (index, (connection, _)) in servers.iter().enumerate() {
        features =
            features & session::describe(&**connection).await.map_err(unusable(index))?.features;
    }
    let call = |index: usize, request| {
        let connection = &*servers[index].0;
        async move { session::call(connection, request).await.map_err(unusable(index)) }
    };

    let checksummer =
        Checksummer { volume: VolumeId(derive(plan.seed, 0)), checksum: plan.checksum };
    let identity = |index: usize| Identity {
        checksummer,
        server: ServerUid(derive(plan.seed, index as u128 + 1)),
    };
    // A server with only an identity is still blank, so a failure up to here leaves nothing behind.
    for index in 0..addresses.len() {
        call(index, Request::Format(identity(index))).await?;
    }
    for (index, address) in addresses.iter().enumerate() {
        let greeting =
            session::greeting(call(index, Request::Hello).await?).map_err(unusable(index))?;
        if greeting.identity != Some(identity(index)) {
            return Err(CreateError::Twice(address.clone()));
        }
    }

    let member = |index: usize| {
        Member::new(
            identity(index).server,
            addresses[index].clone(),
            servers[index].1.disk_space.size,
        )
    };
    let members = (0..addresses.len()).map(member).collect();
    let config = ArrayConfig::new(checksummer, plan.level, plan.width, members);
    let root = Root::new(ArrayConfig { features, ..config });
    let promise = Promise { epoch: root.stamp.epoch, claimant: Claimant::default() };
    try_join_all(
        (0..addresses.len()).map(|index| call(index, Request::Attach(identity(index), promise))),
    )
    .await?;
    try_join_all((0..addresses.len()).map(|index| call(index, Request::PutRoot(root.encode()))))
        .await?;
    Ok(root)
}
