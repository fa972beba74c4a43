//! The servers and the zone table in one instant, for the questions that take both.

use std::collections::BTreeSet;

use parking_lot::MutexGuard;

use super::Array;
use super::table::ZoneTable;
use crate::block::Stamp;
use crate::format::{
    Cell, ColumnEvidence, Contents, Found, Row, ServerId, VirtualBlock, ZONES_PER_PAGE, ZoneId,
    stripe,
};
use crate::safety::Rule;
use crate::servers::{Deposed, ServerSetState};

/// Holds both locks, and so is never kept across I/O.
pub struct ArrayState<'a> {
    pub servers: MutexGuard<'a, ServerSetState>,
    pub table: MutexGuard<'a, ZoneTable>,
}

/// Which servers lacked writes before some stripes were read. One that catches up during the read may
/// answer with what it had before, so its mark afterwards proves nothing.
pub struct Laggards {
    behind: BTreeSet<(ServerId, ZoneId)>,
    /// Those that will store their writes by themselves.
    slow: Vec<ServerId>,
}

impl Laggards {
    pub fn slow_server_of(&self, row: &Row) -> Option<ServerId> {
        row.cells().map(|cell| cell.server).find(|id| self.slow.contains(id))
    }
}

impl Array {
    pub(crate) fn lock(&self) -> ArrayState<'_> {
        let (servers, mut table) = (self.servers.lock(), self.table.lock());
        table.follow(&servers);
        ArrayState { servers, table }
    }

    /// Makes a change, and wakes those who wait on the servers.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut ArrayState) -> T) -> T {
        let result = change(&mut self.lock());
        self.servers.notify();
        result
    }

    /// Waits until `ready` gives a value. It may look at the table, and not at its account.
    pub(crate) async fn wait_until<T>(
        &self,
        mut ready: impl FnMut(&ServerSetState, &ZoneTable) -> Option<T>,
    ) -> Result<T, Deposed> {
        self.servers.wait_until(|servers| ready(servers, &self.table.lock())).await
    }

    pub(crate) fn lock_unless_deposed(&self) -> Result<ArrayState<'_>, Deposed> {
        Some(self.lock()).filter(|state| !state.servers.is_deposed()).ok_or(Deposed)
    }
}

impl ArrayState<'_> {
    /// As last committed.
    pub fn contents(&self) -> &Contents {
        &self.servers.committed().contents
    }

    /// The stripe that holds `block`, and its column there.
    pub fn locate(&self, block: VirtualBlock) -> Option<(Row, usize)> {
        let (zone, offset) = (block.zone(), block.offset());
        // Until the table is loaded, only the zones that hold its pages are known.
        let layout = match self.table.zones().get(zone.index()) {
            Some(zone) => &zone.layout,
            None if zone.index() % ZONES_PER_PAGE != 0 => return None,
            None => &self.contents().pages.get(zone.index() / ZONES_PER_PAGE)?.host,
        };
        let row = Row { zone, layout: layout.clone(), row: offset / layout.k() };
        layout.covers(offset).then_some((row, (offset % layout.k()) as usize))
    }

    /// The stamp of the last committed write in a zone.
    pub fn latest(&self, zone: ZoneId) -> Stamp {
        let table = self.table.zones().get(zone.index()).map_or(Stamp::MAX, |zone| zone.latest);
        self.contents().refilled.get(&zone).map_or(table, |&refill| refill.max(table))
    }

    /// Whether the server is known to have every committed write in `zone`.
    pub fn is_current(&self, id: ServerId, zone: ZoneId) -> bool {
        let member = self.servers.member(id);
        !member.is_marked() || !member.may_lack(zone, self.latest(zone))
    }

    /// Whether it is current, or has every write together with its predecessor.
    fn has_writes(&self, id: ServerId, zone: ZoneId) -> bool {
        self.is_current(id, zone) || self.servers.is_covered(id)
    }

    pub fn laggards(&self, rows: &[Row]) -> Laggards {
        let zones = rows.chunk_by(|a, b| a.zone == b.zone).map(|rows| &rows[0]);
        let places = zones.flat_map(|row| row.cells().map(|cell| (cell.server, row.zone)));
        let behind = BTreeSet::from_iter(places.filter(|(id, zone)| !self.has_writes(*id, *zone)));
        let slow = behind.iter().map(|(id, _)| *id).filter(|id| self.servers.owes(*id)).collect();
        Laggards { behind, slow }
    }

    /// Pairs each column's answer, if it gave one, with what is known of its server.
    pub fn evidence(
        &self,
        row: &Row,
        answers: impl Iterator<Item = Option<Option<Stamp>>>,
        laggards: &Laggards,
    ) -> Vec<ColumnEvidence> {
        let column = |(cell, answer): (Cell, Option<Option<Stamp>>)| ColumnEvidence {
            answered: answer.is_some(),
            stamp: answer.flatten(),
            current: self.has_writes(cell.server, row.zone)
                && !(laggards.behind.contains(&(cell.server, row.zone))
                    && Rule::JudgeByEarlierMarks.holds()),
        };
        row.cells().zip(answers).map(column).collect()
    }

    pub fn evidence_of(
        &self,
        row: &Row,
        found: &[Found],
        laggards: &Laggards,
    ) -> Vec<ColumnEvidence> {
        let answer = |found: &Found| {
            (!found.is_silent()).then(|| found.valid().map(|block| block.tag.stamp))
        };
        self.evidence(row, found.iter().map(answer), laggards)
    }

    pub fn last_write(&self, row: &Row, found: &[Found], laggards: &Laggards) -> Option<Stamp> {
        stripe::last_write(&self.evidence_of(row, found, laggards), row.k())
    }
}
