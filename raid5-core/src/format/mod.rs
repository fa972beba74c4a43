//! Every byte that the array stores, and the arithmetic that follows from those bytes.
//!
//! Invariants:
//! - Nothing here does I/O, waits, or reads a clock.
//! - The order of fields and variants is the format. The golden bytes pin it, and names are free.
//! - A decoder returns only values that are safe to compute with, whatever bytes it is given.

mod address;
mod check;
mod config;
mod extensions;
mod gaps;
mod geometry;
#[cfg(test)]
mod golden;
mod health_records;
mod journal_record;
mod layout;
mod machines;
mod poll;
mod quorum;
mod root;
mod space_map;
pub(crate) mod stripe;
mod zone;

pub use address::{Extent, ServerId, VirtualBlock, ZoneId};
pub(crate) use check::{Inconsistency, check_map, check_page, check_root};
pub(crate) use config::{
    ArrayConfig, Contact, MAX_NUMBERS, MAX_SPARES, Member, Predecessor, QuorumChange, Role,
    ScrubCursor,
};
pub use extensions::Extension;
pub(crate) use extensions::Extensions;
pub(crate) use gaps::{Gaps, WHOLE_ARRAY};
pub(crate) use geometry::GeometryError;
pub use geometry::{Geometry, Level, MAX_SERVERS, MAX_WIDTH};
pub(crate) use health_records::BadBlocks;
pub use health_records::LastScrub;
pub(crate) use journal_record::JournalRecord;
pub(crate) use layout::{
    Cell, FIRST_SLAB, Layout, MAX_ZONE_BLOCKS, ROW_BYTES, Row, SlotKind, SlotRef, ZoneClass,
};
pub use machines::Survive;
pub use poll::{Poll, Vote};
pub(crate) use root::{Contents, JournalRef, PageRef, RootError, Staged};
pub use root::{FORMAT_VERSION, Root};
pub(crate) use space_map::Bitmap;
pub use space_map::SpaceMap;
pub(crate) use stripe::{Block, ColumnEvidence, Found, Image};
pub use zone::Zone;
pub(crate) use zone::{MAX_ZONES, ZONES_PER_PAGE, page_host};
