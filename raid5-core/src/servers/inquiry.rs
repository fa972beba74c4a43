//! Asks the servers once what they hold, for someone who will not take the volume. It changes nothing.

use std::collections::BTreeMap;

use futures::future::join_all;

use super::disconnected::Disconnected;
use super::session;
use super::survey::{Answers, Survey, SurveyError, held};
use crate::format::{Root, ServerId};
use crate::protocol::{Dialer, PeerInfo};

pub struct Inquiry {
    /// The newest.
    pub root: Root,
    /// For each server that the root lists.
    pub members: BTreeMap<ServerId, Result<Sighting, Disconnected>>,
    pub is_mounted: bool,
    /// Why no mount could take the volume, if none could.
    pub obstacle: Option<SurveyError>,
}

pub struct Sighting {
    pub peer: Option<PeerInfo>,
    /// Equal for servers on one device.
    pub device: u64,
    /// It lacks the newest root, though no mount is writing any.
    pub is_stale: bool,
    /// Its disk is full or read-only.
    pub lacks_room: bool,
}

pub async fn inquire(dialer: &dyn Dialer, addresses: &[String]) -> Result<Inquiry, SurveyError> {
    let (mut answers, mut peers) = (Answers::new(), BTreeMap::new());
    let mut ask_all = async |addresses: &[String], answers: &mut Answers| {
        let describe = async |(address, answer): (String, session::Greeted)| match answer {
            Ok((connection, greeting)) => {
                (address, Ok((greeting, session::describe(&*connection).await.ok())))
            }
            Err(error) => (address, Err(error)),
        };
        for (address, answer) in
            join_all(session::hello_all(dialer, addresses).await.into_iter().map(describe)).await
        {
            let greeting =
                answer.map(|(greeting, peer)| (greeting, peers.insert(address.clone(), peer)).0);
            answers.insert(address.clone(), Some(greeting));
        }
    };
    ask_all(addresses, &mut answers).await;
    // A member may have been repaired to an address that the caller has not heard of.
    let Survey { root, present, .. } = Survey::new(&answers)?;
    let missing = root.config.listed().filter(|id| !present.contains(id));
    let missing = missing.map(|id| root.config.member(id).address.clone());
    let unasked =
        Vec::from_iter(missing.filter(|it| dialer.understands(it) && !answers.contains_key(it)));
    ask_all(&unasked, &mut answers).await;

    let survey = Survey::new(&answers)?;
    let (mut root, present) = (survey.root.clone(), survey.present.clone());
    for id in &present {
        let machine =
            peers.get(&root.config.member(*id).address).and_then(|it| it.clone()?.machine);
        let was = root.config.machines.of(*id);
        // The next mount will move zones to suit.
        root.config.reshaping |= machine.as_ref().is_some_and(|it| Some(it.id) != was);
        root.config.machines.reported.extend(machine.map(|machine| (*id, machine)));
    }
    let answer = |id| answers.get(&root.config.member(id).address).and_then(Option::as_ref);
    let is_mounted =
        present.iter().any(|id| matches!(answer(*id), Some(Ok(greeting)) if greeting.leased));
    let sight = |id| match answer(id) {
        _ if root.config.member(id).offline => Err(Disconnected::Offline),
        Some(Ok(greeting)) if present.contains(&id) => Ok(Sighting {
            peer: peers.get(&root.config.member(id).address).cloned().flatten().map(|it| it.peer),
            device: greeting.disk_space.disk,
            is_stale: !is_mounted && held(greeting) < root.stamp,
            lacks_room: greeting.disk_space.disk_free == 0,
        }),
        Some(Ok(greeting)) if greeting.blank => Err(Disconnected::Blank),
        Some(Ok(_)) => Err(Disconnected::Foreign),
        Some(Err(error)) => Err(error.clone().into()),
        None => Err(Disconnected::Missing),
    };
    let members = root.config.listed().map(|id| (id, sight(id))).collect();
    // While roots are being written, the answers are of different moments.
    let obstacle = survey.with_quorum(&answers, &[]).err().filter(|_| !is_mounted);
    Ok(Inquiry { root, members, is_mounted, obstacle })
}
