//! Turns features on, once every server and every mount knows them.

use std::time::Duration;

use super::state::Leader;
use crate::maintenance::AdminError;
use crate::protocol::{Features, PeerInfo};
use crate::text::{one_line, printable};

/// For so long, a mount that has lost its lease still counts. It may only be cut off.
pub const MAY_RETURN: Duration = Duration::from_secs(600);

/// The features of a volume, and what stands in the way of more.
pub struct FeatureState {
    pub active: Features,
    /// This mount knows them, and they are not in use.
    pub unused: Features,
    /// Those of them that could be turned on now.
    pub available: Features,
    /// Each server or mount that lacks one of the unused features, in words.
    pub obstacles: Vec<String>,
}

impl Leader {
    pub fn features(&self) -> FeatureState {
        let active = self.active_features();
        let unused = Features::KNOWN - active;
        let mut peers: Vec<(String, Option<PeerInfo>)> = Vec::new();
        if !unused.is_empty() {
            for server in self.maintenance().health().servers {
                let name =
                    format!("server {} ({})", server.id, printable(server.address.as_bytes()));
                peers.push((name, server.peer));
            }
            let mounts = self.mounts().into_iter();
            peers.extend(
                mounts.map(|it| (format!("the mount {}", one_line(&it.name)), Some(it.peer))),
            );
            let state = self.state.lock();
            for (name, (_, peer)) in
                state.silent.iter().filter(|(_, (since, _))| since.elapsed() < MAY_RETURN)
            {
                peers.push((
                    format!("the mount {}, silent for under 10 minutes,", one_line(name)),
                    Some(peer.clone()),
                ));
            }
            if !state.awaited.is_empty() {
                peers.push(("a mount that the last leader had".to_owned(), None));
            }
        }
        let known =
            |peer: &Option<PeerInfo>| peer.as_ref().map_or(Features::NONE, |it| it.features);
        let available = peers.iter().fold(unused, |all, (_, peer)| all & known(peer));
        let obstacle = |(name, peer): (String, Option<PeerInfo>)| match peer {
            Some(peer) => format!("{name} runs raid5 {}", peer.shown_version()),
            None => format!("{name} has not answered"),
        };
        let lacking = peers.into_iter().filter(|(_, peer)| !known(peer).contains(unused));
        FeatureState { active, unused, available, obstacles: lacking.map(obstacle).collect() }
    }

    pub(super) fn active_features(&self) -> Features {
        self.fs.array().servers().lock().proposed().features
    }

    /// Turns on every feature that is available, durably, and returns those.
    pub async fn upgrade(&self) -> Result<Features, AdminError> {
        // No mount joins between the check and the change.
        let _turn = self.table_turn.lock().await;
        let FeatureState { available, obstacles, .. } = self.features();
        if available.is_empty() && !obstacles.is_empty() {
            let remedy = "every server and mount must run this version first";
            return Err(AdminError::Refused(format!(
                "cannot upgrade yet: {}; {remedy}",
                obstacles.join(", ")
            )));
        }
        if let Err(error) = self.fs.require_changeable() {
            return Err(AdminError::Refused(format!("cannot upgrade: {error}")));
        }
        self.fs.array().with_io_timeout(self.fs.array().servers().until_available()).await??;
        self.maintenance().activate(available);
        self.maintenance().save_records().await.map_err(|error| {
            AdminError::Stalled(format!("the upgrade takes effect with the next commit; {error}"))
        })?;
        if !available.is_empty() {
            self.tell(format!("upgraded the volume with: {}", available.names().join(", ")));
        }
        Ok(available)
    }
}
