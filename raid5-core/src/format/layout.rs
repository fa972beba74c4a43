//! Where a zone's blocks lie on its servers.
//!
//! A zone is one slab on each of its servers, and a stripe is one row across them. The data rows
//! come first. After them lie four slots: two for the space map and two for a page of the table.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::address::{Extent, ServerId, VirtualBlock, ZoneId};
use super::geometry::MAX_WIDTH;
use crate::block::{BLOCK_SIZE, Birth, Position, TAG_SIZE};
use crate::protocol::SlabId;

/// The first slab that a zone gets. The one before it is for staging.
pub const FIRST_SLAB: u64 = 1;
pub const MAX_ZONE_BLOCKS: u32 = 1 << 18;
/// Columns move on by one server after this many rows.
const ROTATION_ROWS: u32 = 16;
/// Room in a slot for each data block (its bits, and a count of owners), and for a table page.
const SLOT_BYTES_PER_BLOCK: usize = 9;
const SLOT_BYTES_FIXED: usize = 64 << 10;

/// What a zone is for. Either kind takes the other's blocks when there is no other room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneClass {
    Data,
    /// It has one parity block more than the level asks for.
    Metadata,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredLayout", into = "StoredLayout")]
pub struct Layout {
    pub slab: SlabId,
    pub class: ZoneClass,
    pub parity: u8,
    pub rotates: bool,
    pub servers: Vec<ServerId>,
    /// Data blocks: a whole number of stripes.
    pub blocks: u32,
    /// Stripes that were free when the zone moved here. They take no space, and are never written.
    pub unallocated: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotKind {
    SpaceMap,
    TablePage,
}

/// Says which of a record's two slots is current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotRef {
    pub second: bool,
    pub bytes: u32,
    pub birth: Birth,
}

/// One stripe.
#[derive(Clone, Debug)]
pub struct Row {
    pub zone: ZoneId,
    pub layout: Arc<Layout>,
    pub row: u32,
}

/// The place of one block on one server, and the position that its tag must name.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub server: ServerId,
    pub slab: SlabId,
    pub row: u32,
    pub position: Position,
}

/// The class is the top bit of the parity.
#[derive(Serialize, Deserialize)]
struct StoredLayout(SlabId, u8, bool, Vec<ServerId>, u32, u32);

const METADATA_BIT: u8 = 1 << 7;

impl From<Layout> for StoredLayout {
    fn from(layout: Layout) -> StoredLayout {
        let Layout { slab, parity, rotates, blocks, unallocated, .. } = layout;
        let class = if layout.is_for_metadata() { METADATA_BIT } else { 0 };
        StoredLayout(slab, parity | class, rotates, layout.servers, blocks, unallocated)
    }
}

impl From<StoredLayout> for Layout {
    fn from(
        StoredLayout(slab, parity, rotates, servers, blocks, unallocated): StoredLayout,
    ) -> Layout {
        let class = if parity & METADATA_BIT == 0 { ZoneClass::Data } else { ZoneClass::Metadata };
        Layout {
            slab,
            class,
            parity: parity & !METADATA_BIT,
            rotates,
            servers,
            blocks,
            unallocated,
        }
    }
}

impl Layout {
    pub fn is_for_metadata(&self) -> bool {
        self.class == ZoneClass::Metadata
    }

    /// How many of its servers a write can do without. The extra parity of metadata is never spent so.
    pub fn tolerance(&self) -> usize {
        usize::from(self.parity).saturating_sub(self.is_for_metadata().into())
    }

    /// Data blocks in a stripe.
    pub fn k(&self) -> u32 {
        self.servers.len() as u32 - u32::from(self.parity)
    }

    pub fn rows(&self) -> u32 {
        self.blocks.div_ceil(self.k())
    }

    /// The rows that take space once they are written.
    pub fn allocated_rows(&self) -> u32 {
        self.rows() - self.unallocated
    }

    pub fn allocated_blocks(&self) -> u32 {
        self.allocated_rows() * self.k()
    }

    fn slot_bytes(&self) -> usize {
        self.blocks as usize * SLOT_BYTES_PER_BLOCK + SLOT_BYTES_FIXED
    }

    fn slot_rows(&self) -> u32 {
        (self.slot_bytes().div_ceil(BLOCK_SIZE) as u32).div_ceil(self.k())
    }

    pub fn slot_row(&self, kind: SlotKind, second: bool) -> u32 {
        self.rows() + (kind as u32 * 2 + u32::from(second)) * self.slot_rows()
    }

    /// Whether the zone has a block at `offset`, in its data or its slots.
    pub fn covers(&self, offset: u32) -> bool {
        offset / self.k() < self.rows() + 4 * self.slot_rows()
    }

    pub fn slot_extent(&self, zone: ZoneId, kind: SlotKind, slot: SlotRef) -> Extent {
        let start = zone.block(self.slot_row(kind, slot.second) * self.k());
        Extent { start, len: slot.bytes.div_ceil(BLOCK_SIZE as u32), birth: slot.birth }
    }

    pub fn rows_of(&self, extent: Extent) -> Range<u32> {
        let offset = extent.start.offset();
        offset / self.k()..(offset + extent.len).div_ceil(self.k())
    }

    /// Whether a layout read from disk is safe to compute with.
    pub fn is_sound(&self, members: usize) -> bool {
        let servers = &self.servers;
        (1..=2).contains(&self.tolerance())
            && (usize::from(self.parity) + 1..=members).contains(&servers.len())
            && servers.iter().enumerate().all(|(index, server)| {
                server.index() < members && !servers[..index].contains(server)
            })
            && servers.len() <= MAX_WIDTH
            // Each move rounds a zone up to whole stripes.
            && (1..=2 * MAX_ZONE_BLOCKS).contains(&self.blocks)
            && self.unallocated <= self.rows()
    }

    pub fn holds(&self, slot: SlotRef) -> bool {
        slot.bytes as usize <= self.slot_bytes()
    }
}

impl Row {
    pub fn k(&self) -> usize {
        self.layout.k() as usize
    }

    pub fn first_block(&self) -> VirtualBlock {
        self.zone.block(self.row * self.layout.k())
    }

    /// The virtual block in a data column.
    pub fn block(&self, column: usize) -> VirtualBlock {
        VirtualBlock(self.first_block().0 + column as u64)
    }

    pub fn cell(&self, column: usize) -> Cell {
        let layout = &self.layout;
        let turn = if layout.rotates {
            (self.row / ROTATION_ROWS) as usize + self.zone.index()
        } else {
            0
        };
        let position = match column.checked_sub(self.k()) {
            None => self.block(column).0,
            Some(index) => self.first_block().0 | (index as u64 + 1) << 60,
        };
        Cell {
            server: layout.servers[(column + turn) % layout.servers.len()],
            slab: layout.slab,
            row: self.row,
            position: Position(position),
        }
    }

    /// The data columns, then the parity columns.
    pub fn cells(&self) -> impl Iterator<Item = Cell> {
        (0..self.layout.servers.len()).map(|column| self.cell(column))
    }
}

pub const ROW_BYTES: u64 = (BLOCK_SIZE + TAG_SIZE) as u64;
