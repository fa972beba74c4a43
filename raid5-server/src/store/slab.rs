//! Reads and writes the rows of one slab.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::RwLock;
use raid5_core::block::{BLOCK_SIZE, Checksummer, TAG_SIZE, Tag};
use raid5_core::protocol::BlockPart;
use raid5_core::safety::Rule;

use crate::disk::DiskFile;
use crate::format::slab::{Area, Piece, SlabLayout};

/// A spinning disk passes over a gap this large sooner than it could seek.
const MAX_GAP: u64 = 256 << 10;

pub struct Slab {
    pub file: Arc<dyn DiskFile>,
    layout: SlabLayout,
    /// Keeps a reader from seeing a block with another write's tag.
    access: RwLock<()>,
    dropped: AtomicBool,
    /// The row after the last that a scrub has checked.
    scrubbed_to: AtomicU32,
}

impl Slab {
    pub fn new(file: Arc<dyn DiskFile>, layout: SlabLayout) -> Slab {
        Slab {
            file,
            layout,
            access: RwLock::new(()),
            dropped: AtomicBool::new(false),
            scrubbed_to: AtomicU32::new(u32::MAX),
        }
    }

    /// Called before the file is deleted at the mount's request.
    pub fn mark_dropped(&self) {
        self.dropped.store(true, SeqCst);
    }

    /// Whether the file was deleted unasked, with whatever was written to it.
    pub fn has_vanished(&self) -> bool {
        !self.file.is_linked() && !self.dropped.load(SeqCst)
    }

    /// Comes before these rows are verified. A scrub goes through a slab in order, and each time it
    /// starts over, the cache is dropped, as that would hide what has rotted on the disk.
    pub fn prepare_scrub(&self, rows: Range<u32>) {
        if rows.start < self.scrubbed_to.swap(rows.end, SeqCst) {
            self.file.forget_cache();
        }
    }

    /// The bytes of the file that hold these areas of the rows, in no order.
    fn ranges(&self, areas: &[Area], rows: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        let pieces =
            move |area: &Area| self.layout.pieces(*area, rows.start, rows.len() * area.unit());
        areas.iter().flat_map(pieces).map(|it| it.offset..it.offset + it.bytes.len() as u64)
    }

    /// Asks the disk for all of these at once, in the order in which they lie, and through the gaps that
    /// are small beside what is wanted.
    pub fn prefetch(&self, areas: &[Area], rows: impl Iterator<Item = Range<u32>>) {
        let mut ranges = Vec::from_iter(rows.flat_map(|rows| self.ranges(areas, rows)));
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, run| {
            let is_near =
                next.start <= run.end + (run.end - run.start).clamp(BLOCK_SIZE as u64, MAX_GAP);
            run.end = if is_near { run.end.max(next.end) } else { run.end };
            is_near
        });
        ranges.into_iter().for_each(|range| self.file.prefetch(range));
    }

    /// Reads rows from `row` on: as many tags and blocks as the buffers hold.
    pub fn read(&self, row: u32, tags: &mut [u8], data: &mut [u8]) {
        let _reading = self.access.read();
        self.read_area(Area::Tags, row, tags);
        self.read_area(Area::Data, row, data);
    }

    fn read_area(&self, area: Area, row: u32, buffer: &mut [u8]) {
        for Piece { offset, bytes } in self.layout.pieces(area, row, buffer.len()) {
            self.read_or_zero(&mut buffer[bytes], offset);
        }
    }

    /// A bad sector costs only the page that it is in, which reads as zeros. A disk takes seconds to
    /// give up on one, so each page is tried only once more.
    fn read_or_zero(&self, mut buffer: &mut [u8], mut offset: u64) {
        let Err(error) = self.file.read_at(buffer, offset) else { return };
        log::warn!("cannot read a slab at byte {offset}: {error}");
        while !buffer.is_empty() {
            let length = buffer.len().min(BLOCK_SIZE - offset as usize % BLOCK_SIZE);
            let (page, rest) = buffer.split_at_mut(length);
            if self.file.read_at(page, offset).is_err() {
                page.fill(0);
            }
            (buffer, offset) = (rest, offset + length as u64);
        }
    }

    /// Writes whole pages. For a part of one the kernel would have to read the rest, and so could
    /// never write over a bad sector.
    fn write_pages(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let before = offset as usize % BLOCK_SIZE;
        let (start, end) = (offset - before as u64, before + bytes.len());
        if (before == 0 && end.is_multiple_of(BLOCK_SIZE)) || !Rule::WriteWholePages.holds() {
            return self.file.write_at(bytes, offset);
        }
        let mut pages = vec![0; end.next_multiple_of(BLOCK_SIZE)];
        self.read_or_zero(&mut pages, start);
        pages[before..end].copy_from_slice(bytes);
        self.file.write_at(&pages, start)
    }

    /// Writes rows from `row` on, skipping those that already hold something newer: a slow
    /// repair must not undo a later write. Says whether it has skipped none.
    pub fn write(
        &self,
        checksummer: &Checksummer,
        row: u32,
        tags: &[u8],
        data: &[u8],
    ) -> io::Result<bool> {
        let _writing = self.access.write();
        let mut held = vec![0; tags.len()];
        self.read_area(Area::Tags, row, &mut held);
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
        self.write_rows(row, start..tags.len() / TAG_SIZE, tags, data).map(|()| start == 0)
    }

    pub fn reserve(&self, row: u32, count: u32) {
        // In one piece, so that the tags come to lie beside their blocks.
        let ranges = self.ranges(&[Area::Tags, Area::Data], row..row + count);
        if let Some(all) = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)) {
            self.file.reserve(all.start, all.end - all.start);
        }
    }

    fn holds_valid(&self, checksummer: &Checksummer, row: u32, tag: &Tag) -> bool {
        let mut data = [0; BLOCK_SIZE];
        self.read_area(Area::Data, row, &mut data);
        checksummer.is_valid(tag, &data)
    }

    fn write_rows(&self, row: u32, part: Range<usize>, tags: &[u8], data: &[u8]) -> io::Result<()> {
        for (area, bytes) in [(Area::Data, data), (Area::Tags, tags)] {
            let bytes = &bytes[part.start * area.unit()..part.end * area.unit()];
            for piece in self.layout.pieces(area, row + part.start as u32, bytes.len()) {
                self.write_pages(&bytes[piece.bytes], piece.offset)?;
            }
        }
        Ok(())
    }

    pub fn damage(&self, row: u32, part: BlockPart) -> io::Result<()> {
        let _writing = self.access.write();
        let offset = match part {
            BlockPart::Data => self.layout.offset(Area::Data, row),
            BlockPart::Checksum => self.layout.offset(Area::Tags, row) + TAG_SIZE as u64 - 4,
        };
        let mut bytes = [0; 4];
        self.file.read_at(&mut bytes, offset)?;
        // Adding, unlike flipping, is not undone by doing it again.
        self.file
            .write_at(&u32::from_le_bytes(bytes).wrapping_add(0x5555_5555).to_le_bytes(), offset)?;
        self.file.sync()
    }
}
