//! Rebuilds a server that stays away onto a spare, with nobody there.
//!
//! The member takes the spare's identity. So the old server is foreign if it ever returns.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::error::AdminError;
use crate::array::{Array, ArrayError};
use crate::format::{Member, Role, ServerId};
use crate::servers::{Absence, State};

/// Absence is counted in ticks and not by the clock, so a pause of this process blames no server.
const TICK: Duration = Duration::from_millis(500);

impl State {
    /// Whether it is gone for no reason that the operator or another mount gave.
    fn is_away(&self, id: ServerId) -> bool {
        use Absence::{Blank, Foreign, Missing, Unreachable};
        matches!(self.link(id).session, Err(Missing | Unreachable(_) | Blank | Foreign))
    }

    /// Takes a server off the list. It holds nothing, and counts in no quorum.
    pub fn strike_off(&mut self, id: ServerId) {
        self.disconnect(id, Absence::Dialing);
        self.member_mut(id).remove();
        self.measure();
    }

    pub fn use_spare(&mut self, spare: ServerId, id: ServerId) -> Result<(), AdminError> {
        let Member { uid, address, size, .. } = self.member(spare).clone();
        let (Some(uid), Some(room), true) = (uid, self.link(spare).room, self.is_connected(spare))
        else {
            return Err(AdminError::Absent(format!("{} is not connected", self.name(spare))));
        };
        self.require_others(id, &address)?;
        self.require_room(id, size)?;
        log::warn!("the spare, {}, takes the place of {}", self.name(spare), self.name(id));
        self.strike_off(spare);
        self.replace(id, Member::new(uid, address, size), room);
        Ok(())
    }

    /// What to say of a spare that could not stand in for every server.
    pub fn spare_shortfall(&self, spare: ServerId) -> Option<String> {
        let member = Some(self.member(spare)).filter(|member| member.role == Role::Spare)?;
        let id = self.root.ids().find(|id| self.require_room(*id, member.size).is_err())?;
        Some(format!("is too small to stand in for server {id}; give it a larger --size or disk"))
    }

    /// Only time in which the volume works counts: when all is dark, the fault may be the mount's.
    fn count_absence(&mut self, limit: Duration) {
        for id in self.root.in_roles(&[Role::Active]) {
            if self.is_away(id) && self.is_available() {
                self.link_mut(id).away_for += TICK;
            }
            if self.is_away(id) && self.link(id).away_for > limit {
                let mut spares = self.root.in_roles(&[Role::Spare]);
                spares.any(|spare| self.use_spare(spare, id).is_ok());
            }
        }
    }
}

impl Array {
    pub(crate) async fn heal_onto_spares(self: Arc<Self>) -> Result<Infallible, ArrayError> {
        loop {
            self.wait_until(|state| state.root.ids().find(|id| state.is_away(*id))).await?;
            tokio::time::sleep(TICK).await;
            self.update(|state| state.count_absence(self.settings.spare_after));
        }
    }
}
