//! Gives free space back to the servers' disks, by moving each zone that has much of it into a smaller slab.

use super::Maintenance;
use super::error::AdminError;
use super::report::Progress;
use super::throttle::Throttle;
use super::zone_move::MoveBlocked;
use crate::format::{ROW_BYTES, Zone, ZoneId};
use crate::placement::Aim;

/// With fewer, the new slab's own records would take much of the gain.
const MIN_ROWS: u32 = 16;

/// The rows that take disk space on each of its servers.
fn taken_rows(zone: &Zone) -> u32 {
    zone.written_rows - zone.layout.unallocated
}

fn taken_bytes(zone: &Zone) -> u64 {
    u64::from(taken_rows(zone)) * zone.layout.servers.len() as u64 * ROW_BYTES
}

impl Maintenance {
    /// The zones of which at least one part in `share` is free, each with the bytes that it would give back.
    /// Those for metadata stay, as their room is hard to win again.
    fn trimmable(&self, share: u32) -> Vec<(ZoneId, u64)> {
        let state = self.array.lock();
        let gain = |(id, zone): (ZoneId, &Zone)| {
            let free = taken_rows(zone).saturating_sub(zone.used_rows());
            let is_worth_it =
                free >= MIN_ROWS.max(taken_rows(zone) / share) && !zone.layout.is_for_metadata();
            is_worth_it
                .then_some((id, u64::from(free) * zone.layout.servers.len() as u64 * ROW_BYTES))
        };
        (0..).map(ZoneId).zip(state.table.zones()).filter_map(gain).collect()
    }

    /// Whether a disk has under a twentieth of its server's size left, while the volume could give it more than that.
    pub fn would_trim_relieve_a_disk(&self, share: u32) -> bool {
        let gain: u64 = self.trimmable(share).iter().map(|(_, bytes)| bytes).sum();
        let servers = self.array.servers().lock();
        let each = gain / servers.proposed().ids().count() as u64;
        let mut spaces = servers.proposed().ids().filter_map(|id| servers.disk_space(id));
        spaces.any(|space| space.disk_free < each.min(space.size / 20))
    }

    /// Moves the zones of which at least one part in `share` is free, and returns the bytes that the disks have got back.
    pub async fn trim(&self, share: u32, show: impl Fn(Progress)) -> Result<u64, AdminError> {
        let (mut zones, throttle, mut returned) =
            (self.trimmable(share), Throttle::new(&self.array), 0);
        let zone = |id| self.array.lock().table.zone(id).clone();
        // The emptiest need the least room for their copies, and make room for the others.
        zones.sort_by_cached_key(|(id, _)| zone(*id).used_rows());
        let mut progress = Progress {
            done: 0,
            total: zones.iter().map(|(id, _)| u64::from(zone(*id).used_rows()) + 1).sum(),
        };
        for (id, _) in zones {
            self.require_ease("space is given back")?;
            let before = zone(id);
            self.array.servers().lock().allow_for_shrinking();
            match self.reshaper.move_zone((id, Aim::Trim), false, &throttle).await {
                Err(MoveBlocked::Failed(error)) if !error.is_loss() => return Err(error.into()),
                Ok(()) => returned += taken_bytes(&before).saturating_sub(taken_bytes(&zone(id))),
                // It is in use, has lost blocks, or finds no room. The others may still move.
                Err(_) => {}
            }
            progress.advance(before.used_rows() as usize + 1);
            show(progress);
        }
        Ok(returned)
    }
}
