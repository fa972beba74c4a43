//! Puts the volume key under another secret. No data is rewritten.

use super::resize::require;
use super::{AdminError, Maintenance};
use crate::encryption::KeySlot;

/// Each server keeps its last four roots, and a slow one may pass some over.
const ROOTS_TO_FORGET: usize = 8;

impl Maintenance {
    /// As last committed.
    pub fn key_slot(&self) -> Option<Box<KeySlot>> {
        self.array.servers().lock().committed().config.key_slot.clone()
    }

    /// Also has the servers overwrite the old slot.
    pub async fn change_key_slot(&self, slot: KeySlot) -> Result<(), AdminError> {
        self.array.require_running()?;
        // One that is away would keep the old slot, and a salvage from it would need the old secret.
        self.require_ease("the key is changed")?;
        let is_any_away = {
            let servers = self.array.servers().lock();
            servers.proposed().listed().any(|id| !servers.is_connected(id))
        };
        require(!is_any_away, || {
            "a spare or the witness is away, and would keep the old secret; start or remove it"
                .to_owned()
        })?;
        require(self.array.key().is_some_and(|key| slot.holds(key)), || {
            "that is not this volume's key".to_owned()
        })?;
        self.array.servers().lock().set_key_slot(slot);
        for _ in 0..ROOTS_TO_FORGET {
            self.commit_members().await.map_err(|error| {
                AdminError::Stalled(format!("either secret may be the volume's now, so keep both, and run this again: {error}"))
            })?;
        }
        Ok(())
    }
}
