//! The journal: records that are durable after one round to `m + 1` servers, ahead of a commit.
//!
//! Each mount starts a chain of its own. The records for one commit form a segment, and the root
//! names the first segment that it does not include.
//!
//! Invariants:
//! - Records are replayed in order and without gaps, so none is sent after one that is in doubt.
//! - Any takeover reads from one of a record's servers, since it never does without all of them. So a
//!   server that has lost its records gets no vote until a commit has made them needless.
//! - A record that was written after a commit is replayed only onto that commit. It may point to
//!   that commit's blocks, or change a tree that it rolled back to.
//! - A mount serves only once a root has closed the chain that it found.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout_at};

use super::error::Deposed;
use super::session::Session;
use super::state::ServerSetState;
use super::{RETRY, ServerSet};
use crate::block::Stamp;
use crate::format::{Contents, JournalRecord, JournalRef, ServerId};
use crate::placement::journal_blocks;
use crate::protocol::{CallError, JournalPlace, MAX_RECORD_BLOCKS, Reply, Request, record_blocks};
use crate::safety::Rule;

/// After this long a commit takes over, which can do without a slow server.
const RECORD_TIMEOUT: Duration = Duration::from_millis(250);
/// For so long afterwards that server gets no record.
const REST: Duration = Duration::from_secs(2);

/// This mount's chain.
#[derive(Default)]
pub struct Journal {
    chain: Option<Stamp>,
    /// The segment that was last written to.
    segment: u64,
    next_index: u32,
    tail: Tail,
    /// How much of the segment's region each server has used.
    used: BTreeMap<usize, u32>,
    /// The server that is next in turn.
    turn: usize,
    /// A server waits for the segments below this to be committed.
    awaited: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Tail {
    Open,
    /// The segment is complete, so the next may follow it.
    Closed,
    /// Its last record may or may not be there. Only its commit lets the journal go on.
    #[default]
    InDoubt,
}

/// Once a replay has a copy of each record, it waits so long for the other copies, in case one has rotted.
const LAST_COPIES_WAIT: Duration = Duration::from_secs(2);

fn has_gap<'a>(records: impl Iterator<Item = &'a JournalRecord>) -> bool {
    let indices = BTreeSet::from_iter(records.map(|record| record.index));
    indices.last().is_some_and(|last| *last as usize >= indices.len())
}

impl ServerSetState {
    /// The root's journal, if it is this mount's.
    fn own_journal(&self) -> Option<JournalRef> {
        self.committed.contents.journal.filter(|journal| Some(journal.chain) == self.journal.chain)
    }

    /// What the takeover has found missing from the last mount's journal.
    pub fn journal_loss(&self) -> Option<&str> {
        self.journal_loss.as_deref()
    }

    /// What the next commit says of the journal. It closes a chain that this mount found.
    pub fn journal_after_commit(&self) -> Option<JournalRef> {
        self.own_journal().map(|journal| JournalRef { first: journal.first + 1, ..journal })
    }

    /// Starts this mount's chain at segment `first`, and returns the contents that name it.
    pub fn start_journal(&mut self, first: u64) -> Contents {
        let (chain, blocks) = (self.next_stamp(), journal_blocks(&self.proposed));
        self.journal = Journal { chain: Some(chain), ..Journal::default() };
        let journal = Some(JournalRef { chain, first, blocks });
        Contents { journal, ..self.committed.contents.clone() }
    }

    /// The contents of this mount's last root, once all that it accepted has been committed.
    pub fn end_journal(&mut self) -> Contents {
        self.proposed.shrink_allowance = 0;
        let journal = self.committed.contents.journal.filter(|_| self.own_journal().is_none());
        Contents { journal, ..self.committed.contents.clone() }
    }

    /// Takes the next place in `segment`, if a replay would reach it. It is in doubt from here on.
    fn next_record(&mut self, segment: u64) -> Option<(JournalRef, u32)> {
        let (root, journal) = (self.own_journal()?, &mut self.journal);
        let tail = std::mem::replace(&mut journal.tail, Tail::InDoubt);
        let follows = match segment.checked_sub(journal.segment)? {
            0 => tail == Tail::Open,
            step => {
                segment == root.first
                    || (step == 1 && tail == Tail::Closed)
                    || !Rule::ChainRecords.holds()
            }
        };
        if std::mem::replace(&mut journal.segment, segment) != segment {
            (journal.next_index, journal.used) = (0, BTreeMap::new());
        }
        journal.next_index += 1;
        (follows && (root.first..=root.first + 1).contains(&segment))
            .then_some((root, journal.next_index - 1))
    }

