//! The journal file: two regions, which the segments of a mount's journal use in turn.
//!
//! An entry starts on a block. It is a checksum (16 bytes) over: its chain (12), its segment (8),
//! a length (4), the record. The checksum is keyed with the server's identity, so that file data
//! inside an old record cannot pass for an entry.

use bytes::{Buf, BufMut, Bytes};
use raid5_core::block::BLOCK_SIZE;
use raid5_core::protocol::{
    JOURNAL_HEADER, JournalPlace, MAX_JOURNAL_BLOCKS, MAX_RECORD_BLOCKS, ServerUid, record_blocks,
};
use twox_hash::XxHash3_128;

pub const JOURNAL: &str = "raid5.journal";

const CHECKSUM: usize = 16;

/// Where in the file a block of the region at `place` lies.
pub fn offset(place: JournalPlace, block: u32) -> u64 {
    (place.segment % 2 * u64::from(MAX_JOURNAL_BLOCKS) + u64::from(block)) * BLOCK_SIZE as u64
}

fn checksum(key: ServerUid, bytes: &[u8]) -> u128 {
    XxHash3_128::oneshot_with_seed((key.0 >> 64) as u64, bytes) ^ key.0
}

fn label(place: JournalPlace) -> Vec<u8> {
    [&place.chain.to_bytes()[..], &place.segment.to_le_bytes()].concat()
}

/// An entry, with zeros after it up to `size` bytes.
pub fn encode_entry(key: ServerUid, place: JournalPlace, record: &[u8], size: usize) -> Vec<u8> {
    let mut entry = Vec::with_capacity(size);
    entry.put_u128_le(0);
    entry.put_slice(&label(place));
    entry.put_u32_le(record.len() as u32);
    entry.put_slice(record);
    let checksum = checksum(key, &entry[CHECKSUM..]);
    entry[..CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    entry.resize(size, 0);
    entry
}

/// The size of the entry that starts with `header`, if it is of the segment at `place`.
pub fn entry_size(place: JournalPlace, header: &[u8; JOURNAL_HEADER]) -> Option<usize> {
    let length = header[CHECKSUM..].strip_prefix(&label(place)[..])?.get_u32_le() as usize;
    (record_blocks(length) <= MAX_RECORD_BLOCKS).then_some(JOURNAL_HEADER + length)
}

/// The record in an entry of that size, if it is intact.
pub fn decode_entry(key: ServerUid, entry: Vec<u8>) -> Option<Bytes> {
    let intact = entry.len() >= JOURNAL_HEADER
        && (&entry[..]).get_u128_le() == checksum(key, &entry[CHECKSUM..]);
    intact.then(|| Bytes::from(entry).slice(JOURNAL_HEADER..))
}
