//! Servers that the operator has said are gone, so that nothing waits for them.
//!
//! That word is kept in memory only, and a server that returns all the same is used again.

use super::disconnected::Disconnected;
use super::state::ServerSetState;
use crate::format::ServerId;

impl ServerSetState {
    /// Has no effect on a server that is connected.
    pub fn write_off(&mut self, id: ServerId) {
        self.link_mut(id).is_written_off = !self.is_connected(id);
    }

    /// Whether what only this server could supply counts as lost, and not as out of reach.
    pub fn is_written_off(&self, id: ServerId) -> bool {
        let is_away = self.disconnected(id).is_some_and(|why| *why != Disconnected::Dialing);
        is_away
            && (self.is_salvage || self.link(id).is_written_off || self.member(id).uid.is_none())
    }

    /// A server that holds data, is away, and may return.
    pub fn awaited(&self) -> Option<ServerId> {
        self.proposed.ids().find(|id| !self.is_connected(*id) && !self.is_written_off(*id))
    }

    pub fn awaits_none(&self) -> bool {
        self.awaited().is_none()
    }

    /// Whether so many are written off that nothing can be committed until one is replaced.
    pub fn lacks_servers(&self) -> bool {
        !self.can_lose(|id| self.is_written_off(id))
    }

    /// Whether these are all the members but those that the takeover does without.
    pub(super) fn are_all_but_excused(&self, test: impl Fn(ServerId) -> bool) -> bool {
        !self.excused.is_empty()
            && self.proposed.ids().all(|id| self.excused.contains(&id) || test(id))
    }

    /// Whether it is connected, and its promise and its part of the journal can be relied on.
    pub fn votes(&self, id: ServerId) -> bool {
        self.is_connected(id) && self.member(id).voter
    }
}
