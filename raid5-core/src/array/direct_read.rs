//! Reads blocks for a mount that does not hold the volume, by a block map from the one that does.
//!
//! A block map may be out of date by the time it is used. A block is accepted only with a
//! valid checksum and the birth that the map names, and nothing is ever rebuilt or written.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::Array;
use super::block_map::{BlockMap, ServerExtents};
use crate::block::{BLOCK_SIZE, Birth, Checksummer, Position, Tag};
use crate::format::Extent;
use crate::protocol::{Connection, Reply, Request, ServerUid, Span};
use crate::servers::{ArraySettings, session};

/// After this long the mount that holds the volume does better, as it can use parity.
const READ_TIMEOUT: Duration = Duration::from_millis(500);
const AVOID_FOR: Duration = Duration::from_secs(10);

pub struct DirectReader {
    settings: ArraySettings,
    channels: Mutex<HashMap<ServerUid, Arc<tokio::sync::Mutex<Channel>>>>,
}

#[derive(Default)]
enum Channel {
    #[default]
    Closed,
    Open(Arc<dyn Connection>),
    RetryAt(Instant),
}

impl Array {
    /// `None` unless every block can be expected on its own server.
    pub(crate) fn block_map(&self, extents: &[Extent]) -> Option<BlockMap> {
        let (state, mut servers) = (self.lock(), BTreeMap::new());
        let slow = state.servers.avoided_for_reads();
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
            let held = servers.entry(id).or_insert_with(|| ServerExtents {
                server,
                address: member.address.clone(),
                spans: Vec::new(),
                blocks: Vec::new(),
            });
            Span::push(&mut held.spans, cell.slab, cell.row);
            held.blocks.push((index, cell.position, block.birth));
        }
        Some(BlockMap {
            checksummer: *self.checksummer(),
            servers: servers.into_values().collect(),
        })
    }
}

impl DirectReader {
    pub fn new(settings: ArraySettings) -> DirectReader {
        DirectReader { settings, channels: Mutex::default() }
    }

    /// The blocks in order, or `None` if anything at all is amiss.
    pub async fn read(&self, BlockMap { checksummer, servers }: &BlockMap) -> Option<Vec<Bytes>> {
        let found = try_join_all(
            servers.iter().map(async |extents| self.run(checksummer, extents).await.ok_or(())),
        );
        let mut blocks = found.await.ok()?.concat();
        blocks.sort_unstable_by_key(|(index, _)| *index);
        Some(blocks.into_iter().map(|(_, data)| data).collect())
    }

    async fn run(
        &self,
        checksummer: &Checksummer,
        extents: &ServerExtents,
    ) -> Option<Vec<(u32, Bytes)>> {
        let channel = self.channels.lock().entry(extents.server).or_default().clone();
        let connection = self.connect(&mut *channel.lock().await, extents).await?;
        let found = match timeout(
            READ_TIMEOUT,
            connection.call(Request::GetUnfenced(extents.spans.clone())),
        )
        .await
        {
            Ok(Ok(Reply::Blocks(found))) => found,
            failure => {
                *channel.lock().await = if failure.is_err() {
                    Channel::RetryAt(Instant::now() + AVOID_FOR)
                } else {
                    Channel::Closed
                };
                return None;
            }
        };
        let (mut tags, mut contents) =
            (Tag::each_in(&found.tags), found.data.chunks_exact(BLOCK_SIZE));
        let check = |&(index, position, birth): &(u32, Position, Birth)| {
            let (tag, data) = (tags.next()?, contents.next()?);
            (tag.position == position && tag.birth == birth && checksummer.is_valid(&tag, data))
                .then(|| (index, found.data.slice_ref(data)))
        };
        extents.blocks.iter().map(check).collect()
    }

    /// This machine may know the server by another address than the block map gives.
    async fn connect(
        &self,
        channel: &mut Channel,
        extents: &ServerExtents,
    ) -> Option<Arc<dyn Connection>> {
        match channel {
            Channel::Open(connection) => return Some(connection.clone()),
            Channel::RetryAt(time) if *time > Instant::now() => return None,
            // Stays so if the read is given up, as when another server fails it first.
            _ => *channel = Channel::RetryAt(Instant::now() + READ_TIMEOUT),
        }
        let try_address = async |address: &String| {
            let hello = timeout(READ_TIMEOUT, session::hello(&*self.settings.dialer, address));
            let (connection, greeting) = hello.await.ok()?.ok()?;
            (greeting.identity?.server == extents.server).then_some(connection)
        };
        let mut found = try_address(&extents.address).await;
        if found.is_none() {
            let others = join_all(self.settings.addresses.iter().map(try_address)).await;
            found = others.into_iter().flatten().next();
        }
        *channel =
            found.clone().map_or(Channel::RetryAt(Instant::now() + AVOID_FOR), Channel::Open);
        found
    }
}
