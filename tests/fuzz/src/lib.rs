//! What several fuzz targets share.

pub mod edit;
mod frames;
mod memory;
pub mod volume;

pub use frames::decode_stream;
pub use memory::{MemoryDisk, MemoryServers};
