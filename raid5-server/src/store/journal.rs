//! Appends records to the journal file durably, and reads them back.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use raid5_core::block::{BLOCK_SIZE, Stamp};
use raid5_core::protocol::{
    JOURNAL_HEADER, JournalPlace, MAX_JOURNAL_BLOCKS, MAX_RECORD_BLOCKS, Records, ServerUid,
    record_blocks,
};

use crate::disk::{Disk, DiskFile};
use crate::format::journal::{JOURNAL, decode_entry, encode_entry, entry_size, offset};

/// A flush that must also allocate takes far longer, so zeros are written this far ahead.
const MAX_ZEROS_AHEAD: u32 = 256;

#[derive(Default)]
pub struct Journal {
    file: Option<Arc<dyn DiskFile>>,
    regions: [Region; 2],
    /// The offsets of pages that could not be read, and have not been written since.
    unreadable: BTreeSet<u64>,
}

#[derive(Default)]
struct Region {
    /// The newest chain and segment written here. A late record of an older one is dropped.
    user: (Stamp, u64),
    /// Blocks below this are known to be allocated.
    allocated: u32,
}

impl Journal {
    /// Stores a record durably. With `create`, the file may be missing.
    pub fn append(
        &mut self,
        (disk, create): (&dyn Disk, bool),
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
            None => disk.open(JOURNAL, create).and_then(|file| disk.sync_names().map(|()| file))?,
        };
        let file = self.file.insert(file);
        let mut end = place.block + record_blocks(record.len());
        if end > region.allocated {
            end = (end + end.min(MAX_ZEROS_AHEAD)).min(place.blocks);
            region.allocated = end;
        }
        let size = (end - place.block) as usize * BLOCK_SIZE;
        let entry = encode_entry(key, place, record, size);
        let written = offset(place, place.block)..offset(place, end);
        self.unreadable.retain(|page| !written.contains(page));
        file.write_at(&entry, written.start)?;
        file.sync()
    }

    pub fn note_unreadable(&mut self, pages: Vec<u64>) {
        self.unreadable = pages.into_iter().collect();
    }

    /// Writes zeros over them, which makes a disk give their sectors another place.
    pub fn clear_unreadable(&mut self, disk: &dyn Disk) -> io::Result<()> {
        if self.unreadable.is_empty() {
            return Ok(());
        }
        let (file, mut page) = (disk.open(JOURNAL, false)?, [0; BLOCK_SIZE]);
        for offset in std::mem::take(&mut self.unreadable) {
            // A record may have gone there while the pages were being read.
            if file.read_at(&mut page, offset).is_err() {
                log::warn!("a page of {JOURNAL} could not be read, and is cleared");
                file.write_at(&[0; BLOCK_SIZE], offset)?;
            }
        }
        file.sync()
    }
}

/// The offsets of the journal's pages that its disk cannot read.
pub fn unreadable_pages(disk: &dyn Disk) -> io::Result<Vec<u64>> {
    let file = match disk.open(JOURNAL, false) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        file => file?,
    };
    file.forget_cache();
    let (length, mut page) = (disk.length(JOURNAL)?, [0; BLOCK_SIZE]);
    let pages = (0..length).step_by(BLOCK_SIZE).take(2 * MAX_JOURNAL_BLOCKS as usize);
    Ok(pages.filter(|offset| file.read_at(&mut page, *offset).is_err()).collect())
}

/// The sound records of one segment from `place.block` on, as far as one reply holds them. `None` if
/// there is no journal.
pub fn read(disk: &dyn Disk, key: ServerUid, place: JournalPlace) -> io::Result<Option<Records>> {
    let file = match disk.open(JOURNAL, false) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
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
    Ok(Some(Records { records, next, unreadable }))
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
