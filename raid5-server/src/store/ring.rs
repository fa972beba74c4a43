//! A small record kept durably in a ring of slots.
//!
//! A write never touches the slot of the newest valid record, so a torn one loses only itself.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::disk::{Disk, DiskFile};
use crate::format::ring::{RingShape, SLOT_HEADER, decode_slot, encode_slot};

pub struct Ring<T> {
    shape: RingShape,
    file: Option<Arc<dyn DiskFile>>,
    sequence: u64,
    newest: Option<T>,
}

impl<T: Serialize + DeserializeOwned> Ring<T> {
    pub fn load(disk: &dyn Disk, shape: RingShape) -> io::Result<Ring<T>> {
        let mut ring = Ring { shape, file: None, sequence: 0, newest: None };
        let file = match disk.open(shape.name, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(ring),
            file => file?,
        };
        // A killed process may have left its last record in the cache only. Whatever is read
        // here will be relied on, so it must be on the disk.
        file.sync()?;
        disk.sync_names()?;
        let mut unreadable = None;
        for slot in 0..shape.slots {
            let read = read_slot(&*file, shape, slot).map_err(|error| unreadable = Some(error));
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
        // A bad sector costs one slot. It must not make a server look blank.
        unreadable.filter(|_| ring.newest.is_none()).map_or(Ok(ring), Err)
    }

    pub fn newest(&self) -> Option<&T> {
        self.newest.as_ref()
    }

    pub fn was_deleted(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !file.is_linked())
    }

    pub fn store(&mut self, disk: &dyn Disk, value: T) -> io::Result<()> {
        let record = postcard::to_stdvec(&value).map_err(io::Error::other)?;
        let sequence = self.sequence.saturating_add(1);
        let slot = encode_slot(sequence, &record);
        assert!(slot.len() <= self.shape.slot_size);

        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = disk.open(self.shape.name, true)?;
                disk.sync_names()?;
                self.file.insert(file)
            }
        };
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
