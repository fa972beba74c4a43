//! Who leads next, and handing the lead over on purpose.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::state::{Leader, LeaderState, MountSession};
use crate::fs::FsError;
use crate::protocol::LEASE;
use crate::share::wire::{Lead, MountId, MountRecord};

/// Every follower pings within this, and so learns its new place in the line.
const NOTICE: Duration = Duration::from_millis(600);
/// The places that a chosen successor has in front of all others.
const HEAD_START: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum HandOverError {
    #[error("no other mount can lead; start one without --lead never")]
    NoSuccessor,
    #[error("no mount is called {0:?}; for their names, run: raid5-admin status")]
    Unknown(String),
    #[error("{0:?} fits several mounts; give a whole name from: raid5-admin status")]
    Ambiguous(String),
    #[error("{0:?} was mounted with --lead never; name another mount")]
    Unwilling(String),
    #[error("the mount that was to lead has left; choose another")]
    Left,
    #[error("the lead is being handed to another mount; wait for that")]
    UnderWay,
    #[error("the lead stays where it is, as its changes cannot be committed: {0}")]
    Uncommitted(FsError),
}

impl Leader {
    /// The followers, with those first who should lead next.
    fn line<'a>(&self, state: &'a LeaderState) -> Vec<&'a Arc<MountSession>> {
        let mut line = Vec::from_iter(state.sessions.values().filter(|it| it.mount != self.own));
        line.sort_by_key(|member| member.lead);
        line
    }

    pub(super) fn place_of(&self, mount: MountId) -> u32 {
        let state = self.state.lock();
        let place = self.line(&state).iter().take_while(|it| it.mount != mount).count() as u32;
        state.successor.map_or(place, |chosen| if chosen == mount { 0 } else { place + HEAD_START })
    }

    /// A mount goes by its whole name, or by the machine or the mount point in it.
    fn choose(&self, wanted: Option<&str>) -> Result<Arc<MountSession>, HandOverError> {
        let state = self.state.lock();
        let Some(wanted) = wanted else {
            let can_lead = |it: &&Arc<MountSession>| it.is_ready() && it.lead != Lead::Never;
            // One that has just died stays in the line until its lease is over.
            return self
                .line(&state)
                .into_iter()
                .filter(can_lead)
                .min_by_key(|it| !it.is_lively())
                .cloned()
                .ok_or(HandOverError::NoSuccessor);
        };
        let fits = |member: &&Arc<MountSession>| {
            let parts = member.name.split_once(':').into_iter().flat_map(<[_; 2]>::from);
            member.is_ready() && parts.chain([&member.name[..]]).any(|name| name == wanted)
        };
        match Vec::from_iter(state.sessions.values().filter(fits))[..] {
            [] => Err(HandOverError::Unknown(wanted.to_owned())),
            [only] if only.lead == Lead::Never => Err(HandOverError::Unwilling(only.name.clone())),
            [only] => Ok(only.clone()),
            _ => Err(HandOverError::Ambiguous(wanted.to_owned())),
        }
    }

    /// Begins to hand the lead to the mount that is `wanted`, or to the next in line. Returns its name.
    pub async fn hand_over(&self, wanted: Option<&str>) -> Result<String, HandOverError> {
        // Just after a change of leader, the one that is wanted may not be back yet.
        let _ = timeout(LEASE, self.await_mounts()).await;
        let successor = self.choose(wanted)?;
        self.hand_to(successor.mount).await.map(|()| successor.name.clone())
    }

    pub(super) async fn hand_to(&self, mount: MountId) -> Result<(), HandOverError> {
        if mount != self.own {
            self.fs.commit().await.map_err(HandOverError::Uncommitted)?;
        }
        self.state.update(|state| match state.successor {
            Some(chosen) if chosen != mount => Err(HandOverError::UnderWay),
            _ if !state.sessions.contains_key(&mount) => Err(HandOverError::Left),
            _ => {
                state.successor = (mount != self.own).then_some(mount);
                Ok(())
            }
        })
    }

    /// Whether this mount has let the servers go for the sake of a successor.
    pub fn has_stepped_down(&self) -> bool {
        self.ended.is_cancelled() && self.state.lock().successor.is_some()
    }

    /// Returns once a successor has been chosen, and the followers know of it.
    pub(in crate::share) async fn until_relieved(&self) {
        loop {
            let successor = self.state.wait_until(|state| state.successor).await;
            // The next leader would not know how long this kernel caches what it saw while it was alone.
            let (told, unlisted) =
                (Instant::now() + NOTICE, self.leases.lock().end_of_unlisted(None));
            sleep_until(told.max(unlisted.unwrap_or(told))).await;
            let mut state = self.state.lock();
            if state.sessions.contains_key(&successor) {
                return;
            }
            state.successor = None;
        }
    }

    /// Commits everything and lets the volume go. The next leader waits for this mount as for a follower.
    pub(in crate::share) async fn step_down(&self) -> Result<(), FsError> {
        let own = self.mount_table().records().remove(&self.own);
        self.close_with(own.map(|record| MountRecord { leads: false, ..record })).await
    }

    /// Commits everything and lets the volume go. The next leader does not wait for this mount.
    pub(in crate::share) async fn resign(&self) -> Result<(), FsError> {
        self.close_with(None).await
    }

    async fn close_with(&self, own: Option<MountRecord>) -> Result<(), FsError> {
        self.ended.cancel();
        let sessions = Vec::from_iter(self.state.lock().sessions.values().cloned());
        for member in sessions {
            member.end().await;
        }
        let _ = self.mount_table().set(self.own, own).await;
        self.fs.close().await
    }
}
