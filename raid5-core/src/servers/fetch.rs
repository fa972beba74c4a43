//! Asking the servers about cells: one request a server, all at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{join, join_all};
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use super::ServerSet;
use super::session::Session;
use super::state::ServerSetState;
use crate::block::{BLOCK_SIZE, Stamp, TAG_SIZE, Tag};
use crate::format::{Block, Cell, Found, Row, ServerId, stripe};
use crate::protocol::{CallError, MAX_BLOCKS_PER_REQUEST, Reply, Request, Span};

/// A read that takes longer is answered from parity.
const HEDGE: Duration = Duration::from_millis(250);
/// While its bytes are arriving it gets this long, or twice as long as the other servers took.
const SLOW_HEDGE: Duration = Duration::from_secs(1);
const AVOID_FOR: Duration = Duration::from_secs(10);
/// How long a read waits for the first attempt to reach a predecessor.
const DIAL_WAIT: Duration = Duration::from_secs(10);
/// How long a predecessor, whose disk may be failing, gets to contradict a server that seems whole.
const SECOND_OPINION: Duration = Duration::from_secs(2);

/// Each kind names servers that are not to be asked.
#[derive(Clone, Copy)]
pub enum ReadPolicy<'a> {
    /// Waits for every connected server.
    Full(&'a [ServerId]),
    /// Gives up on slow servers, as far as parity covers them.
    Hedged(&'a [ServerId]),
}

type SessionOf = fn(&ServerSetState, ServerId) -> Option<&Arc<Session>>;

/// Some cells of one server, by their indices.
struct ServerRead {
    server: ServerId,
    session: Arc<Session>,
    indices: Vec<usize>,
    spans: Vec<Span>,
}

impl ServerRead {
    async fn send(
        mut self,
        request: fn(Vec<Span>) -> Request,
    ) -> (Result<Reply, CallError>, ServerRead) {
        (self.session.call(request(std::mem::take(&mut self.spans))).await, self)
    }
}

impl ServerSet {
    fn reads(&self, cells: &[Cell], skip: &[ServerId], session_of: SessionOf) -> Vec<ServerRead> {
        let mut by_server = BTreeMap::<ServerId, Vec<usize>>::new();
        for (index, cell) in
            cells.iter().enumerate().filter(|(_, cell)| !skip.contains(&cell.server))
        {
            by_server.entry(cell.server).or_default().push(index);
        }
        let state = self.lock();
        let mut reads = Vec::new();
        for (server, indices) in by_server {
            let Some(session) = session_of(&state, server) else { continue };
            for indices in indices.chunks(MAX_BLOCKS_PER_REQUEST) {
                let mut spans = Vec::new();
                indices
                    .iter()
                    .for_each(|&index| Span::push(&mut spans, cells[index].slab, cells[index].row));
                reads.push(ServerRead {
                    server,
                    session: session.clone(),
                    indices: indices.to_vec(),
                    spans,
                });
            }
        }
        reads
    }

    /// Reads and checks the block in each cell.
    pub(crate) async fn fetch(&self, cells: &[Cell], policy: ReadPolicy<'_>) -> Vec<Found> {
        let (skip, hedged) = match policy {
            ReadPolicy::Full(skip) => (skip, false),
            ReadPolicy::Hedged(skip) => (skip, true),
        };
        let reads = self.reads(cells, skip, ServerSetState::session);
        let mut lagging: Vec<_> =
            reads.iter().map(|read| read.server).chain(skip.iter().copied()).collect();
        let mut replies: FuturesUnordered<_> =
            reads.into_iter().map(|read| read.send(Request::Get)).collect();
        let mut found = vec![Found::Silent; cells.len()];
        let (start, mut last_reply) = (Instant::now(), Duration::ZERO);
        loop {
            let next = if hedged && self.lock().parity_covers(&lagging) {
                let asked = Vec::from_iter(lagging.iter().copied().filter(|id| !skip.contains(id)));
                tokio::select! {
                    biased;
                    next = replies.next() => next,
                    () = self.lose_patience(&asked, start, last_reply) => None,
                }
            } else if hedged {
                // Parity may come to cover them, when another server has caught up.
                let Ok(next) = timeout(HEDGE, replies.next()).await else { continue };
                next
            } else {
                replies.next().await
            };
            let Some((reply, read)) = next else { return found };
            if let Some(answered) = lagging.iter().position(|id| *id == read.server) {
                lagging.swap_remove(answered);
            }
            last_reply = start.elapsed();
            self.take_blocks(reply, read, cells, &mut found);
        }
    }

    /// Returns when these servers are not worth waiting for any more, and has later reads avoid them.
    /// A read from parity takes more of the link, so it is no cure for a slow one.
    async fn lose_patience(&self, servers: &[ServerId], start: Instant, others_took: Duration) {
        let crossing = || {
            let state = self.lock();
            servers
                .iter()
                .filter_map(|id| state.session(*id))
                .map(|session| session.bulk_traffic())
                .sum::<u64>()
        };
        let limit = start + SLOW_HEDGE.max(2 * others_took);
        let (mut next, mut before) =
            ((start + HEDGE).max(Instant::now() + HEDGE.min(others_took)), crossing());
        loop {
            sleep_until(next).await;
            if next >= limit || std::mem::replace(&mut before, crossing()) == before {
                break;
            }
            next += HEDGE;
        }
        let mut state = self.lock();
        servers
            .iter()
            .for_each(|id| state.link_mut(*id).avoided_until = Instant::now() + AVOID_FOR);
    }

    fn take_blocks(
        &self,
        reply: Result<Reply, CallError>,
        read: ServerRead,
        cells: &[Cell],
        found: &mut [Found],
    ) {
        let count = read.indices.len();
        match reply {
            Ok(Reply::Blocks(blocks))
                if blocks.tags.len() == count * TAG_SIZE
                    && blocks.data.len() == count * BLOCK_SIZE =>
            {
                for (nth, (index, tag)) in
                    read.indices.into_iter().zip(Tag::each_in(&blocks.tags)).enumerate()
                {
                    let data = blocks.data.slice(nth * BLOCK_SIZE..(nth + 1) * BLOCK_SIZE);
                    let valid = tag.position == cells[index].position
                        && self.checksummer.is_valid(&tag, &data);
                    found[index] =
                        if valid { Found::Valid } else { Found::Damaged }(Block { tag, data });
                }
            }
            _ => drop(read.session.fail(CallError::wrong_reply())),
        }
    }

    /// Reads and checks each cell on the predecessor of its server.
    pub(crate) async fn fetch_from_predecessors(&self, cells: &[Cell]) -> Vec<Found> {
        let (is_dialing, session) =
            (ServerSetState::is_dialing_predecessor, ServerSetState::predecessor_session);
        self.fetch_from_former(cells, is_dialing, session).await
    }

    /// The same with the newer block of the two, where a place remembers two predecessors.
    async fn fetch_from_all_predecessors(&self, cells: &[Cell]) -> Vec<Found> {
        let (is_dialing, session) =
            (ServerSetState::is_dialing_earlier, ServerSetState::earlier_session);
        let (later, earlier) = join(
            self.fetch_from_predecessors(cells),
            self.fetch_from_former(cells, is_dialing, session),
        )
        .await;
        let stamp = |found: &Found| found.valid().map(|block| block.tag.stamp);
        later.into_iter().zip(earlier).map(|(a, b)| std::cmp::max_by_key(a, b, stamp)).collect()
    }

    async fn fetch_from_former(
        &self,
        cells: &[Cell],
        is_dialing: fn(&ServerSetState, ServerId) -> bool,
        session_of: SessionOf,
    ) -> Vec<Found> {
        let are_tried = |state: &mut ServerSetState| {
            cells.iter().all(|cell| !is_dialing(state, cell.server)).then_some(())
        };
        let _ = timeout(DIAL_WAIT, self.wait_until(are_tried)).await;
        let reads = self.reads(cells, &[], session_of);
        let mut found = vec![Found::Silent; cells.len()];
        for (reply, read) in
            join_all(reads.into_iter().map(|read| read.send(Request::GetUnfenced))).await
        {
            self.take_blocks(reply, read, cells, &mut found);
        }
        found
    }

    /// Fills in the stripes that lack too many columns from the servers that have been replaced.
    /// The servers in `whole` lacked no write when they were asked.
    async fn complete_stripes(
        &self,
        rows: &[Row],
        found: &mut [Vec<Found>],
        policy: ReadPolicy<'_>,
        whole: &[ServerId],
    ) {
        let replaced = {
            let state = self.lock();
            Vec::from_iter(state.proposed.ids().filter(|id| state.predecessor(*id).is_some()))
        };
        let (mut wanted, mut is_needed) = (Vec::new(), false);
        for (index, (row, found)) in
            rows.iter().zip(&*found).enumerate().filter(|_| !replaced.is_empty())
        {
            let newest = stripe::stamps(found).first().copied();
            let is_newest =
                |found: &Found| found.valid().is_some_and(|block| Some(block.tag.stamp) == newest);
            let mut silent = stripe::silent(row, found);
            if let ReadPolicy::Full(skipped) = policy {
                silent.retain(|id| !skipped.contains(id));
            }
            let is_last = row
                .cells()
                .zip(found)
                .any(|(cell, found)| whole.contains(&cell.server) && is_newest(found))
                && !self.lock().is_in_doubt(&row.layout, &silent);
            // Servers that have missed a write can make a whole stripe among them, as one mirror does.
            // Where a place has changed hands, all of them can.
            let enough = match policy {
                ReadPolicy::Full(_) if !is_last => usize::MAX,
                ReadPolicy::Full(_) => row.k().max(usize::from(row.layout.parity) + 1),
                ReadPolicy::Hedged(_) => row.k(),
            };
            let agreeing = found.iter().filter(|found| is_newest(found)).count();
            if agreeing < enough {
                is_needed |= agreeing < row.k() || !is_last;
                // A successor that is silent may have a later write, unless a whole server shows the last.
                let may_lack =
                    |found: &Found| if is_last { !is_newest(found) } else { !found.is_silent() };
                let lacking = row.cells().enumerate().filter(|(column, cell)| {
                    replaced.contains(&cell.server) && may_lack(&found[*column])
                });
                wanted.extend(lacking.map(|(column, cell)| (index, column, cell, newest)));
            }
        }
        if wanted.is_empty() {
            return;
        }
        let cells = Vec::from_iter(wanted.iter().map(|(_, _, cell, _)| *cell));
        let fetch = self.fetch_from_all_predecessors(&cells);
        let old = match is_needed {
            true => fetch.await,
            false => timeout(SECOND_OPINION, fetch).await.unwrap_or_default(),
        };
        for ((index, column, _, newest), old) in wanted.into_iter().zip(old) {
            // An older block would only make a server that is silent seem to have answered.
            if old.valid().is_some_and(|block| Some(block.tag.stamp) >= newest) {
                found[index][column] = old;
            }
        }
    }

    /// Reads every column of each stripe.
    pub(crate) async fn fetch_stripes(
        &self,
        rows: &[Row],
        policy: ReadPolicy<'_>,
    ) -> Vec<Vec<Found>> {
        let cells: Vec<_> = rows.iter().flat_map(Row::cells).collect();
        let whole = {
            let state = self.lock();
            Vec::from_iter(state.proposed.ids().filter(|id| !state.member(*id).is_marked()))
        };
        let mut found = by_row(rows, self.fetch(&cells, policy).await);
        self.complete_stripes(rows, &mut found, policy, &whole).await;
        found
    }

    /// Has the servers report their own columns of each stripe: `None` for no answer, else the
    /// stamp of a sound block. Each verifies the blocks stamped `verify_from` it or later.
    pub(crate) async fn check_stripes(
        &self,
        rows: &[Row],
        verify_from: impl Fn(ServerId) -> Stamp,
    ) -> Vec<Vec<Option<Option<Stamp>>>> {
        let cells: Vec<_> = rows.iter().flat_map(Row::cells).collect();
        by_row(rows, self.check(&cells, verify_from).await)
    }

    /// The same for single cells.
    pub(crate) async fn check(
        &self,
        cells: &[Cell],
        verify_from: impl Fn(ServerId) -> Stamp,
    ) -> Vec<Option<Option<Stamp>>> {
        let check = |mut read: ServerRead| {
            let (spans, verify_from) = (std::mem::take(&mut read.spans), verify_from(read.server));
            async move { (read.session.call(Request::Check { spans, verify_from }).await, read) }
        };
        let mut replies: FuturesUnordered<_> =
            self.reads(cells, &[], ServerSetState::session).into_iter().map(check).collect();
        let mut answers = vec![None; cells.len()];
        while let Some((reply, read)) = replies.next().await {
            match reply {
                Ok(Reply::Checked(summaries)) if summaries.len() == read.indices.len() => {
                    for (index, summary) in read.indices.into_iter().zip(summaries) {
                        let summary = summary.filter(|seen| seen.position == cells[index].position);
                        answers[index] = Some(summary.map(|seen| seen.stamp));
                    }
                }
                _ => drop(read.session.fail(CallError::wrong_reply())),
            }
        }
        answers
    }
}

fn by_row<T>(rows: &[Row], columns: Vec<T>) -> Vec<Vec<T>> {
    let mut columns = columns.into_iter();
    rows.iter().map(|row| columns.by_ref().take(row.layout.servers.len()).collect()).collect()
}
