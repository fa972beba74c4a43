//! Asking the servers about cells: one request a server, all at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::ServerSet;
use super::session::Session;
use crate::block::{BLOCK_SIZE, Stamp, TAG_SIZE, Tag};
use crate::format::{Block, Cell, Found, Row, ServerId};
use crate::protocol::{CallError, MAX_BLOCKS_PER_REQUEST, Reply, Request, Span};

/// A read that takes longer is answered from parity.
const HEDGE: Duration = Duration::from_millis(250);
const AVOID_FOR: Duration = Duration::from_secs(10);

/// Each kind names servers that are not to be asked.
#[derive(Clone, Copy)]
pub enum ReadPolicy<'a> {
    /// Waits for every connected server.
    Full(&'a [ServerId]),
    /// Gives up on slow servers, as far as parity covers them.
    Hedged(&'a [ServerId]),
}

/// Some cells of one server, by their indices.
struct ServerRead {
    server: ServerId,
    session: Arc<Session>,
    indices: Vec<usize>,
    spans: Vec<Span>,
}

impl ServerSet {
    fn reads(&self, cells: &[Cell], skip: &[ServerId]) -> Vec<ServerRead> {
        let mut by_server = BTreeMap::<ServerId, Vec<usize>>::new();
        for (index, cell) in
            cells.iter().enumerate().filter(|(_, cell)| !skip.contains(&cell.server))
        {
            by_server.entry(cell.server).or_default().push(index);
        }
        let state = self.lock();
        let mut reads = Vec::new();
        for (server, indices) in by_server {
            let Some(session) = state.session(server) else { continue };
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
        let reads = self.reads(cells, skip);
        let mut lagging: Vec<_> =
            reads.iter().map(|read| read.server).chain(skip.iter().copied()).collect();
        let get = |mut read: ServerRead| async {
            (read.session.call(Request::Get(std::mem::take(&mut read.spans))).await, read)
        };
        let mut replies: FuturesUnordered<_> = reads.into_iter().map(get).collect();
        let mut found = vec![Found::Silent; cells.len()];
        let hedge_at = Instant::now() + HEDGE;
        loop {
            let next = if hedged && self.lock().parity_covers(&lagging) {
                timeout_at(hedge_at, replies.next()).await.unwrap_or_else(|_| {
                    let mut state = self.lock();
                    for id in lagging.iter().filter(|id| !skip.contains(id)) {
                        state.link_mut(*id).avoided_until = hedge_at + AVOID_FOR;
                    }
                    None
                })
            } else {
                replies.next().await
            };
            let Some((reply, ServerRead { server, session, indices, .. })) = next else {
                return found;
            };
            if let Some(answered) = lagging.iter().position(|id| *id == server) {
                lagging.swap_remove(answered);
            }
            match reply {
                Ok(Reply::Blocks(blocks))
                    if blocks.tags.len() == indices.len() * TAG_SIZE
                        && blocks.data.len() == indices.len() * BLOCK_SIZE =>
                {
                    for (nth, (index, tag)) in
                        indices.into_iter().zip(Tag::each_in(&blocks.tags)).enumerate()
                    {
                        let data = blocks.data.slice(nth * BLOCK_SIZE..(nth + 1) * BLOCK_SIZE);
                        let valid = tag.position == cells[index].position
                            && self.checksummer.is_valid(&tag, &data);
                        found[index] =
                            if valid { Found::Valid } else { Found::Damaged }(Block { tag, data });
                    }
                }
                _ => drop(session.fail(CallError::wrong_reply())),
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
        by_row(rows, self.fetch(&cells, policy).await)
    }

    /// Has the servers report their own columns of each stripe: `None` for no answer, else the
    /// stamp of a sound block. Each verifies the blocks stamped `verify_from` it or later.
    pub(crate) async fn check_stripes(
        &self,
        rows: &[Row],
        verify_from: impl Fn(ServerId) -> Stamp,
    ) -> Vec<Vec<Option<Option<Stamp>>>> {
        let cells: Vec<_> = rows.iter().flat_map(Row::cells).collect();
        let check = |mut read: ServerRead| {
            let (spans, verify_from) = (std::mem::take(&mut read.spans), verify_from(read.server));
            async move { (read.session.call(Request::Check { spans, verify_from }).await, read) }
        };
        let mut replies: FuturesUnordered<_> =
            self.reads(&cells, &[]).into_iter().map(check).collect();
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
        by_row(rows, answers)
    }
}

fn by_row<T>(rows: &[Row], columns: Vec<T>) -> Vec<Vec<T>> {
    let mut columns = columns.into_iter();
    rows.iter().map(|row| columns.by_ref().take(row.layout.servers.len()).collect()).collect()
}
