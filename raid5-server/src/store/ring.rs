//! A small record kept durably in a ring of slots.
//!
//! A write never touches the slot of the newest valid record, so a torn one loses only itself. It
//! covers whole pages, as the kernel would have to read the rest of one, and could not if it is bad.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use raid5_core::block::BLOCK_SIZE;
use raid5_core::safety::Rule;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::disk::{Disk, DiskFile};
use crate::format::ring::{ROOTS, RingShape, SLOT_HEADER, decode_slot, encode_slot};

/// So much of each slot is taken from the disk at once, so that a root can grow on a full one.
const RESERVED: usize = 32 << 10;

pub struct Ring<T> {
    shape: RingShape,
    file: Option<Arc<dyn DiskFile>>,
    sequence: u64,
    newest: Option<T>,
    /// The last sequence number that a write was tried with.
    tried: u64,
    valid_slots: u64,
}

impl<T: Serialize + DeserializeOwned> Ring<T> {
    pub fn load(disk: &dyn Disk, shape: RingShape) -> io::Result<Ring<T>> {
        let mut ring =
            Ring { shape, file: None, sequence: 0, newest: None, tried: 0, valid_slots: 0 };
        let file = match disk.open(shape.name, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(ring),
            file => file?,
        };
        // A killed process may have left its last record in the cache only. Whatever is read
        // here will be relied on, so it must be on the disk.
        // A disk that takes no writes gives no new promise, and is only salvaged.
        match file.sync().and_then(|()| disk.sync_names()) {
            Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => {}
            synced => synced?,
        }
        let mut unreadable = None;
        for slot in 0..shape.slots {
            let read = read_slot(&*file, shape, slot).map_err(|error| unreadable = Some(error));
            ring.valid_slots += u64::from(matches!(read, Ok(Some(_))));
            if let Ok(Some((sequence, record))) = read
                && sequence > ring.sequence
            {
                let record = postcard::from_bytes(&record).map_err(|_| {
                    io::Error::other(format!("{} is in an unknown format", shape.name))
                })?;
                (ring.sequence, ring.newest) = (sequence, Some(record));
            }
        }
        ring.file = Some(file);
        // A bad sector costs one slot. A server that has lost every root is checked in full, but none
        // may seem to have no identity, or to have given no promise.
        unreadable
            .filter(|_| ring.newest.is_none() && shape.name != ROOTS.name)
            .map_or(Ok(ring), Err)
    }

    pub fn newest(&self) -> Option<&T> {
        self.newest.as_ref()
    }

    pub fn was_deleted(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !file.is_linked())
    }

    /// For a ring whose slots all hold the same: writes the record again if one of them does not.
    pub fn mend(&mut self, disk: &dyn Disk)
    where
        T: Clone,
    {
        if let Some(value) = self.newest.clone().filter(|_| self.valid_slots < self.shape.slots) {
            let outcome = self.store(disk, value).map_or_else(
                |error| format!("and stays so: {error}"),
                |()| "and is mended".to_owned(),
            );
            log::warn!("a copy in {} was damaged, {outcome}", self.shape.name);
        }
    }

    pub fn store(&mut self, disk: &dyn Disk, value: T) -> io::Result<()> {
        let record = postcard::to_stdvec(&value).map_err(io::Error::other)?;
        // A slot that has failed is passed over, if there is another.
        let mut sequence = self.sequence.max(self.tried).saturating_add(1);
        if self.newest.is_some() && self.shape.offset(sequence) == self.shape.offset(self.sequence)
        {
            sequence = sequence.saturating_add(1);
        }
        let is_first = std::mem::replace(&mut self.tried, sequence) == 0;
        let mut slot = encode_slot(sequence, &record);
        if Rule::WriteWholePages.holds() {
            slot.resize(slot.len().next_multiple_of(BLOCK_SIZE), 0);
        }
        assert!(slot.len() <= self.shape.slot_size);

        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = disk.open(self.shape.name, true)?;
                disk.sync_names()?;
                self.file.insert(file)
            }
        };
        for slot in (0..self.shape.slots).filter(|_| is_first) {
            file.reserve(self.shape.offset(slot), RESERVED.min(self.shape.slot_size) as u64);
        }
        file.write_at(&slot, self.shape.offset(sequence))?;
        file.sync()?;
        (self.sequence, self.newest) = (sequence, Some(value));
        Ok(())
    }
}

fn read_slot(
    file: &dyn DiskFile,
    shape: RingShape,
    slot: u64,
) -> io::Result<Option<(u64, Vec<u8>)>> {
    let mut header = [0; SLOT_HEADER];
    file.read_at(&mut header, shape.offset(slot))?;
    let Some(length) = shape.used_bytes(&header) else { return Ok(None) };
    let mut bytes = vec![0; length];
    file.read_at(&mut bytes, shape.offset(slot))?;
    Ok(decode_slot(&bytes).map(|(sequence, record)| (sequence, record.to_vec())))
}
