//! Moves zones so that all metadata can have its extra parity, and so that this takes no more room than it needs.
//!
//! The pages of the table get theirs when their zones move. The nodes are rewritten by the layer above,
//! which needs room for that, and a volume that has once been full has given all its room to data.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::report::{MetadataParity, VolumeState};
use super::resize::require;
use super::throttle::Throttle;
use super::{AdminError, Maintenance};
use crate::format::{Zone, ZoneId};
use crate::placement::Aim;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// After a round in which no zone could move.
const REST: Duration = Duration::from_secs(30);
/// With fewer blocks than this, the rewrite of the nodes comes to a stop.
const LEAST_ROOM: u64 = 32;

impl Maintenance {
    pub(super) async fn make_way_for_metadata(self: Arc<Self>) {
        loop {
            sleep(LOOK_EVERY).await;
            while self.array.spare_metadata_zone().is_some()
                && self.is_at_ease()
                && self.reshaper.give_zone_to_data().await == Ok(true)
            {}
            let is_pending = MetadataParity::of(self.array.servers().lock().proposed())
                == MetadataParity::Pending;
            if !is_pending || !self.array.has_room_to_spare() {
                continue;
            }
            let host = self.array.exposed_page_host();
            let has_work = host.is_some() || self.array.metadata_room() < LEAST_ROOM;
            if has_work && self.is_at_ease() && !self.move_one(host).await {
                sleep(REST).await;
            }
        }
    }

    pub(super) fn is_at_ease(&self) -> bool {
        let health = self.health();
        health.state == VolumeState::Healthy && health.reshape.is_none()
    }

    /// For work that can wait. `what` says what is done.
    pub fn require_ease(&self, what: &str) -> Result<(), AdminError> {
        require(self.is_at_ease(), || {
            format!(
                "{what} only while the volume is healthy and no data is being moved; see: raid5-admin status"
            )
        })
    }

    /// Moves `host` if it finds room, or else packs the emptiest zone. Says whether any zone moved.
    async fn move_one(&self, host: Option<ZoneId>) -> bool {
        let mut sparse = {
            let mut state = self.array.lock();
            state.servers.allow_for_shrinking();
            let width = state.servers.proposed().level.parity() + 2;
            let is_wide = |zone: &Zone| {
                zone.layout.servers.len() >= width
                    || state.servers.proposed().geometry().data() == 1
            };
            let gives_room = |zone: &Zone| {
                is_wide(zone)
                    && !zone.layout.is_for_metadata()
                    && 4 * zone.free_stripes > zone.layout.allocated_rows()
            };
            let zones =
                (0..).map(ZoneId).zip(state.table.zones()).filter(|(_, zone)| gives_room(zone));
            Vec::from_iter(zones.map(|(id, zone)| (Reverse(zone.free_stripes), id)))
        };
        sparse.sort_unstable();
        let (throttle, sparse) =
            (Throttle::new(&self.array), sparse.into_iter().map(|(_, id)| (id, Aim::Compact)));
        for wanted in Vec::from_iter(host.map(|id| (id, Aim::Protect)).into_iter().chain(sparse)) {
            if self.reshaper.move_zone(wanted, false, &throttle).await.is_ok() {
                return true;
            }
        }
        false
    }
}
