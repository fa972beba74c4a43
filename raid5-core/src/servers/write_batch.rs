//! Blocks on their way to the servers.

use std::collections::BTreeMap;

use bytes::BytesMut;

use super::outbox::BLOCKS_PER_PUT;
use crate::block::Stamp;
use crate::format::{Block, Cell, Row, ServerId};
use crate::protocol::{Blocks, Put, Span};

/// Blocks on their way to the servers, gathered into few puts.
#[derive(Default)]
pub struct Shipment {
    parcels: BTreeMap<ServerId, Vec<Parcel>>,
    /// The servers and `k` of each zone in it.
    pub(super) zones: Vec<(Vec<ServerId>, usize)>,
}

#[derive(Default)]
struct Parcel {
    spans: Vec<Span>,
    blocks: Vec<Block>,
    oldest: Option<Stamp>,
}

impl Shipment {
    pub fn add(&mut self, cell: Cell, block: Block) {
        let parcels = self.parcels.entry(cell.server).or_default();
        if parcels.last().is_none_or(|parcel| parcel.blocks.len() == BLOCKS_PER_PUT) {
            parcels.push(Parcel::default());
        }
        let parcel = parcels.last_mut().expect("just made sure of");
        Span::push(&mut parcel.spans, cell.slab, cell.row);
        parcel.oldest =
            Some(parcel.oldest.map_or(block.tag.stamp, |oldest| oldest.min(block.tag.stamp)));
        parcel.blocks.push(block);
    }

    /// Adds a whole stripe of `row`'s zone, to be put at `cells`.
    pub fn add_stripe(&mut self, row: &Row, cells: impl Iterator<Item = Cell>, image: Vec<Block>) {
        if self
            .zones
            .last()
            .is_none_or(|(servers, k)| *servers != row.layout.servers || *k != row.k())
        {
            self.zones.push((row.layout.servers.clone(), row.k()));
        }
        cells.zip(image).for_each(|(cell, block)| self.add(cell, block));
    }

    pub fn puts(self) -> Vec<(ServerId, Put, Option<Stamp>)> {
        let pack = |server, Parcel { spans, blocks, oldest }| {
            let tags: Vec<u8> = blocks.iter().flat_map(|block| block.tag.to_bytes()).collect();
            let mut data =
                BytesMut::with_capacity(blocks.iter().map(|block| block.data.len()).sum());
            blocks.iter().for_each(|block| data.extend_from_slice(&block.data));
            (
                server,
                Put { spans, blocks: Blocks { tags: tags.into(), data: data.freeze() } },
                oldest,
            )
        };
        let parcels = self.parcels.into_iter();
        parcels
            .flat_map(|(server, all)| all.into_iter().map(move |parcel| pack(server, parcel)))
            .collect()
    }
}
