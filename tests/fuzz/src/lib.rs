//! What several fuzz targets share.

mod frames;
mod memory;

pub use frames::decode_stream;
pub use memory::{MemoryDisk, MemoryServers};
