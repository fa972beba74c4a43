//! Creates a volume on blank servers.

use std::collections::BTreeSet;

use futures::future::try_join_all;

use super::{derive, session};
use crate::block::{ChecksumKind, Checksummer, VolumeId};
use crate::encryption::KeySlot;
use crate::format::{
    ArrayConfig, Geometry, GeometryError, Level, MAX_WIDTH, Member, Root, ServerId, Survive,
};
use crate::protocol::{
    CallError, Claimant, Dialer, Features, Identity, Machine, Promise, Request, ServerUid,
};

/// What is left out follows from the servers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    pub level: Option<Level>,
    pub width: Option<usize>,
    pub survive: Option<Survive>,
}

#[derive(Clone, Debug)]
pub struct VolumePlan {
    pub shape: Shape,
    pub checksum: ChecksumKind,
    /// Random. The identities of the volume and its servers follow from it.
    pub seed: u128,
    /// With one, the volume is encrypted.
    pub key_slot: Option<KeySlot>,
}

pub struct Created {
    pub root: Root,
    /// By the server's number, and equal for those on one device.
    pub devices: Vec<u64>,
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
    #[error(
        "a volume that survives a machine needs several machines, and these servers are all on one; if they are not, start each with --machine NAME"
    )]
    OneMachine,
    #[error(
        "a server runs raid5 0.1, with which a volume has at most {MAX_WIDTH} servers and cannot be laid out by machines; upgrade it"
    )]
    OldServer,
}

impl Shape {
    /// A new volume on these members. With three machines it survives one, unless its stripes are to be wider
    /// than that allows.
    pub(crate) fn apply(
        self,
        (checksummer, features): (Checksummer, Features),
        servers: Vec<(Member, Option<Machine>)>,
    ) -> Result<ArrayConfig, CreateError> {
        let level = self.level.unwrap_or(Level::usual_for(servers.len()));
        Geometry::new(level, servers.len(), self.width)?;
        let (members, machines): (_, Vec<_>) = servers.into_iter().unzip();
        let mut config =
            ArrayConfig { features, ..ArrayConfig::new(checksummer, level, self.width, members) };
        let known =
            (0..).map(ServerId).zip(machines).filter_map(|(id, machine)| Some((id, machine?)));
        config.machines.reported = known.collect();
        let count = BTreeSet::from_iter(config.machines.reported.values().map(|it| it.id)).len();
        let can = features.contains(Features::MACHINES);
        let is_usual =
            can && count >= 3 && self.width.is_none_or(|width| width <= config.spread_width());
        config.machines.survive =
            self.survive.unwrap_or(if is_usual { Survive::Machine } else { Survive::Disk });
        if !can && (config.is_large() || config.machines.survive == Survive::Machine) {
            return Err(CreateError::OldServer);
        }
        if config.machines.survive == Survive::Machine && !config.spreads() {
            return Err(CreateError::OneMachine);
        }
        config.machines.counted = config.due_domains();
        Ok(config)
    }
}

/// Takes every disk at these addresses. Changes none unless all of them answer and are blank. The volume
/// gets every feature that they all know.
pub async fn create_volume(
    dialer: &dyn Dialer,
    addresses: &[String],
    plan: VolumePlan,
) -> Result<Created, CreateError> {
    let (addresses, answers): (Vec<_>, Vec<_>) =
        session::hello_all(dialer, addresses).await.into_iter().unzip();
    let addresses = &addresses;
    let unusable =
        |index: usize| move |error| CreateError::Unusable(addresses[index].clone(), error);
    let checksummer =
        Checksummer { volume: VolumeId(derive(plan.seed, 0)), checksum: plan.checksum };
    let identity = |index: usize| Identity {
        checksummer,
        server: ServerUid(derive(plan.seed, index as u128 + 1)),
    };
    let (mut connections, mut servers, mut devices, mut features) =
        (Vec::new(), Vec::new(), Vec::new(), Features::KNOWN);
    for (index, answer) in answers.into_iter().enumerate() {
        let ((connection, greeting), address) =
            (answer.map_err(unusable(index))?, addresses[index].clone());
        if !greeting.blank {
            return Err(CreateError::NotBlank(address));
        }
        let server = session::describe(&*connection).await.map_err(unusable(index))?;
        features = features & server.peer.features;
        servers.push((
            Member::new(identity(index).server, address, greeting.disk_space.size),
            server.machine,
        ));
        devices.push(greeting.disk_space.disk);
        connections.push(connection);
    }
    let config = plan.shape.apply((checksummer, features), servers)?;
    let root = Root::new(ArrayConfig { key_slot: plan.key_slot.map(Box::new), ..config });
    let call = |index: usize, request| {
        let connection = &*connections[index];
        async move { session::call(connection, request).await.map_err(unusable(index)) }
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

    let promise = Promise { epoch: root.stamp.epoch, claimant: Claimant::default() };
    try_join_all(
        (0..addresses.len()).map(|index| call(index, Request::Attach(identity(index), promise))),
    )
    .await?;
    try_join_all((0..addresses.len()).map(|index| call(index, Request::PutRoot(root.encode()))))
        .await?;
    Ok(Created { root, devices })
}
