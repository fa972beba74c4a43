//! The zone table as last committed, and what is being done to its zones. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::loan::LentRows;
use crate::block::Stamp;
use crate::format::{Bitmap, Image, Layout, Row, SpaceMap, VirtualBlock, Zone, ZoneId};
use crate::placement::SpaceAccount;
use crate::servers::{Revision, ServerSetState};

pub struct ZoneTable {
    zones: Vec<Zone>,
    account: SpaceAccount,
    /// Of the servers, when the account was last brought up to date.
    counted: Revision,
    /// Stripes that are being rewritten in place, by first block. Readers take them from here.
    staged: BTreeMap<VirtualBlock, Image>,
    /// Counts refills and moves, so that a reader can tell that one overtook it.
    rewrites: u64,
    /// The zone that is being copied, and where to. No transaction writes in it.
    moving: Option<(ZoneId, Arc<Layout>)>,
    /// Nor in these, which are being emptied.
    pub(super) evacuating: BTreeSet<ZoneId>,
    pinned: Option<PinnedMaps>,
    /// They are made only while commits are paused, so a transaction knows of all.
    pub(super) loans: BTreeMap<Stamp, LentRows>,
}

/// The pinned commit's maps of the zones that have changed since. Their live blocks are not reused.
struct PinnedMaps {
    holder: Stamp,
    maps: BTreeMap<ZoneId, Arc<SpaceMap>>,
}

impl ZoneTable {
    pub(super) fn new(servers: &ServerSetState) -> ZoneTable {
        ZoneTable {
            zones: Vec::new(),
            account: SpaceAccount::new(servers.proposed(), &[]),
            counted: servers.revision(),
            staged: BTreeMap::new(),
            rewrites: 0,
            moving: None,
            evacuating: BTreeSet::new(),
            pinned: None,
            loans: BTreeMap::new(),
        }
    }

    pub fn zones(&self) -> &[Zone] {
        &self.zones
    }

    pub fn zone(&self, id: ZoneId) -> &Zone {
        &self.zones[id.index()]
    }

    pub fn account(&self) -> &SpaceAccount {
        &self.account
    }

    /// Brings the account up to date with what has happened to the servers.
    pub(super) fn follow(&mut self, servers: &ServerSetState) {
        let (before, now) = (self.counted, servers.revision());
        if before.shape != now.shape {
            self.account = SpaceAccount::new(servers.proposed(), &self.zones);
        }
        if before != now {
            self.account.set_disks(servers.proposed(), servers.disk_rows());
            self.counted = now;
        }
    }

    /// Takes in the whole table.
    pub(super) fn load(&mut self, servers: &mut ServerSetState, zones: Vec<Zone>) {
        self.zones = zones;
        self.recount(servers);
    }

    fn recount(&mut self, servers: &mut ServerSetState) {
        servers.set_zones(self.zones.iter().map(|zone| &*zone.layout));
        (self.account, self.counted) =
            (SpaceAccount::new(servers.proposed(), &self.zones), servers.revision());
        self.account.set_disks(servers.proposed(), servers.disk_rows());
    }

    /// Replaces and appends entries, in order, as their commit becomes current.
    pub(super) fn install(&mut self, servers: &mut ServerSetState, zones: BTreeMap<ZoneId, Zone>) {
        self.follow(servers);
        // A zone that lies where the account foresaw it is already part of the capacity.
        let mut foreseen = true;
        for (id, zone) in zones {
            self.account.count(&zone, u64::saturating_add);
            if let Some(entry) = self.zones.get_mut(id.index()) {
                foreseen &= entry.layout == zone.layout;
                self.account.count(&std::mem::replace(entry, zone), u64::saturating_sub);
            } else {
                foreseen &= self.account.add_zone(&zone.layout);
                servers.add_zone(&zone.layout);
                self.zones.push(zone);
            }
        }
        if foreseen {
            self.account.set_disks(servers.proposed(), servers.disk_rows());
        } else {
            self.recount(servers);
        }
    }

    pub(super) fn rewrites(&self) -> u64 {
        self.rewrites
    }

    /// The new image of a stripe that is being rewritten in place.
    pub(super) fn staged(&self, row: &Row) -> Option<&Image> {
        self.staged.get(&row.first_block())
    }

    /// From now on these stripes, and no others, are being rewritten in place.
    pub(super) fn set_staged(&mut self, stripes: &[(Row, Image)]) {
        self.rewrites += 1;
        self.staged =
            stripes.iter().map(|(row, image)| (row.first_block(), image.clone())).collect();
    }

    /// The zone that is being copied, and where to.
    pub fn moving(&self) -> Option<&(ZoneId, Arc<Layout>)> {
        self.moving.as_ref()
    }

    pub(super) fn begin_move(&mut self, id: ZoneId, to: Arc<Layout>) {
        self.moving = Some((id, to));
    }

    pub(super) fn complete_move(&mut self) {
        (self.moving, self.rewrites) = (None, self.rewrites + 1);
    }

    /// Lets transactions write to the zone again. Its copy is void.
    pub fn abandon_move(&mut self) {
        self.moving = None;
    }

    pub(super) fn loans_in(&self, zone: ZoneId) -> impl Iterator<Item = &LentRows> {
        self.loans.values().filter(move |lent| lent.zone == zone)
    }

    pub fn lent_rows(&self, zone: ZoneId) -> Bitmap {
        let mut rows = Bitmap::default();
        self.loans_in(zone).flat_map(|lent| &lent.rows).for_each(|row| rows.set(*row, true));
        rows
    }

    /// Ends the loans in these zones that have not been redeemed. Says whether there were any.
    pub(super) fn call_in_loans(&mut self, is_wanted: impl Fn(ZoneId) -> bool) -> bool {
        let before = self.loans.len();
        self.loans.retain(|_, lent| lent.is_redeemed || !is_wanted(lent.zone));
        self.loans.len() < before
    }

    /// Says whether the zone has no loan left. One that has been redeemed ends with the next commit.
    pub fn clear_of_loans(&mut self, zone: ZoneId) -> bool {
        self.call_in_loans(|lent| lent == zone);
        self.loans_in(zone).next().is_none()
    }

    /// Pins the last commit for `holder`, in place of any other.
    pub(super) fn pin_commit(&mut self, holder: Stamp) {
        self.pinned = Some(PinnedMaps { holder, maps: BTreeMap::new() });
    }

    pub(super) fn pin_holder(&self) -> Option<Stamp> {
        Some(self.pinned.as_ref()?.holder)
    }

    /// Says whether a commit was pinned.
    pub(super) fn unpin_commit(&mut self) -> bool {
        self.pinned.take().is_some()
    }

    /// The pinned commit's map of a zone, if that has changed since.
    pub fn pinned_map(&self, zone: ZoneId) -> Option<Arc<SpaceMap>> {
        self.pinned.as_ref()?.maps.get(&zone).cloned()
    }

    /// Called as a transaction first touches a zone. Returns the blocks it must leave alone.
    pub(super) fn pin_map(
        &mut self,
        zone: ZoneId,
        committed: &Arc<SpaceMap>,
    ) -> Option<Arc<SpaceMap>> {
        Some(self.pinned.as_mut()?.maps.entry(zone).or_insert_with(|| committed.clone()).clone())
    }
}
