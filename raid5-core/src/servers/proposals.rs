//! The changes that the layers above may make to the next root.
//!
//! Each is whole when the lock is released, as any task may publish a root from then on.

use tokio::time::Instant;

use super::disconnected::Disconnected;
use super::link::ServerLink;
use super::state::ServerSetState;
use crate::block::Stamp;
use crate::format::{ArrayConfig, Extensions, Member, QuorumChange, ScrubCursor, ServerId, ZoneId};
use crate::protocol::{DiskSpace, Features};

/// Covers the writes that the layer above may have accepted when the volume's shape changes.
const SHRINK_ALLOWANCE: u64 = 128 << 20;

impl ServerSetState {
    pub fn take_offline(&mut self, id: ServerId) {
        self.member_mut(id).offline = true;
        self.disconnect(id, Disconnected::Offline);
    }

    /// Has the link try the server again at once.
    pub fn recall(&mut self, id: ServerId) {
        self.member_mut(id).offline = false;
        let link = self.link_mut(id);
        (link.retry_at, link.outage_number) = (Instant::now(), link.outage_number + 1);
        if !self.is_connected(id) {
            self.disconnect(id, Disconnected::Dialing);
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
    pub fn replace(&mut self, id: ServerId, newcomer: Member, disk_space: DiskSpace) {
        let Member { role, size, .. } = *self.member(id);
        *self.member_mut(id) =
            Member { role, size, voter: false, rebuild_from: Some(ZoneId(0)), ..newcomer };
        self.set_disk_space(id, disk_space);
        self.disconnect(id, Disconnected::Dialing);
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
        self.links.push(ServerLink::new(Disconnected::Dialing));
        self.note_new_shape();
        ServerId(self.links.len() as u16 - 1)
    }

    /// Takes a server off the list. It holds nothing, and counts in no quorum.
    pub fn remove_idle(&mut self, id: ServerId) {
        self.disconnect(id, Disconnected::Dialing);
        self.member_mut(id).remove();
        self.note_new_shape();
    }

    /// Changes the level or the servers' roles, which the zones are then to follow.
    pub fn begin_reshape(&mut self, change: impl FnOnce(&mut ArrayConfig)) {
        change(&mut self.proposed);
        self.proposed.reshaping = true;
        self.proposed.shrink_allowance = self.proposed.shrink_allowance.max(SHRINK_ALLOWANCE);
        self.note_new_shape();
    }

    pub fn end_reshape(&mut self) {
        self.proposed.reshaping = false;
    }

    pub fn begin_change(&mut self, change: QuorumChange) {
        self.proposed.begin_change(change);
        self.note_new_shape();
    }

    /// Only once a root that names the change has been committed.
    pub fn end_change(&mut self) {
        if let Some(QuorumChange::Dismiss(id)) = self.proposed.change {
            log::info!("{} has been removed", self.name(id));
            self.disconnect(id, Disconnected::Dialing);
        }
        self.proposed.end_change();
        self.note_new_shape();
    }

    /// There is no way back, and a mount that lacks one of them is locked out.
    pub fn activate(&mut self, features: Features) {
        self.proposed.features = self.proposed.features | features;
    }

    pub fn extensions_mut(&mut self) -> &mut Extensions {
        &mut self.proposed.extensions
    }

    pub fn set_scrub_cursor(&mut self, cursor: Option<ScrubCursor>) {
        self.proposed.scrub = cursor;
    }
}
