//! Builds a report from what the servers alone say, with no mount to ask.

use super::{Failure, FeatureReport, ServerStatus, Status, space_warning};
use crate::format::{BadBlocks, Extension, Member, Role, ServerId};
use crate::fs::settings_in;
use crate::maintenance::{MetadataParity, ServerState, Standing, Survives, VolumeState};
use crate::protocol::{Dialer, Features, PeerInfo};
use crate::servers::{Disconnected, Inquiry, Remedy, Sighting, SurveyError, inquire};
use crate::share::Settings;
use crate::text::{one_line, printable};

/// It has no mount, no load, no jobs and no servers' `used`. Its space is that of the last root.
pub struct StatusFromServers {
    pub status: Status,
    pub volume: String,
    pub is_mounted: bool,
}

fn server(id: ServerId, member: &Member, seen: &Result<Sighting, Disconnected>) -> ServerStatus {
    let state = match seen {
        Ok(_) if member.role == Role::Spare => ServerState::Spare,
        Ok(_) if member.rebuild_from.is_some() => ServerState::Rebuilding,
        Ok(seen) if seen.is_stale || member.is_marked() => ServerState::Behind,
        Ok(_) => ServerState::Online,
        Err(why) => why.into(),
    };
    let trouble = match (state, seen) {
        (ServerState::Offline, _) => {
            Some("is offline, and can be brought back only through a mount".to_owned())
        }
        (ServerState::Blank, Err(why)) => Some(format!(
            "{}, or mount the volume to have it rebuilt",
            why.explain(id, Remedy::Wait)
        )),
        (_, Err(why)) => Some(why.explain(id, Remedy::Wait)),
        (ServerState::Behind | ServerState::Rebuilding, _) => {
            Some("lacks some writes, and gets them while the volume is mounted".to_owned())
        }
        (_, Ok(seen)) if seen.lacks_room => {
            Some("has a disk that is full or read-only; check it".to_owned())
        }
        _ => None,
    };
    let name = format!("server {id} ({})", printable(member.address.as_bytes()));
    ServerStatus {
        id,
        address: member.address.clone(),
        state,
        size: member.size,
        leaving: member.role == Role::Leaving,
        witness: member.role == Role::Witness,
        advice: trouble.map(|trouble| one_line(&format!("{name} {trouble}"))),
        version: seen
            .as_ref()
            .ok()
            .and_then(|seen| seen.peer.as_ref())
            .map(PeerInfo::shown_version),
        ..ServerStatus::default()
    }
}

impl StatusFromServers {
    pub async fn ask(
        dialer: &dyn Dialer,
        addresses: &[String],
    ) -> Result<StatusFromServers, Failure> {
        let Inquiry { root, members, is_mounted, obstacle } =
            inquire(dialer, addresses).await.map_err(|error| {
                let code = match error {
                    SurveyError::NoVolume => Failure::NOT_FOUND,
                    SurveyError::NoAnswer(_) | SurveyError::Unauthenticated(..) => {
                        Failure::SERVER_UNAVAILABLE
                    }
                    _ => Failure::REFUSED,
                };
                Failure::new(code, error.to_string())
            })?;
        let (config, extensions) = (&root.config, &root.config.extensions);
        let bad_blocks: BadBlocks = extensions.get(Extension::BadBlocks);
        let mut machines = config.machine_names();
        let servers = Vec::from_iter(members.iter().map(|(id, seen)| ServerStatus {
            checksum_errors: bad_blocks.of(config.member(*id).uid),
            machine: machines.remove(id),
            ..server(*id, config.member(*id), seen)
        }));
        let out = servers
            .iter()
            .filter(|server| server.state != ServerState::Online)
            .map(|server| server.id);
        let out = Vec::from_iter(out.filter(|id| config.voters().any(|voter| voter == *id)));
        let failed = Vec::from_iter(config.ids().filter(|id| out.contains(id)));
        let parity = config.level.parity().min(config.quorum_parity.into());
        // The zones are not read, so while they move nothing is known of their machines.
        let can_lose = |lost: &[ServerId]| {
            lost.len() <= parity
                || (!config.reshaping && config.tolerates(lost.iter().copied(), parity))
        };
        let device = &|id| Some(members[&id].as_ref().ok()?.device);
        let survives = Survives::of(
            config,
            Standing { failed: &out, parity, can_lose: &can_lose, device, moved: &[] },
        );
        let is_whole = config.ids().all(|id| members[&id].is_ok());
        let cramped =
            config.ids().filter(|id| members[id].as_ref().is_ok_and(|it| it.lacks_room)).count();
        let is_out =
            obstacle.is_some() || (!config.tolerates(failed.iter().copied(), parity) && !is_whole);

        let known = |seen: &Result<Sighting, _>| {
            seen.as_ref()
                .ok()
                .and_then(|it| it.peer.as_ref())
                .map_or(Features::NONE, |it| it.features)
        };
        let available = members
            .values()
            .map(known)
            .fold(Features::KNOWN - config.features, |all, one| all & one);
        let outage = is_out.then(|| {
            obstacle.map_or("too few servers are up".to_owned(), |it| one_line(&it.to_string()))
        });
        let mut status = Status {
            state: match failed.len() {
                _ if is_out => VolumeState::Unavailable,
                0 if cramped <= parity => VolumeState::Healthy,
                _ => VolumeState::Degraded,
            },
            level: config.level.number(),
            spare_failures: survives.disks,
            survives: Some(survives),
            space: extensions.get(Extension::Usage),
            advice: outage
                .into_iter()
                .chain(servers.iter().filter_map(|it| it.advice.clone()))
                .collect(),
            servers,
            events: Status::recorded_events(extensions, None),
            is_encrypted: config.key_slot.is_some(),
            metadata_parity: MetadataParity::of(config),
            features: FeatureReport {
                active: config.features.names(),
                available: available.names(),
                obstacles: Vec::new(),
            },
            ..Status::default()
        };
        status.add_records(extensions, None);
        if !status.is_encrypted {
            let settings = Settings(settings_in(&root)?);
            // A mount of raid5 0.1 goes by flags that the volume does not know.
            if config.features.contains(Features::SETTINGS) || !settings.0.is_empty() {
                status.add_settings(&settings);
            }
        }
        status.warnings.extend(space_warning(status.space, None));
        Ok(StatusFromServers { status, volume: config.checksummer.volume.to_string(), is_mounted })
    }
}
