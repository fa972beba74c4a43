//! What other mounts can see of the one that holds the volume: its leases, and where it listens.
//!
//! A lease only tells others when to try. It bounds how stale an answer is, and protects no data.

use std::time::Duration;

use tokio::time::sleep;

use super::RETRY;
use crate::array::{Array, ArrayError};
use crate::format::Contact;
use crate::protocol::LEASE;

/// For clocks that run at different speeds.
const MARGIN: Duration = Duration::from_millis(500);

impl Array {
    /// Puts this into every later root.
    pub fn announce(&self, contact: Contact) {
        self.state.lock().root.contact = Some(contact);
    }

    /// Whether the servers would still turn another mount away.
    pub fn is_leased(&self) -> bool {
        let state = self.state.lock();
        let is_free =
            |id| !state.is_connected(id) || state.link(id).renewed.elapsed() + MARGIN >= LEASE;
        !state.deposed && !state.root.is_taken_by(is_free)
    }

    /// Waits until that is so, for as long as the I/O timeout.
    pub async fn await_lease(&self) -> Result<(), ArrayError> {
        if self.is_leased() {
            return Ok(());
        }
        let renewed = async {
            while !self.is_leased() {
                self.wait_until(|_| Some(())).await?;
                sleep(RETRY).await;
            }
            Ok(())
        };
        self.patiently(renewed).await?
    }
}
