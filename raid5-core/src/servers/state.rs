//! All that the array knows, under one lock that is never held across I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::disconnected::Absence;
use super::journal::Journal;
use super::link::Link;
use super::session::Session;
use crate::array::Pinned;
use crate::block::Stamp;
use crate::format::{
    Cell, Image, Layout, Member, Role, Root, Row, ServerId, VirtualBlock, Witness, ZONES_PER_PAGE,
    Zone, ZoneId,
};
use crate::maintenance::Reshaping;
use crate::placement::Ledger;
use crate::protocol::{Promise, Room, SealedRoot};

pub struct State {
    /// The committed contents, and the members as the next root will show them.
    pub root: Root,
    /// The committed table.
    pub zones: Vec<Zone>,
    pub links: Vec<Link>,
    pub promise: Promise,
    /// Enough voters have given the promise, so writing may go on.
    pub confirmed: bool,
    /// The takeover is complete: the found root is committed, and its table loaded.
    pub open: bool,
    pub deposed: bool,
    /// The stamp of the root that this mount started from.
    pub found: Stamp,
    /// The newest root of this mount, committed or not.
    pub offered: Option<SealedRoot>,
    /// The servers and `k` of each zone written since the last flush.
    pub touched: BTreeSet<(Vec<ServerId>, usize)>,
    /// Stripes that are being rewritten in place, by first block. Readers take them from here.
    pub staged: BTreeMap<VirtualBlock, Image>,
    /// Counts refills and moves, so that a reader can tell that one overtook it.
    pub rewrites: u64,
    /// The zone that is being copied, and where to. No transaction writes in it.
    pub moving: Option<(ZoneId, Arc<Layout>)>,
    pub reshaping: Reshaping,
    pub pinned: Option<Pinned>,
    pub journal: Journal,
    pub ledger: Ledger,
    counter: u64,
}

impl State {
    pub fn new(root: Root, promise: Promise, links: Vec<Link>) -> State {
        State {
            found: root.stamp,
            ledger: Ledger::new(&root, &[]),
            root,
            zones: Vec::new(),
            links,
            promise,
            confirmed: false,
            open: false,
            deposed: false,
            offered: None,
            touched: BTreeSet::new(),
            staged: BTreeMap::new(),
            rewrites: 0,
            moving: None,
            reshaping: Reshaping::default(),
            pinned: None,
            journal: Journal::default(),
            counter: 0,
        }
    }

    pub fn next_stamp(&mut self) -> Stamp {
        self.counter += 1;
        Stamp { epoch: self.promise.epoch, counter: self.counter }
    }

    pub fn member(&self, id: ServerId) -> &Member {
        self.root.member(id)
    }

    pub fn member_mut(&mut self, id: ServerId) -> &mut Member {
        &mut self.root.members[id.index()]
    }

    pub fn link(&self, id: ServerId) -> &Link {
        &self.links[id.index()]
    }

    pub fn link_mut(&mut self, id: ServerId) -> &mut Link {
        &mut self.links[id.index()]
    }

    pub fn session(&self, id: ServerId) -> Option<&Arc<Session>> {
        self.link(id).session.as_ref().ok()
    }

    pub fn is_connected(&self, id: ServerId) -> bool {
        self.session(id).is_some()
    }

    /// Names a server in a message.
    pub fn name(&self, id: ServerId) -> String {
        format!("server {id} ({})", crate::text::printable(self.member(id).address.as_bytes()))
    }

    /// How many servers can fail: `m`.
    pub fn parity(&self) -> usize {
        self.ledger.parity.min(self.root.quorum_parity.into())
    }

    /// Whether the server uses up one of the `m` failures.
    pub fn has_failed(&self, id: ServerId) -> bool {
        !self.is_connected(id) || self.member(id).is_marked()
    }

    /// Whether parity would still cover every failure if `also` failed too.
    pub fn parity_covers(&self, also: &[ServerId]) -> bool {
        let failed = self.root.ids().filter(|id| self.has_failed(*id) || also.contains(id));
        failed.count() <= self.parity()
    }

    /// The servers that reads should do without: those lately slow, if parity covers them.
    pub fn shunned(&self) -> Vec<ServerId> {
        let now = tokio::time::Instant::now();
        let slow: Vec<_> =
            self.root.ids().filter(|id| self.link(*id).shunned_until > now).collect();
        if self.parity_covers(&slow) { slow } else { Vec::new() }
    }

