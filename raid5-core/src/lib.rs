//! The layers of raid5 between the block servers and FUSE. This Rust API is internal to raid5.

#[cfg(not(target_pointer_width = "64"))]
compile_error!("raid5 needs a 64-bit system; on a Raspberry Pi, install the 64-bit (aarch64) one");

pub mod array;
pub mod block;
pub mod cli;
pub mod encryption;
pub mod format;
pub mod fs;
#[cfg(test)]
mod golden;
pub mod maintenance;
pub mod memory;
pub mod parity;
pub mod placement;
pub mod protocol;
pub mod safety;
pub mod servers;
pub mod share;
mod sync;
pub mod text;
pub mod tree;
