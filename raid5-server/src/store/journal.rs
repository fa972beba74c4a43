//! Appends records to the journal file durably, and reads them back.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use raid5_core::block::{BLOCK_SIZE, Stamp};
use raid5_core::protocol::{
    JOURNAL_HEADER, JournalPlace, MAX_RECORD_BLOCKS, Records, ServerUid, record_blocks,
};

use crate::disk::{Disk, DiskFile};
use crate::format::journal::{JOURNAL, decode_entry, encode_entry, entry_size, offset};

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
        let entry = encode_entry(key, place, record, size);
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
    let (mut records, mut next, mut taken) = (Vec::new(), place.block, 0);
    let mut unreadable = false;
    while next < place.blocks && taken < 2 * MAX_RECORD_BLOCKS {
        let record = read_entry(&*file, key, place, offset(place, next));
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
    place: JournalPlace,
    offset: u64,
) -> io::Result<Option<Bytes>> {
    let mut header = [0; JOURNAL_HEADER];
    file.read_at(&mut header, offset)?;
    let Some(size) = entry_size(place, &header) else { return Ok(None) };
    let mut entry = vec![0; size];
    file.read_at(&mut entry, offset)?;
    Ok(decode_entry(key, entry))
}