    /// False when work may have to wait for a server to return.
    pub fn is_available(&self) -> bool {
        let all_connected = self.root.ids().all(|id| self.is_connected(id));
        self.confirmed && !self.deposed && (all_connected || self.parity_covers(&[]))
    }

    pub fn blocks_moved(&self) -> u64 {
        self.links.iter().map(|link| link.counters.blocks_moved()).sum()
    }

    pub fn disconnect(&mut self, id: ServerId, why: Absence) {
        let earlier = std::mem::replace(&mut self.link_mut(id).session, Err(why.clone()));
        match earlier {
            Ok(session) => session.end(),
            Err(earlier) if std::mem::discriminant(&earlier) == std::mem::discriminant(&why) => {
                return;
            }
            Err(_) => {}
        }
        if !self.deposed && why != Absence::Dialing {
            log::warn!("{} {}", self.name(id), why.explain(id));
        }
    }

    pub fn depose(&mut self) {
        self.deposed = true;
        self.root.listed().for_each(|id| self.disconnect(id, Absence::Taken));
    }

    /// The stripe that holds `block`, and its column there.
    pub fn locate(&self, block: VirtualBlock) -> Option<(Row, usize)> {
        let (zone, offset) = (block.zone(), block.offset());
        // Until the table is loaded, only the zones that hold its pages are known.
        let layout = match self.zones.get(zone.index()) {
            Some(zone) => &zone.layout,
            None if zone.index() % ZONES_PER_PAGE != 0 => return None,
            None => &self.root.contents.pages.get(zone.index() / ZONES_PER_PAGE)?.host,
        };
        let row = Row { zone, layout: layout.clone(), row: offset / layout.k() };
        layout.covers(offset).then_some((row, (offset % layout.k()) as usize))
    }

    /// The stamp of the last committed write in a zone.
    pub fn latest(&self, zone: ZoneId) -> Stamp {
        let table = self.zones.get(zone.index()).map_or(Stamp::MAX, |zone| zone.latest);
        self.root.contents.refilled.get(&zone).map_or(table, |&refill| refill.max(table))
    }

    /// Whether the server is known to have every committed write in `zone`.
    pub fn is_current(&self, id: ServerId, zone: ZoneId) -> bool {
        let member = self.member(id);
        !member.is_marked() || !member.may_lack(zone, self.latest(zone))
    }

    /// Pairs each column's answer, if it gave one, with what is known of its server.
    pub fn witnesses(
        &self,
        row: &Row,
        answers: impl Iterator<Item = Option<Option<Stamp>>>,
    ) -> Vec<Witness> {
        let witness = |(cell, answer): (Cell, Option<Option<Stamp>>)| Witness {
            answered: answer.is_some(),
            stamp: answer.flatten(),
            current: self.is_current(cell.server, row.zone),
        };
        row.cells().zip(answers).map(witness).collect()
    }

    /// Sums the table up, after it or the servers changed wholesale.
    pub fn measure(&mut self) {
        self.ledger = Ledger::new(&self.root, &self.zones);
        self.measure_disks();
    }

    fn measure_disks(&mut self) {
        let in_use = |member: &Member| matches!(member.role, Role::Active | Role::Leaving);
        let links = self.links.iter().zip(&self.root.members);
        let rooms: Vec<_> =
            links.map(|(link, member)| link.room.filter(|_| in_use(member))).collect();
        self.ledger.set_rooms(&self.root, &rooms);
    }

    /// Replaces and appends entries of the table, in order.
    pub fn set_zones(&mut self, zones: BTreeMap<ZoneId, Zone>) {
        // A zone that lies where the ledger foresaw it is already part of the capacity.
        let mut foreseen = true;
        for (id, zone) in zones {
            self.ledger.count(&zone, u64::saturating_add);
            if let Some(entry) = self.zones.get_mut(id.index()) {
                foreseen &= entry.layout == zone.layout;
                self.ledger.count(&std::mem::replace(entry, zone), u64::saturating_sub);
            } else {
                let planned = self.ledger.planner.grow(zone.layout.slab, |_| true);
                foreseen &= planned.as_ref() == Some(&zone.layout);
                self.zones.push(zone);
            }
        }
        if foreseen { self.measure_disks() } else { self.measure() }
    }

    pub fn set_room(&mut self, id: ServerId, room: Room) {
        self.link_mut(id).room = Some(room);
        self.root.overdraft =
            self.root.overdraft.max(self.member(id).size.saturating_sub(room.size));
        let resized = std::mem::replace(&mut self.member_mut(id).size, room.size) != room.size;
        if resized { self.measure() } else { self.measure_disks() }
    }
}
