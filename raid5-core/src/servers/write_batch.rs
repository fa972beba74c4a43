//! Blocks on their way to the servers.

use std::collections::BTreeMap;

use bytes::BytesMut;

use super::outbox::BLOCKS_PER_PUT;
use crate::block::{BLOCK_SIZE, Stamp, TAG_SIZE};
use crate::format::{Block, Cell, Row, ServerId};
use crate::protocol::{Blocks, Put, Span};

/// Blocks on their way to the servers, gathered into few puts.
#[derive(Default)]
pub struct WriteBatch {
    batches: BTreeMap<ServerId, Vec<ServerBatch>>,
    /// The servers of each zone in it, and how many of them must flush it.
    pub(super) zones: Vec<(Vec<ServerId>, usize)>,
}

/// The blocks of one put. They are still views of the buffers that they came in.
#[derive(Default)]
pub struct ServerBatch {
    spans: Vec<Span>,
    blocks: Vec<Block>,
    pub(super) oldest: Option<Stamp>,
}

impl ServerBatch {
    pub(super) fn blocks(&self) -> usize {
        self.blocks.len()
    }

    /// Copies the blocks end to end.
    pub(crate) fn pack(&self) -> Put {
        let mut tags = BytesMut::with_capacity(self.blocks.len() * TAG_SIZE);
        let mut data = BytesMut::with_capacity(self.blocks.len() * BLOCK_SIZE);
        for block in &self.blocks {
            tags.extend_from_slice(&block.tag.to_bytes());
            data.extend_from_slice(&block.data);
        }
        Put {
            spans: self.spans.clone(),
            blocks: Blocks { tags: tags.freeze(), data: data.freeze() },
        }
    }
}

impl WriteBatch {
    pub fn add(&mut self, cell: Cell, block: Block) {
        let batches = self.batches.entry(cell.server).or_default();
        if batches.last().is_none_or(|batch| batch.blocks.len() == BLOCKS_PER_PUT) {
            batches.push(ServerBatch::default());
        }
        let batch = batches.last_mut().expect("just made sure of");
        Span::push(&mut batch.spans, cell.slab, cell.row);
        batch.oldest =
            Some(batch.oldest.map_or(block.tag.stamp, |oldest| oldest.min(block.tag.stamp)));
        batch.blocks.push(block);
    }

    /// Adds a whole stripe of `row`'s zone, to be put at `cells`.
    pub fn add_stripe(&mut self, row: &Row, cells: impl Iterator<Item = Cell>, image: Vec<Block>) {
        let (servers, holders) =
            (&row.layout.servers, row.layout.servers.len() - row.layout.tolerance());
        if self.zones.last().is_none_or(|last| last.0 != *servers || last.1 != holders) {
            self.zones.push((servers.clone(), holders));
        }
        cells.zip(image).for_each(|(cell, block)| self.add(cell, block));
    }

    pub(super) fn take_batches(&mut self, server: ServerId) -> Vec<ServerBatch> {
        self.batches.remove(&server).unwrap_or_default()
    }

    pub fn into_batches(self) -> impl Iterator<Item = (ServerId, ServerBatch)> {
        let batches = self.batches.into_iter();
        batches.flat_map(|(server, all)| all.into_iter().map(move |batch| (server, batch)))
    }
}
