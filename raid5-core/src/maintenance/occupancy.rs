//! How full each server is.

use std::collections::BTreeMap;

use crate::array::Array;
use crate::format::{ROW_BYTES, ServerId};

impl Array {
    /// The bytes, of data and parity, that the committed stripes in use take on each server.
    /// It reads the whole zone table, so it is not for every call.
    pub fn occupancy(&self) -> BTreeMap<ServerId, u64> {
        let mut bytes = BTreeMap::new();
        for zone in &self.state.lock().zones {
            let share = u64::from(zone.used_rows()) * ROW_BYTES;
            zone.layout.servers.iter().for_each(|id| *bytes.entry(*id).or_default() += share);
        }
        bytes
    }
}
