//! The changes that the layers above may make to the next root.
//!
//! Each is whole when the lock is released, as any task may publish a root from then on.

use tokio::time::Instant;

use super::chores::Chore;
use super::disconnected::Disconnected;
use super::link::ServerLink;
use super::state::ServerSetState;
use crate::encryption::KeySlot;
use crate::format::{ArrayConfig, Extensions, Member, QuorumChange, Role, ScrubCursor, ServerId};
use crate::protocol::Features;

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
        if self.member(id).rebuild_from.is_none() {
            self.doubt(id);
        }
        self.member_mut(id).address = address;
        self.recall(id);
    }

    /// Says whether the server is about to be replaced, and so gets no more records of the journal.
    pub fn set_retiring(&mut self, id: ServerId, is_retiring: bool) {
        self.link_mut(id).is_retiring = is_retiring;
    }

    /// Follows `replace`, if the journal was outlived after the old server had got its last record.
    pub fn waive_journal(&mut self, id: ServerId) {
        self.link_mut(id).lacks_no_record = true;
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
        self.forget_predecessor(id);
        self.proposed.remove(id);
        self.note_new_shape();
    }

    /// Takes a witness off the list that is not wanted, once no committed root counts it.
    pub fn drop_former_witness(&mut self) {
        let (config, committed) = (&self.proposed, &self.committed.config);
        let is_needed = config
            .machines
            .witness
            .or(config.voting_witness())
            .or(committed.voting_witness())
            .is_some();
        config
            .in_roles(&[Role::Witness])
            .filter(|_| !is_needed)
            .for_each(|id| self.remove_idle(id));
    }

    /// Changes the level or the servers' roles, which the zones are then to follow.
    pub fn begin_reshape(&mut self, change: impl FnOnce(&mut ArrayConfig)) {
        change(&mut self.proposed);
        self.proposed.reshaping = true;
        self.allow_for_shrinking();
        self.note_new_shape();
    }

    /// Comes before anything that may take room from writes that have been accepted.
    pub fn allow_for_shrinking(&mut self) {
        self.proposed.shrink_allowance = self.proposed.shrink_allowance.max(SHRINK_ALLOWANCE);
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
            self.forget_predecessor(id);
            self.disconnect(id, Disconnected::Dialing);
        }
        self.proposed.end_change();
        self.note_new_shape();
    }

    /// There is no way back, and a mount that lacks one of them is locked out.
    pub fn activate(&mut self, features: Features) {
        self.proposed.features = self.proposed.features | features;
        if features.contains(Features::METADATA_PARITY) {
            self.ask_for(Chore::Rewrite);
            self.note_new_shape();
        }
    }

    pub fn extensions_mut(&mut self) -> &mut Extensions {
        &mut self.proposed.extensions
    }

    pub fn set_key_slot(&mut self, slot: KeySlot) {
        self.proposed.key_slot = Some(Box::new(slot));
    }

    pub fn set_scrub_cursor(&mut self, cursor: Option<ScrubCursor>) {
        self.proposed.scrub = cursor;
    }
}
