//! What other mounts can see of the one that holds the volume: its leases, and where it listens.
//!
//! A lease only tells others when to try. It bounds how stale an answer is, and protects no data.

use std::time::Duration;

use tokio::time::sleep;

use super::error::Deposed;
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
        let state = self.lock();
        let is_free =
            |id| !state.is_connected(id) || state.link(id).renewed.elapsed() + MARGIN >= LEASE;
        !state.is_deposed() && !state.proposed.is_taken_by(is_free)
    }

    /// Waits until that is so.
    pub(crate) async fn until_leased(&self) -> Result<(), Deposed> {
        while !self.is_leased() {
            drop(self.lock_unless_deposed()?);
            sleep(RETRY).await;
        }
        Ok(())
    }
}
