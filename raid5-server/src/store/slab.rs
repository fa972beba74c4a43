//! Reads and writes the rows of one slab.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use raid5_core::block::{BLOCK_SIZE, Checksummer, TAG_SIZE, Tag};
use raid5_core::protocol::BlockPart;
use raid5_core::safety::Rule;

use crate::disk::DiskFile;
use crate::format::slab::{Area, DATA, TAGS};

pub struct Slab {
    pub file: Arc<dyn DiskFile>,
    /// Keeps a reader from seeing a block with another write's tag.
    access: RwLock<()>,
    dropped: AtomicBool,
}

impl Slab {
    pub fn new(file: Arc<dyn DiskFile>) -> Slab {
        Slab { file, access: RwLock::new(()), dropped: AtomicBool::new(false) }
    }

    /// Called before the file is deleted at the mount's request.
    pub fn mark_dropped(&self) {
        self.dropped.store(true, SeqCst);
    }

    /// Whether the file was deleted unasked, with whatever was written to it.
    pub fn has_vanished(&self) -> bool {
        !self.file.is_linked() && !self.dropped.load(SeqCst)
    }

    /// Reads rows from `row` on: as many tags and blocks as the buffers hold.
    pub fn read(&self, row: u32, tags: &mut [u8], data: &mut [u8]) {
        let _reading = self.access.read();
        self.read_area(TAGS, row, tags);
        self.read_area(DATA, row, data);
    }

    /// A bad sector costs only the rows on it, which read as zeros.
    fn read_area(&self, area: Area, row: u32, buffer: &mut [u8]) {
        for (offset, piece) in area.pieces(row, buffer.len()) {
            let piece = &mut buffer[piece];
            let Err(error) = self.file.read_at(piece, offset) else { continue };
            log::warn!("cannot read a slab at byte {offset}: {error}");
            for (index, unit) in piece.chunks_mut(area.unit).enumerate() {
                if self.file.read_at(unit, offset + (index * area.unit) as u64).is_err() {
                    unit.fill(0);
                }
            }
        }
    }

    /// Writes rows from `row` on, skipping those that already hold something newer: a slow
    /// repair must not undo a later write.
    pub fn write(
        &self,
        checksummer: &Checksummer,
        row: u32,
        tags: &[u8],
        data: &[u8],
    ) -> io::Result<()> {
        let _writing = self.access.write();
        let mut held = vec![0; tags.len()];
        self.read_area(TAGS, row, &mut held);
        let mut start = 0;
        for (index, (held, new)) in Tag::each_in(&held).zip(Tag::each_in(tags)).enumerate() {
            if held.stamp > new.stamp
                && held.position == new.position
                && self.holds_valid(checksummer, row + index as u32, &held)
                && Rule::RefuseOlderStamp.holds()
            {
                self.write_rows(row, start..index, tags, data)?;
                start = index + 1;
            }
        }
        self.write_rows(row, start..tags.len() / TAG_SIZE, tags, data)
    }

    fn holds_valid(&self, checksummer: &Checksummer, row: u32, tag: &Tag) -> bool {
        let mut data = [0; BLOCK_SIZE];
        self.read_area(DATA, row, &mut data);
        checksummer.is_valid(tag, &data)
    }

    fn write_rows(
        &self,
        row: u32,
        part: std::ops::Range<usize>,
        tags: &[u8],
        data: &[u8],
    ) -> io::Result<()> {
        for (area, bytes) in [(DATA, data), (TAGS, tags)] {
            let bytes = &bytes[part.start * area.unit..part.end * area.unit];
            for (offset, piece) in area.pieces(row + part.start as u32, bytes.len()) {
                self.file.write_at(&bytes[piece], offset)?;
            }
        }
        Ok(())
    }

    pub fn damage(&self, row: u32, part: BlockPart) -> io::Result<()> {
        let _writing = self.access.write();
        let offset = match part {
            BlockPart::Data => DATA.offset(row),
            BlockPart::Checksum => TAGS.offset(row) + TAG_SIZE as u64 - 4,
        };
        let mut bytes = [0; 4];
        self.file.read_at(&mut bytes, offset)?;
        // Adding, unlike flipping, is not undone by doing it again.
        self.file
            .write_at(&u32::from_le_bytes(bytes).wrapping_add(0x5555_5555).to_le_bytes(), offset)?;
        self.file.sync()
    }
}
