//! Lends free stripes to a writer that stores blocks in them by itself, outside any transaction.
//!
//! A loan lives in memory only, so a crash frees its stripes. Its stamp is older than that of any later
//! write there, so a server refuses a put that comes after the loan has ended.

use std::sync::{Arc, Weak};

use futures::future::try_join_all;

use super::allocate::is_roomy;
use super::error::ArrayError;
use super::loan_terms::LoanTerms;
use super::txn::Txn;
use super::{Array, ArrayState};
use crate::format::{Layout, ServerId, ZoneClass, ZoneId};
use crate::protocol::{ProtocolRevision, Request, Span};
use crate::safety::Rule;
use crate::servers::Session;

/// Each may cost a read of its map, while commits wait.
const MAX_ZONES_TRIED: usize = 16;

/// The zone table's entry for a loan. No transaction writes to these rows.
pub(super) struct LentRows {
    pub zone: ZoneId,
    pub rows: Vec<u32>,
    /// Pointers to its blocks may be waiting for a commit, so it can no longer be called in.
    pub is_redeemed: bool,
    /// A loan must not keep their connections open, and with those the servers' leases.
    sessions: Vec<Weak<Session>>,
    /// These servers have begun to catch up since then, which covers only committed blocks.
    passed_over: Vec<ServerId>,
}

/// Dropping it frees the stripes, but for those that a commit has made live.
pub struct Loan {
    pub(super) array: Arc<Array>,
    pub terms: LoanTerms,
}

impl LentRows {
    /// `None` once any of them has ended.
    pub(super) fn sessions(&self) -> Option<Vec<Arc<Session>>> {
        self.sessions.iter().map(|session| session.upgrade().filter(|it| !it.has_ended())).collect()
    }
}

impl Loan {
    /// The zone counts all rows before its last written one as having disk space, and a writer may leave
    /// some of them out.
    async fn reserve(&self, rows: Span) -> bool {
        let sessions =
            self.array.table.lock().loans.get(&self.terms.stamp).and_then(LentRows::sessions);
        let Some(sessions) = sessions else { return false };
        rows.count == 0
            || try_join_all(sessions.iter().map(|session| session.call(Request::Reserve(rows))))
                .await
                .is_ok()
    }

    /// Takes the writer's word that every server has flushed the first `blocks`. That counts only if
    /// each has stayed connected since the loan was made: it could otherwise have lost them unnoticed.
    pub fn redeem(self, blocks: usize) -> Option<Arc<Loan>> {
        let mut table = self.array.table.lock();
        let is_steady =
            |lent: &&mut LentRows| lent.sessions().is_some() || !Rule::RedeemSteadyLoans.holds();
        let lent = table.loans.get_mut(&self.terms.stamp).filter(is_steady);
        let is_redeemed = lent.filter(|_| blocks <= self.terms.blocks()).map(|lent| {
            lent.rows.truncate(blocks.div_ceil(self.terms.layout.k() as usize));
            lent.is_redeemed = true;
        });
        drop(table);
        is_redeemed.map(|()| Arc::new(self))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.array.table.lock().loans.remove(&self.terms.stamp);
    }
}

impl ArrayState<'_> {
    /// `None` unless each server of the layout is whole and quick, and knows of loans.
    fn sessions_for(&self, layout: &Layout) -> Option<Vec<Weak<Session>>> {
        let slow = self.servers.avoided_for_reads();
        let is_sound = |id: &ServerId| {
            !slow.contains(id)
                && !self.servers.member(*id).is_marked()
                && self.servers.knows(*id, ProtocolRevision::SECOND)
                && !self.servers.is_full(*id)
                && !self.servers.is_stock_unchecked(*id)
        };
        layout
            .servers
            .iter()
            .map(|id| self.servers.session(*id).filter(|_| is_sound(id)).map(Arc::downgrade))
            .collect()
    }

    /// A commit is under way, and may be the one that makes the redeemed blocks live.
    pub(super) fn mark_passed_over(&mut self) {
        for (stamp, lent) in self.table.loans.iter().filter(|_| Rule::CatchUpOnLoans.holds()) {
            let zone = lent.zone.block(0)..ZoneId(lent.zone.0 + 1).block(0);
            lent.passed_over
                .iter()
                .for_each(|id| self.servers.mark_behind(*id, zone.clone(), *stamp));
        }
    }
}

pub(super) enum Search {
    /// With the rows that have never been written.
    Found(LoanTerms, Span),
    /// A new zone would help.
    NoRoom,
    Blocked,
}

