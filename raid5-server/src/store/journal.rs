//! The journal file: two regions, which the segments of a mount's journal use in turn.
//!
//! An entry starts on a block. It is a checksum (16 bytes) over: its chain (12), its segment (8),
//! a length (4), the record. The checksum is keyed with the server's identity, so that file data
//! inside an old record cannot pass for an entry.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use raid5_core::block::{BLOCK_SIZE, Stamp};
use raid5_core::protocol::{
    JOURNAL_HEADER, JournalPlace, MAX_JOURNAL_BLOCKS, MAX_RECORD_BLOCKS, Records, ServerUid,
    record_blocks,
};
use twox_hash::XxHash3_128;

use crate::disk::{Disk, DiskFile};

pub const JOURNAL: &str = "raid5.journal";
const CHECKSUM: usize = 16;
/// A flush that must also allocate takes far longer, so zeros are written this far ahead.
const MAX_ZEROS_AHEAD: u32 = 256;

#[derive(Default)]
pub struct Journal {
    file: Option<Arc<dyn DiskFile>>,
    regions: [Region; 2],
}

#[derive(Default)]
struct Region {
    /// The newest chain and segment written here. A late record of an older one is dropped.
    user: (Stamp, u64),
    /// Blocks below this are known to be allocated.
    allocated: u32,
}

fn offset(place: JournalPlace, block: u32) -> u64 {
    (place.segment % 2 * u64::from(MAX_JOURNAL_BLOCKS) + u64::from(block)) * BLOCK_SIZE as u64
}

fn checksum(key: ServerUid, bytes: &[u8]) -> u128 {
    XxHash3_128::oneshot_with_seed((key.0 >> 64) as u64, bytes) ^ key.0
}

fn label(place: JournalPlace) -> Vec<u8> {
    [&place.chain.to_bytes()[..], &place.segment.to_le_bytes()].concat()
}

impl Journal {
    /// Stores a record durably.
    pub fn append(
        &mut self,
        disk: &dyn Disk,
        key: ServerUid,
        place: JournalPlace,
        record: &[u8],
    ) -> io::Result<()> {
        let region = &mut self.regions[place.segment as usize % 2];
        if (place.chain, place.segment) < region.user {
            return Ok(());
        }
        region.user = (place.chain, place.segment);
        let file = match self.file.take() {
            Some(file) if file.is_linked() => file,
            Some(_) => return Err(io::Error::other("the journal was deleted")),
            None => disk.open(JOURNAL, true).and_then(|file| disk.sync_names().map(|()| file))?,
        };
        let file = self.file.insert(file);
        let mut end = place.block + record_blocks(record.len());
        if end > region.allocated {
            end = (end + end.min(MAX_ZEROS_AHEAD)).min(place.blocks);
            region.allocated = end;
        }
        let size = (end - place.block) as usize * BLOCK_SIZE;
        let mut entry = Vec::with_capacity(size);
        entry.put_u128_le(0);
        entry.put_slice(&label(place));
        entry.put_u32_le(record.len() as u32);
        entry.put_slice(record);
        let checksum = checksum(key, &entry[CHECKSUM..]);
        entry[..CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        entry.resize(size, 0);
        file.write_at(&entry, offset(place, place.block))?;
        file.sync()
    }
}

/// The sound records of one segment from `place.block` on, as far as one reply holds them.
pub fn read(disk: &dyn Disk, key: ServerUid, place: JournalPlace) -> io::Result<Records> {
    let file = match disk.open(JOURNAL, false) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Ok(Records { records: Vec::new(), next: place.blocks, unreadable: false });
        }
        file => file?,
    };
    let (label, mut records, mut next, mut taken) = (label(place), Vec::new(), place.block, 0);
    let mut unreadable = false;
    while next < place.blocks && taken < 2 * MAX_RECORD_BLOCKS {
        let record = read_entry(&*file, key, &label, offset(place, next));
        unreadable |= record.is_err();
        let record = record.unwrap_or(None);
        let blocks = record.as_ref().map(|record| record_blocks(record.len()));
        (next, taken) = (next + blocks.unwrap_or(1), taken + blocks.unwrap_or(0));
        records.extend(record);
    }
    Ok(Records { records, next, unreadable })
}

fn read_entry(
    file: &dyn DiskFile,
    key: ServerUid,
    label: &[u8],
    offset: u64,
) -> io::Result<Option<Bytes>> {
    let mut header = [0; JOURNAL_HEADER];
    file.read_at(&mut header, offset)?;
    let length = header[CHECKSUM..].strip_prefix(label).map(|mut rest| rest.get_u32_le() as usize);
    let Some(length) = length.filter(|length| record_blocks(*length) <= MAX_RECORD_BLOCKS) else {
        return Ok(None);
    };
    let mut entry = vec![0; JOURNAL_HEADER + length];
    file.read_at(&mut entry, offset)?;
    let sound = (&entry[..]).get_u128_le() == checksum(key, &entry[CHECKSUM..]);
    Ok(sound.then(|| Bytes::from(entry).slice(JOURNAL_HEADER..)))
}
