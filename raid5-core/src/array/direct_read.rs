//! Reads blocks for a mount that does not hold the volume, by a block map from the one that does.
//!
//! A block map may be out of date by the time it is used. A block is accepted only with a
//! valid checksum and the birth that the map names, and nothing is ever rebuilt or written.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use tokio::time::timeout;

use super::Array;
use super::block_map::{BlockMap, ServerExtents};
use super::channels::Channels;
use super::encrypt::decrypt;
use crate::block::{BLOCK_SIZE, Birth, Checksummer, Position, Tag};
use crate::format::Extent;
use crate::protocol::{Reply, Request, Span};
use crate::servers::ArraySettings;

/// After this long the mount that holds the volume does better, as it can use parity.
const READ_TIMEOUT: Duration = Duration::from_millis(500);

pub struct DirectReader {
    channels: Channels,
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
        DirectReader { channels: Channels::new(settings) }
    }

    /// The blocks in order, or `None` if anything at all is amiss.
    pub async fn read(&self, map: &BlockMap) -> Option<Vec<Bytes>> {
        let BlockMap { checksummer, servers } = map;
        let found = try_join_all(
            servers.iter().map(async |extents| self.run(checksummer, extents).await.ok_or(())),
        );
        let mut blocks = found.await.ok()?.concat();
        blocks.sort_unstable_by_key(|(index, _)| *index);
        let blocks = blocks.into_iter().map(|(_, data)| data).collect();
        Some(decrypt(self.channels.key(), blocks, &map.pointers()))
    }

    async fn run(
        &self,
        checksummer: &Checksummer,
        extents: &ServerExtents,
    ) -> Option<Vec<(u32, Bytes)>> {
        let connection = self.channels.connect(extents.server, &extents.address).await?;
        let found = match timeout(
            READ_TIMEOUT,
            connection.call(Request::GetUnfenced(extents.spans.clone())),
        )
        .await
        {
            Ok(Ok(Reply::Blocks(found))) => found,
            failure => {
                self.channels.close(extents.server, failure.is_err()).await;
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
}
