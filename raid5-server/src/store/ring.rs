//! A small record kept durably in a ring of slots.
//!
//! A write never touches the slot of the newest valid record, so a torn one loses only itself.
//! A slot is a checksum (16 bytes) over: a sequence number (8), a length (4), the record.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::{Buf, BufMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_128;

use crate::disk::{Disk, DiskFile};

const HEADER: usize = 28;

#[derive(Clone, Copy)]
pub struct RingShape {
    pub name: &'static str,
    pub slots: u64,
    pub slot_size: usize,
}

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
        assert!(HEADER + record.len() <= self.shape.slot_size);
        let sequence = self.sequence.saturating_add(1);
        let mut slot = vec![0; 16];
        slot.put_u64_le(sequence);
        slot.put_u32_le(record.len() as u32);
        slot.put_slice(&record);
        let checksum = XxHash3_128::oneshot(&slot[16..]);
        slot[..16].copy_from_slice(&checksum.to_le_bytes());

        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = disk.open(self.shape.name, true)?;
                disk.sync_names()?;
                self.file.insert(file)
            }
        };
        file.write_at(&slot, sequence % self.shape.slots * self.shape.slot_size as u64)?;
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
    let offset = slot * shape.slot_size as u64;
    let mut header = [0; HEADER];
    file.read_at(&mut header, offset)?;
    let mut fields = &header[..];
    let (checksum, sequence) = (fields.get_u128_le(), fields.get_u64_le());
    let length = HEADER + fields.get_u32_le() as usize;
    if length > shape.slot_size {
        return Ok(None);
    }
    let mut bytes = vec![0; length];
    file.read_at(&mut bytes, offset)?;
    Ok((XxHash3_128::oneshot(&bytes[16..]) == checksum)
        .then(|| (sequence, bytes.split_off(HEADER))))
}
