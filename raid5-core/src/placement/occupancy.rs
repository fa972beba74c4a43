//! How full each server is.

use std::collections::BTreeMap;

use crate::format::{ROW_BYTES, ServerId, Zone};

/// The bytes, of data and parity, that the stripes in use take on each server.
pub fn used_bytes(zones: &[Zone]) -> BTreeMap<ServerId, u64> {
    let mut bytes = BTreeMap::new();
    for zone in zones {
        let share = u64::from(zone.used_rows()) * ROW_BYTES;
        zone.layout.servers.iter().for_each(|id| *bytes.entry(*id).or_default() += share);
    }
    bytes
}
