//! What other mounts can see of the one that holds the volume: its leases, and where it listens.
//!
//! A lease only tells others when to try. It bounds how stale an answer is, and protects no data.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::error::Deposed;
use super::state::ServerSetState;
use super::{RETRY, ServerSet};
use crate::format::Contact;
use crate::protocol::LEASE;

/// For clocks that run at different speeds.
const MARGIN: Duration = Duration::from_millis(500);

impl ServerSet {
    /// Puts this into every later root.
    pub fn announce(&self, contact: Contact) {
        self.lock().proposed.contact = Some(contact);
    }

    /// Whether the servers would still turn another mount away.
    pub fn is_leased(&self) -> bool {
        self.is_leased_by(&self.lock())
    }

    fn is_leased_by(&self, state: &ServerSetState) -> bool {
        let woke = self.suspends.lock().last_wake();
        let has_lapsed =
            |renewed: Instant| renewed.elapsed() + MARGIN >= LEASE || Some(renewed) < woke;
        let is_free = |id| !state.is_connected(id) || has_lapsed(state.link(id).renewed);
        state.is_salvage || (!state.is_deposed() && !state.proposed.is_taken_by(is_free))
    }

    /// Whether the servers that this mount reaches are too few for it, and keep another from a quorum.
    pub(crate) fn is_in_the_way(&self) -> bool {
        let state = self.lock();
        !state.can_commit() && !state.lacks_servers() && self.is_leased_by(&state)
    }

    /// Waits until the servers would turn another mount away.
    pub(crate) async fn until_leased(&self) -> Result<(), Deposed> {
        while !self.is_leased() {
            drop(self.lock_unless_deposed()?);
            sleep(RETRY).await;
        }
        Ok(())
    }
}