impl Array {
    /// Lends about `blocks`, unless that could get in anybody's way. `promised` blocks are not spent on
    /// a new zone's extra parity. Must not be cancelled, unless the array stops.
    pub async fn lend(
        self: Arc<Self>,
        blocks: u32,
        promised: u64,
    ) -> Result<Option<Loan>, ArrayError> {
        for may_grow in [true, false] {
            self.require_running()?;
            let mut txn = self.begin().await;
            txn.hold_back(promised);
            match txn.lend(blocks).await? {
                Search::Found(terms, fresh) => {
                    drop(txn);
                    let loan = Loan { array: self.clone(), terms };
                    return Ok(loan.reserve(fresh).await.then_some(loan));
                }
                Search::NoRoom if may_grow && txn.grow(ZoneClass::Data).is_some() => {
                    txn.commit_maps().await?
                }
                _ => break,
            }
        }
        Ok(None)
    }

    /// Comes before a catch-up of the server waits for the commit in progress.
    pub(crate) fn note_catch_up(&self, id: ServerId) {
        let mut table = self.table.lock();
        let redeemed = table.loans.values_mut().filter(|lent| lent.is_redeemed);
        redeemed
            .filter(|lent| !lent.passed_over.contains(&id))
            .for_each(|lent| lent.passed_over.push(id));
    }
}

impl Txn<'_> {
    pub(super) async fn lend(&mut self, blocks: u32) -> Result<Search, ArrayError> {
        let (planner, mut from, mut tries, mut search) =
            (self.planner.clone(), 0, 0, Search::NoRoom);
        // A stamp of an epoch that is not confirmed could overwrite what a rival has committed.
        if self.moving.is_some() || !self.array.servers.lock().can_commit() {
            return Ok(Search::Blocked);
        }
        while let Some(id) = self.next_zone(from, |zone| is_roomy(zone, &planner)) {
            (from, tries) = (id.0 + 1, tries + 1);
            let added = self.dirty_zones.get(&id).map(|dirty| dirty.zone.layout.clone());
            let layout = added.unwrap_or_else(|| self.array.lock().table.zone(id).layout.clone());
            if self.array.lock().sessions_for(&layout).is_none() || tries > MAX_ZONES_TRIED {
                return Ok(Search::Blocked);
            }
            let dirty = self.dirty(id).await?;
            let (written, is_unused) =
                (dirty.zone.written_rows, dirty.zone.live == 0 && dirty.lent.count() == 0);
            let wanted = blocks.div_ceil(layout.k()) as usize;
            let rows = Vec::from_iter(
                (0..layout.rows()).filter(|row| dirty.taken(*row) == 0).take(wanted),
            );
            let Some(last) = rows.last().filter(|_| rows.len() >= wanted / 4) else {
                // Another zone as small as this one would be of no use.
                search = if is_unused { Search::Blocked } else { search };
                continue;
            };
            // Those before them that are lent to others are about to take space too.
            let fresh =
                Span { slab: layout.slab, row: written, count: (last + 1).saturating_sub(written) };
            let has_disk = |id: &ServerId| {
                self.fresh_rows
                    .get(id.index())
                    .is_some_and(|rows| *rows >= 2 * u64::from(fresh.count))
            };
            let mut state = self.array.lock();
            let server = |id: &ServerId| {
                let member = state.servers.member(*id);
                Some((member.uid?, member.address.clone())).filter(|_| has_disk(id))
            };
            let servers = layout.servers.iter().map(server).collect::<Option<Vec<_>>>();
            let Some((servers, sessions)) = servers.zip(state.sessions_for(&layout)) else {
                search = Search::Blocked;
                continue;
            };
            let (stamp, checksummer) = (state.servers.next_stamp(), *self.array.checksummer());
            let lent = LentRows {
                zone: id,
                rows: rows.clone(),
                is_redeemed: false,
                sessions,
                passed_over: Vec::new(),
            };
            state.table.loans.insert(stamp, lent);
            let terms = LoanTerms { checksummer, stamp, zone: id, layout, rows, servers };
            return Ok(Search::Found(terms, fresh));
        }
        Ok(search)
    }

    /// Takes back the stripes of the loans that have not been redeemed. Says whether there were any.
    pub(super) fn break_loans(&mut self) -> bool {
        let mut table = self.array.table.lock();
        let is_any = table.call_in_loans(|_| true);
        for (id, dirty) in &mut self.dirty_zones {
            (dirty.lent, dirty.next_row) = (table.lent_rows(*id), 0);
        }
        is_any
    }
}
