//! The layers of raid5 between the block servers and FUSE. This Rust API is internal to raid5.

pub mod array;
pub mod block;
pub mod config;
pub mod control;
pub mod fs;
pub mod parity;
pub mod protocol;
pub mod safety;
pub mod share;
pub mod text;
pub mod tree;
