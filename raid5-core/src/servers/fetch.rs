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
const SHUN: Duration = Duration::from_secs(10);

/// Each kind names servers that are not to be asked.
#[derive(Clone, Copy)]
pub enum Patience<'a> {
    /// Waits for every connected server.
    Full(&'a [ServerId]),
    /// Gives up on slow servers, as far as parity covers them.
    Hedged(&'a [ServerId]),
}

/// Some cells of one server, by their indices.
struct Errand {
    server: ServerId,
    session: Arc<Session>,
    indices: Vec<usize>,
    spans: Vec<Span>,
}

impl ServerSet {
    fn errands(&self, cells: &[Cell], skip: &[ServerId]) -> Vec<Errand> {
        let mut by_server = BTreeMap::<ServerId, Vec<usize>>::new();
        for (index, cell) in
            cells.iter().enumerate().filter(|(_, cell)| !skip.contains(&cell.server))
        {
            by_server.entry(cell.server).or_default().push(index);
        }
        let state = self.lock();
        let mut errands = Vec::new();
        for (server, indices) in by_server {
            let Some(session) = state.session(server) else { continue };
            for indices in indices.chunks(MAX_BLOCKS_PER_REQUEST) {
                let mut spans = Vec::new();
                indices
                    .iter()
                    .for_each(|&index| Span::push(&mut spans, cells[index].slab, cells[index].row));
                errands.push(Errand {
                    server,
                    session: session.clone(),
                    indices: indices.to_vec(),
                    spans,
                });
            }
        }
        errands
    }

    /// Reads and checks the block in each cell.
    pub(crate) async fn fetch(&self, cells: &[Cell], patience: Patience<'_>) -> Vec<Found> {
        let (skip, hedged) = match patience {
            Patience::Full(skip) => (skip, false),
            Patience::Hedged(skip) => (skip, true),
        };
        let errands = self.errands(cells, skip);
        let mut lagging: Vec<_> =
            errands.iter().map(|errand| errand.server).chain(skip.iter().copied()).collect();
        let get = |mut errand: Errand| async {
            (errand.session.call(Request::Get(std::mem::take(&mut errand.spans))).await, errand)
        };
        let mut replies: FuturesUnordered<_> = errands.into_iter().map(get).collect();
        let mut found = vec![Found::Silent; cells.len()];
        let hedge_at = Instant::now() + HEDGE;
        loop {
            let next = if hedged && self.lock().parity_covers(&lagging) {
                timeout_at(hedge_at, replies.next()).await.unwrap_or_else(|_| {
                    let mut state = self.lock();
                    for id in lagging.iter().filter(|id| !skip.contains(id)) {
                        state.link_mut(*id).shunned_until = hedge_at + SHUN;
                    }
                    None
                })
            } else {
                replies.next().await
            };
            let Some((reply, Errand { server, session, indices, .. })) = next else { return found };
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
                            && self.sealer.is_valid(&tag, &data);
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
        patience: Patience<'_>,
    ) -> Vec<Vec<Found>> {
        let cells: Vec<_> = rows.iter().flat_map(Row::cells).collect();
        by_row(rows, self.fetch(&cells, patience).await)
    }

    /// Has the servers report their own columns of each stripe: `None` for no answer, else the
    /// stamp of a sound block. Each verifies the blocks stamped `verify_from` it or later.
    pub(crate) async fn check_stripes(
        &self,
        rows: &[Row],
        verify_from: impl Fn(ServerId) -> Stamp,
    ) -> Vec<Vec<Option<Option<Stamp>>>> {
        let cells: Vec<_> = rows.iter().flat_map(Row::cells).collect();
        let check = |mut errand: Errand| {
            let (spans, verify_from) =
                (std::mem::take(&mut errand.spans), verify_from(errand.server));
            async move { (errand.session.call(Request::Check { spans, verify_from }).await, errand) }
        };
        let mut replies: FuturesUnordered<_> =
            self.errands(&cells, &[]).into_iter().map(check).collect();
        let mut answers = vec![None; cells.len()];
        while let Some((reply, errand)) = replies.next().await {
            match reply {
                Ok(Reply::Checked(sightings)) if sightings.len() == errand.indices.len() => {
                    for (index, sighting) in errand.indices.into_iter().zip(sightings) {
                        let sighting =
                            sighting.filter(|seen| seen.position == cells[index].position);
                        answers[index] = Some(sighting.map(|seen| seen.stamp));
                    }
                }
                _ => drop(errand.session.fail(CallError::wrong_reply())),
            }
        }
        by_row(rows, answers)
    }
}

fn by_row<T>(rows: &[Row], columns: Vec<T>) -> Vec<Vec<T>> {
    let mut columns = columns.into_iter();
    rows.iter().map(|row| columns.by_ref().take(row.layout.servers.len()).collect()).collect()
}