    /// Finds room for a record on the next `m + 1` servers in turn that are not all lost together.
    fn place_record(
        &mut self,
        root: JournalRef,
        blocks: u32,
    ) -> Option<Vec<(ServerId, Arc<Session>, JournalPlace)>> {
        let (copies, servers) = (
            if Rule::MirrorRecords.holds() { self.proposed.journal_copies() } else { 1 },
            self.links.len(),
        );
        let has_room = |server: usize| self.disk_rows[server] >= 2 * u64::from(root.blocks);
        let Journal { segment, used, turn, .. } = &mut self.journal;
        let (mut places, mut holders) = (Vec::new(), Vec::new());
        let config = &self.proposed;
        let together = |holders: &[ServerId]| {
            if Rule::SpreadRecords.holds() && copies > 1 {
                config.lost_together(holders)
            } else {
                0
            }
        };
        let helps = |holders: &[ServerId], id| {
            holders.len() + 1 < copies
                || together(&[holders, &[id]].concat()) < together(holders).max(1)
        };
        let mut is_placed = false;
        for server in (*turn..*turn + servers).map(|server| server % servers) {
            let (id, used) = (ServerId(server as u16), used.entry(server).or_default());
            let link = &self.links[server];
            if let Ok(session) = &link.session
&& !(link.is_stalled() || link.is_retiring || link.no_records_until > Instant::now())
                && !is_placed
                && self.proposed.takes_records(id) && self.proposed.member(id).voter
                // On a disk that is nearly full, what is left belongs to commits.
                && has_room(server)
                && *used + blocks <= root.blocks
                && helps(&holders, id)
            {
                let place = JournalPlace {
                    chain: root.chain,
                    segment: *segment,
                    block: *used,
                    blocks: root.blocks,
                };
                places.push((id, session.clone(), place));
                holders.push(id);
                is_placed = holders.len() >= copies && together(&holders) == 0;
                (*used, *turn) = (*used + blocks, server + 1);
            }
        }
        (self.confirmed && is_placed && blocks <= MAX_RECORD_BLOCKS).then_some(places)
    }
}

impl ServerSet {
    /// Appends a record to `segment`, as its last if it `closes` it. One call at a time.
    /// If this returns false or is cancelled, only the segment's commit can make it durable.
    pub async fn log(&self, segment: u64, payload: Bytes, closes: bool) -> bool {
        let Some((root, index)) = self.lock().next_record(segment) else { return false };
        let record =
            JournalRecord { index, closes, follows_commit: segment == root.first, payload }
                .seal(self.settings.key.as_ref(), root.chain, segment)
                .encode();
        let Some(places) = self.lock().place_record(root, record_blocks(record.len())) else {
            return false;
        };
        let mut working: Vec<_> = places.iter().map(|(id, ..)| *id).collect();
        let call = |(id, session, place): (ServerId, Arc<Session>, JournalPlace)| {
            let request = Request::Log(place, record.clone());
            async move { (id, session.call(request).await.is_ok()) }
        };
        let mut calls: FuturesUnordered<_> = places.into_iter().map(call).collect();
        let (start, mut durable) = (Instant::now(), true);
        while let Ok(Some((id, stored))) = timeout_at(start + RECORD_TIMEOUT, calls.next()).await {
            working.retain(|other| *other != id);
            durable &= stored;
        }
        if !working.is_empty() {
            let mut state = self.lock();
            working
                .iter()
                .for_each(|id| state.link_mut(*id).no_records_until = Instant::now() + REST);
            return false;
        }
        if durable {
            self.lock().journal.tail = if closes { Tail::Closed } else { Tail::Open };
        }
        durable
    }

    /// Waits until every record written so far has been made needless by a commit.
    pub(crate) async fn outlive_journal(&self) -> Result<(), Deposed> {
        let awaited = self.update(|state| {
            state.journal.awaited = state.journal.segment + 1;
            state.journal.awaited
        });
        let outlived = |state: &mut ServerSetState| match state.own_journal() {
            Some(journal) => journal.first >= awaited,
            None => state.committed.contents.journal.is_none(),
        };
        self.wait_until(|state| outlived(state).then_some(())).await
    }

    /// Waits until a server cannot get its vote without a commit.
    pub(crate) async fn commit_needed(&self) {
        let needed = |state: &mut ServerSetState| {
            state.own_journal().filter(|journal| journal.first < state.journal.awaited)
        };
        let _ = self.wait_until(needed).await;
    }

    fn note_journal_loss(&self, what: String) {
        log::error!("{what}");
        self.lock().journal_loss = Some(what);
    }

