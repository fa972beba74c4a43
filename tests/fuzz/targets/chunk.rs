//! A chunk of a file's map. `records` goes on to read and write through one.
#![no_main]

use raid5_core::format::{Extent, VirtualBlock};
use raid5_core::fs::Chunk;
use raid5_core::tree::Value;

libfuzzer_sys::fuzz_target!(|input: (Vec<(u64, u32)>, &[u8])| {
    let extent = |(start, len)| Extent { start: VirtualBlock(start), len, birth: <_>::default() };
    let extents = input.0.into_iter().map(extent).collect();
    let _ = Chunk::decode(Some(Value { bytes: input.1.to_vec().into(), extents }));
});
