//! Reads blocks for a mount that does not hold the volume, by the directions of the one that does.
//!
//! Directions may be out of date by the time they are followed. A block is accepted only with a
//! valid checksum and the birth that they name, and nothing is ever rebuilt or written.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::Array;
use super::block_map::{Directions, ServerExtents};
use crate::block::{BLOCK_SIZE, Birth, Position, Sealer, Tag};
use crate::format::Extent;
use crate::protocol::{Connection, Reply, Request, ServerUid, Span};
use crate::servers::{Settings, session};

/// After this long the mount that holds the volume does better, as it can use parity.
const PATIENCE: Duration = Duration::from_millis(500);
const SHUN: Duration = Duration::from_secs(10);

pub struct Onlooker {
    settings: Settings,
    lines: Mutex<HashMap<ServerUid, Arc<tokio::sync::Mutex<Line>>>>,
}

#[derive(Default)]
enum Line {
    #[default]
    Closed,
    Open(Arc<dyn Connection>),
    RestsUntil(Instant),
}

impl Array {
    /// `None` unless every block can be expected on its own server.
    pub(crate) fn directions(&self, extents: &[Extent]) -> Option<Directions> {
        let (state, mut errands) = (self.lock(), BTreeMap::new());
        let slow = state.servers.shunned();
        for (index, block) in (0..).zip(extents.iter().flat_map(|extent| extent.blocks())) {
            let (row, column) = state.locate(block.start)?;
            let (cell, id) = (row.cell(column), row.cell(column).server);
            if slow.contains(&id)
                || !state.servers.is_connected(id)
                || !state.is_current(id, row.zone)
            {
                return None;
            }
            let (member, server) = (state.servers.member(id), state.servers.member(id).uid?);
            let errand = errands.entry(id).or_insert_with(|| ServerExtents {
                server,
                address: member.address.clone(),
                spans: Vec::new(),
                blocks: Vec::new(),
            });
            Span::push(&mut errand.spans, cell.slab, cell.row);
            errand.blocks.push((index, cell.position, block.birth));
        }
        Some(Directions { sealer: *self.sealer(), errands: errands.into_values().collect() })
    }
}

impl Onlooker {
    pub fn new(settings: Settings) -> Onlooker {
        Onlooker { settings, lines: Mutex::default() }
    }

    /// The blocks in order, or `None` if anything at all is amiss.
    pub async fn read(&self, Directions { sealer, errands }: &Directions) -> Option<Vec<Bytes>> {
        let found = try_join_all(
            errands.iter().map(async |errand| self.run(sealer, errand).await.ok_or(())),
        );
        let mut blocks = found.await.ok()?.concat();
        blocks.sort_unstable_by_key(|(index, _)| *index);
        Some(blocks.into_iter().map(|(_, data)| data).collect())
    }

    async fn run(&self, sealer: &Sealer, errand: &ServerExtents) -> Option<Vec<(u32, Bytes)>> {
        let line = self.lines.lock().entry(errand.server).or_default().clone();
        let connection = self.connect(&mut *line.lock().await, errand).await?;
        let found =
            match timeout(PATIENCE, connection.call(Request::Peek(errand.spans.clone()))).await {
                Ok(Ok(Reply::Blocks(found))) => found,
                failure => {
                    *line.lock().await = if failure.is_err() {
                        Line::RestsUntil(Instant::now() + SHUN)
                    } else {
                        Line::Closed
                    };
                    return None;
                }
            };
        let (mut tags, mut contents) =
            (Tag::each_in(&found.tags), found.data.chunks_exact(BLOCK_SIZE));
        let check = |&(index, position, birth): &(u32, Position, Birth)| {
            let (tag, data) = (tags.next()?, contents.next()?);
            (tag.position == position && tag.birth == birth && sealer.is_valid(&tag, data))
                .then(|| (index, found.data.slice_ref(data)))
        };
        errand.blocks.iter().map(check).collect()
    }

    /// This machine may know the server by another address than the directions give.
    async fn connect(
        &self,
        line: &mut Line,
        errand: &ServerExtents,
    ) -> Option<Arc<dyn Connection>> {
        match line {
            Line::Open(connection) => return Some(connection.clone()),
            Line::RestsUntil(time) if *time > Instant::now() => return None,
            // Stays so if the read is given up, as when another server fails it first.
            _ => *line = Line::RestsUntil(Instant::now() + PATIENCE),
        }
        let try_address = async |address: &String| {
            let hello = timeout(PATIENCE, session::hello(&*self.settings.dialer, address));
            let (connection, greeting) = hello.await.ok()?.ok()?;
            (greeting.identity?.server == errand.server).then_some(connection)
        };
        let mut found = try_address(&errand.address).await;
        if found.is_none() {
            let others = join_all(self.settings.addresses.iter().map(try_address)).await;
            found = others.into_iter().flatten().next();
        }
        *line = found.clone().map_or(Line::RestsUntil(Instant::now() + SHUN), Line::Open);
        found
    }
}
