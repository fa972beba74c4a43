//! The changes that the layers above may make to the next root.
//!
//! Each is whole when the lock is released, as any task may publish a root from then on.

use tokio::time::Instant;

use super::disconnected::Absence;
use super::link::Link;
use super::state::ServerSetState;
use crate::block::Stamp;
use crate::format::{ArrayConfig, Change, Member, ScrubCursor, ServerId, ZoneId};
use crate::protocol::Room;

/// Covers the writes that the layer above may have accepted when the volume's shape changes.
const OVERDRAFT: u64 = 128 << 20;

impl ServerSetState {
    pub fn take_offline(&mut self, id: ServerId) {
        self.member_mut(id).offline = true;
        self.disconnect(id, Absence::Offline);
    }

    /// Has the link try the server again at once.
    pub fn recall(&mut self, id: ServerId) {
        self.member_mut(id).offline = false;
        let link = self.link_mut(id);
        (link.resting_until, link.outage_number) = (Instant::now(), link.outage_number + 1);
        if !self.is_connected(id) {
            self.disconnect(id, Absence::Dialing);
        }
    }

    /// Has all the blocks of a member checked, which has been found at `address`.
    pub fn recheck(&mut self, id: ServerId, address: String) {
        let member = self.member_mut(id);
        if member.rebuild_from.is_none() {
            member.mark_behind(Stamp::ZERO);
        }
        member.address = address;
        self.recall(id);
    }

    /// Gives a member's place to a server that holds nothing, and that is rebuilt from here on.
    pub fn replace(&mut self, id: ServerId, newcomer: Member, room: Room) {
        let Member { role, size, .. } = *self.member(id);
        *self.member_mut(id) =
            Member { role, size, voter: false, rebuild_from: Some(ZoneId(0)), ..newcomer };
        self.set_room(id, room);
        self.disconnect(id, Absence::Dialing);
        self.recall(id);
    }

    /// Notes that a rebuild has done every zone up to this one.
    pub fn advance_rebuild(&mut self, id: ServerId, zone: ZoneId) {
        if let Some(cursor) = &mut self.member_mut(id).rebuild_from {
            *cursor = ZoneId(cursor.0.max(zone.0 + 1));
        }
    }

    /// Clears the marks that a rebuild began with. One that has been widened since stays.
    pub fn finish_rebuild(&mut self, id: ServerId, marks: &Member) {
        let member = self.member_mut(id);
        member.behind_since.take_if(|since| Some(*since) == marks.behind_since);
        member.rebuild_from = None;
    }

    /// Gives a newcomer the next number. The caller starts its link.
    pub fn add_member(&mut self, member: Member) -> ServerId {
        self.proposed.members.push(member);
        self.links.push(Link::new(Absence::Dialing));
        self.note_new_shape();
        ServerId(self.links.len() as u16 - 1)
    }

    /// Takes a server off the list. It holds nothing, and counts in no quorum.
    pub fn strike_off(&mut self, id: ServerId) {
        self.disconnect(id, Absence::Dialing);
        self.member_mut(id).remove();
        self.note_new_shape();
    }

    /// Changes the level or the servers' roles, which the zones are then to follow.
    pub fn begin_reshape(&mut self, change: impl FnOnce(&mut ArrayConfig)) {
        change(&mut self.proposed);
        self.proposed.reshaping = true;
        self.proposed.overdraft = self.proposed.overdraft.max(OVERDRAFT);
        self.note_new_shape();
    }

    pub fn end_reshape(&mut self) {
        self.proposed.reshaping = false;
    }

    pub fn begin_change(&mut self, change: Change) {
        self.proposed.begin_change(change);
        self.note_new_shape();
    }

    /// Only once a root that names the change has been committed.
    pub fn end_change(&mut self) {
        if let Some(Change::Dismiss(id)) = self.proposed.change {
            log::info!("{} has been removed", self.name(id));
            self.disconnect(id, Absence::Dialing);
        }
        self.proposed.end_change();
        self.note_new_shape();
    }

    pub fn set_scrub_cursor(&mut self, cursor: Option<ScrubCursor>) {
        self.proposed.scrub = cursor;
    }
}