    /// What the last mount logged and did not commit, in order.
    pub async fn unreplayed(&self) -> Result<Vec<Bytes>, Deposed> {
        let Some(journal) = self.lock().committed.contents.journal else { return Ok(Vec::new()) };
        let mut payloads = Vec::new();
        for segment in [journal.first, journal.first.saturating_add(1)] {
            let (mut records, mut closed) = (self.read_segment(journal, segment).await?, false);
            for record in (0..).map_while(|index| records.remove(&index)) {
                if record.follows_commit && segment != journal.first {
                    self.note_journal_loss(
                        "every copy of a commit is lost; the changes after it are undone"
                            .to_owned(),
                    );
                    return Ok(payloads);
                }
                payloads.push(record.payload);
                closed = record.closes;
            }
            if !records.is_empty() {
                self.note_journal_loss(
                    "every copy of a journal record is lost; the changes from there on are undone"
                        .to_owned(),
                );
            }
            if !closed && Rule::ChainRecords.holds() {
                break;
            }
        }
        Ok(payloads)
    }

    /// Asks every server that has promised, until those that have not answered are a tolerated set.
    async fn read_segment(
        &self,
        journal: JournalRef,
        segment: u64,
    ) -> Result<BTreeMap<u32, JournalRecord>, Deposed> {
        let read = |(id, session): (ServerId, Arc<Session>)| async move {
            let (mut records, mut block, mut whole) = (Vec::new(), 0, true);
            while block < journal.blocks {
                let place =
                    JournalPlace { chain: journal.chain, segment, block, blocks: journal.blocks };
                match session.call(Request::ReadLog(place)).await? {
                    Reply::Records(found) if found.next > block => {
                        records.extend(found.records.iter().filter_map(|record| {
                            JournalRecord::decode(record)?.open(
                                self.settings.key.as_ref(),
                                journal.chain,
                                segment,
                            )
                        }));
                        block = found.next;
                        whole &= !found.unreadable;
                    }
                    _ => return Err(session.fail(CallError::wrong_reply())),
                }
            }
            Ok((id, records, whole))
        };
        loop {
            let connected = |state: &mut ServerSetState| {
                let session = |id| Some((id, state.session(id)?.clone()));
                Some((
                    state.proposed.ids().filter_map(session).collect::<Vec<_>>(),
                    state.proposed.clone(),
                ))
            };
            let (sessions, config) = self.wait_until(connected).await?;
            let asked: Vec<_> = sessions.iter().map(|(id, _)| *id).collect();
            let mut reads = FuturesUnordered::from_iter(sessions.into_iter().map(read));
            let (mut answers, mut until) = (Vec::<(_, Vec<_>, bool)>::new(), None);
            while let Some(answer) = match until {
                Some(until) => timeout_at(until, reads.next()).await.ok().flatten(),
                None => reads.next().await,
            } {
                answers.extend(answer);
                let is_whole = |id| answers.iter().any(|(from, _, whole)| *from == id && *whole);
                let is_covered = config.is_covered_by(|id| config.member(id).voter && is_whole(id));
                until = (is_covered && !has_gap(answers.iter().flat_map(|it| &it.1)))
                    .then(|| until.unwrap_or_else(|| Instant::now() + LAST_COPIES_WAIT));
            }
            let answer =
                |id| answers.iter().find(|(from, ..)| *from == id).map(|(.., whole)| *whole);
            // What one server cannot read, one that is still starting may hold.
            let hoped_for = |id: &ServerId| {
                asked.contains(id)
                    || (config.member(*id).voter && !self.settings.assume_lost.contains(id))
            };
            let all_answered = config.ids().filter(hoped_for).all(|id| answer(id).is_some());
            let counts = |id| {
                config.member(id).voter && answer(id).is_some_and(|whole| whole || all_answered)
            };
            let will_do =
                |state: &ServerSetState| state.is_salvage || state.are_all_but_excused(counts);
            if config.is_covered_by(counts) || will_do(&self.lock()) {
                let doubtful = Vec::from_iter(answers.iter().filter(|(.., whole)| !whole));
                self.update(|state| {
                    doubtful.iter().for_each(|(id, ..)| state.link_mut(*id).is_journal_due = true)
                });
                let doubtful = doubtful.len();
                if doubtful >= config.journal_copies() && segment == journal.first {
                    self.note_journal_loss(format!(
                        "{doubtful} servers have lost some of their journal, so what was synced in the last seconds before the crash may be undone"
                    ));
                }
                let records = answers.into_iter().flat_map(|(_, records, _)| records);
                return Ok(records.map(|record| (record.index, record)).collect());
            }
            sleep(RETRY).await;
        }
    }
}
