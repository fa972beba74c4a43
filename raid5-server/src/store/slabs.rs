//! A server's slabs: which are open, which are not yet durable, and requests for their rows.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;
use raid5_core::block::{BLOCK_SIZE, Checksummer, Stamp, TAG_SIZE, Tag};
use raid5_core::protocol::{BlockPart, Blocks, Put, SlabId, Span, TagSummary};

use super::slab::Slab;
use crate::disk::Disk;
use crate::format::slab::{Area, SlabLayout, id_in};

/// Open files are kept near this number, well under the usual limit of 1,024 a process, which
/// up to 16 stores may share.
const MAX_OPEN: usize = 32;
/// Writing back starts after this much work, so that no flush takes long on a slow disk.
const WRITE_BACK_AFTER: usize = 4 << 20;
/// What a seek costs a spinning disk, in bytes of streaming.
const SEEK_COST: usize = 64 << 10;
const MEASURED_AT_ONCE: usize = 16;

pub struct Slabs {
    disk: Arc<dyn Disk>,
    /// Of the slabs that are made from now on.
    layout: SlabLayout,
    table: Mutex<Table>,
    /// Held through a flush or a write-back. Linux reports a failed write once, to whichever call
    /// asks first, so the failure is kept here for every flush until a client attaches afresh.
    failed: Mutex<bool>,
}

#[derive(Default)]
struct Table {
    open: BTreeMap<SlabId, Arc<Slab>>,
    /// These stay open: a failed write is reported only to descriptors that were open then.
    unsynced: BTreeMap<SlabId, Arc<Slab>>,
    /// Open slabs whose names are known to be durable.
    named: BTreeSet<SlabId>,
    /// The rows that each slab has been long enough for since the last inventory.
    rows: BTreeMap<SlabId, u32>,
    /// The slab whose length was last looked at in turn.
    last_measured: Option<SlabId>,
    work: usize,
}

impl Slabs {
    pub fn new(disk: Arc<dyn Disk>) -> Slabs {
        Slabs { disk, layout: SlabLayout::First, table: Mutex::default(), failed: Mutex::default() }
    }

    pub fn set_layout(&mut self, layout: SlabLayout) {
        self.layout = layout;
    }

    /// What `look` finds under whichever name the slab has.
    fn find<T>(
        id: SlabId,
        look: impl Fn(&str) -> io::Result<T>,
    ) -> io::Result<Option<(T, SlabLayout)>> {
        for layout in SlabLayout::ALL {
            match look(&layout.name(id)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                found => return Ok(Some((found?, layout))),
            }
        }
        Ok(None)
    }

    /// The rows that the slab's file is long enough for, if there is one.
    fn measure(&self, id: SlabId) -> io::Result<Option<u32>> {
        let found = Slabs::find(id, |name| self.disk.length(name))?;
        Ok(found.map(|(length, layout)| layout.rows_in(length)))
    }

    fn open(&self, id: SlabId, create: bool) -> io::Result<Arc<Slab>> {
        let mut table = self.table.lock();
        match table.open.get(&id) {
            Some(slab) if slab.file.is_linked() => return Ok(slab.clone()),
            // The mount will connect again, and then takes stock.
            Some(slab) if slab.has_vanished() => {
                table.open.remove(&id);
                return Err(deleted());
            }
            _ => {}
        }
        if table.open.len() >= MAX_OPEN {
            table.open.retain(|_, slab| Arc::strong_count(slab) > 1);
            table.named.clear();
        }
        let (file, layout) = match Slabs::find(id, |name| self.disk.open(name, false))? {
            Some(found) => found,
            None if create => (self.disk.open(&self.layout.name(id), true)?, self.layout),
            None => return Err(ErrorKind::NotFound.into()),
        };
        let slab = Arc::new(Slab::new(file, layout));
        table.named.remove(&id);
        table.open.insert(id, slab.clone());
        Ok(slab)
    }

    fn existing(&self, id: SlabId) -> io::Result<Option<Arc<Slab>>> {
        match self.open(id, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            slab => slab.map(Some),
        }
    }

    fn mark_unsynced(&self, id: SlabId, slab: Arc<Slab>, work: usize) -> io::Result<()> {
        let mut table = self.table.lock();
        if table.unsynced.insert(id, slab).is_some_and(|earlier| earlier.has_vanished()) {
            return Err(deleted());
        }
        table.work += work;
        if table.unsynced.len() >= MAX_OPEN {
            drop(table);
            return self.flush();
        }
        if table.work < WRITE_BACK_AFTER {
            return Ok(());
        }
        table.work = 0;
        let slabs: Vec<_> = table.unsynced.values().cloned().collect();
        drop(table);
        self.unless_failed(|| slabs.iter().try_for_each(|slab| slab.file.write_back()))
    }

    fn unless_failed(&self, work: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut failed = self.failed.lock();
        if *failed {
            return Err(io::Error::other("an earlier write failed"));
        }
        work().inspect_err(|_| *failed = true)
    }

    /// For a client that attaches: it will send again whatever it has not seen flushed, and take stock.
    pub fn forget_failure(&mut self) {
        *self.failed.get_mut() = false;
        self.table.get_mut().rows.clear();
    }

    pub fn get(&self, spans: &[Span]) -> io::Result<Blocks> {
        let count = Span::blocks(spans);
        let (mut tags, mut data) = (vec![0; count * TAG_SIZE], vec![0; count * BLOCK_SIZE]);
        let placed = Vec::from_iter(placed(spans));
        for group in placed.chunk_by(|a, b| a.0.slab == b.0.slab) {
            let Some(slab) = self.existing(group[0].0.slab)? else { continue };
            slab.prefetch(&[Area::Tags, Area::Data], group.iter().map(|(span, _)| span.rows()));
            for (span, rows) in group {
                let tags = &mut tags[rows.start * TAG_SIZE..rows.end * TAG_SIZE];
                slab.read(
                    span.row,
                    tags,
                    &mut data[rows.start * BLOCK_SIZE..rows.end * BLOCK_SIZE],
                );
            }
        }
        Ok(Blocks { tags: tags.into(), data: data.into() })
    }

    pub fn check(
        &self,
        checksummer: &Checksummer,
        spans: &[Span],
        verify_from: Stamp,
    ) -> io::Result<Vec<Option<TagSummary>>> {
        let mut found = Vec::new();
        for span in spans {
            let count = span.count as usize;
            let Some(slab) = self.existing(span.slab)? else {
                found.resize(found.len() + count, None);
                continue;
            };
            let is_scrub = verify_from == Stamp::ZERO;
            if is_scrub {
                slab.prepare_scrub(span.rows());
            }
            let areas = if is_scrub { &[Area::Tags, Area::Data][..] } else { &[Area::Tags] };
            slab.prefetch(areas, std::iter::once(span.rows()));
            let (mut tags, mut data) = (vec![0; count * TAG_SIZE], Vec::new());
            slab.read(span.row, &mut tags, &mut data);
            if Tag::each_in(&tags).any(|tag| tag.stamp >= verify_from) {
                data.resize(count * BLOCK_SIZE, 0);
                slab.read(span.row, &mut tags, &mut data);
            }
            let mut blocks = data.chunks(BLOCK_SIZE);
            found.extend(Tag::each_in(&tags).map(|tag| {
                let valid = blocks.next().is_none_or(|block| checksummer.is_valid(&tag, block));
                (valid && tag.stamp != Stamp::ZERO)
                    .then_some(TagSummary { position: tag.position, stamp: tag.stamp })
            }));
            // What was seen may be an earlier process's write that is only in the cache. The
            // mount will count on it after the next flush.
            self.mark_unsynced(span.slab, slab, 0)?;
        }
        Ok(found)
    }

    pub fn reserve(&self, span: Span) -> io::Result<()> {
        self.existing(span.slab)
            .map(|slab| slab.iter().for_each(|slab| slab.reserve(span.row, span.count)))
    }

    /// Says whether it has written every block.
    pub fn put(&self, checksummer: &Checksummer, put: &Put) -> io::Result<bool> {
        let mut is_whole = true;
        for (span, rows) in placed(&put.spans) {
            // A write past the end would hide that the file has been cut short.
            self.require_length(span.slab)?;
            let slab = self.open(span.slab, true)?;
            let tags = &put.blocks.tags[rows.start * TAG_SIZE..rows.end * TAG_SIZE];
            let data = &put.blocks.data[rows.start * BLOCK_SIZE..rows.end * BLOCK_SIZE];
            is_whole &= slab.write(checksummer, span.row, tags, data)?;
            let end = span.row + span.count;
            self.table
                .lock()
                .rows
                .entry(span.slab)
                .and_modify(|rows| *rows = end.max(*rows))
                .or_insert(end);
            self.mark_unsynced(span.slab, slab, data.len() + SEEK_COST)?;
        }
        Ok(is_whole)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.unless_failed(|| self.sync_unsynced())
    }

    fn sync_unsynced(&self) -> io::Result<()> {
        let (slabs, all_named) = {
            let mut table = self.table.lock();
            table.work = 0;
            let slabs = std::mem::take(&mut table.unsynced);
            let all_named = slabs.keys().all(|id| table.named.contains(id));
            (slabs, all_named)
        };
        // Every slab is synced even after one fails, so that none keeps an unreported error.
        let mut result = Ok(());
        for slab in slabs.values() {
            let synced = if slab.has_vanished() { Err(deleted()) } else { slab.file.sync() };
            result = result.and(synced);
        }
        result?;
        if !all_named {
            self.disk.sync_names()?;
            self.table.lock().named.extend(slabs.keys());
        }
        Ok(())
    }

    pub fn list(&self) -> io::Result<Vec<SlabId>> {
        let ids = self.disk.names()?.filter_map(|name| name.map(|it| id_in(&it)).transpose());
        Ok(Vec::from_iter(ids.collect::<io::Result<BTreeSet<_>>>()?))
    }

    /// Each slab, with the rows that its file is long enough for.
    pub fn inventory(&self) -> io::Result<Vec<(SlabId, u32)>> {
        let measure = |id| self.measure(id).map(|rows| Some((id, rows?))).transpose();
        let inventory: Vec<_> =
            self.list()?.into_iter().filter_map(measure).collect::<io::Result<_>>()?;
        self.table.lock().rows = inventory.iter().copied().collect();
        Ok(inventory)
    }

    /// Fails if the file has become shorter, until the mount has connected again.
    fn require_length(&self, id: SlabId) -> io::Result<()> {
        let Some(known) = self.table.lock().rows.get(&id).copied() else { return Ok(()) };
        let rows = self.measure(id)?.unwrap_or(0);
        // The mount may have had it deleted meanwhile.
        if rows < known && self.table.lock().rows.contains_key(&id) {
            return Err(io::Error::other("a slab file was deleted or cut short"));
        }
        Ok(())
    }

    /// Looks at the lengths of the next few slabs in turn.
    pub fn measure_some(&self) -> io::Result<()> {
        let mut table = self.table.lock();
        let after = table.last_measured.map_or(Bound::Unbounded, Bound::Excluded);
        let ids = Vec::from_iter(
            table.rows.range((after, Bound::Unbounded)).map(|(id, _)| *id).take(MEASURED_AT_ONCE),
        );
        table.last_measured = ids.get(MEASURED_AT_ONCE - 1).copied();
        drop(table);
        ids.into_iter().try_for_each(|id| self.require_length(id))
    }

    /// Whether a flush has failed since the client attached.
    pub fn has_failed(&self) -> bool {
        *self.failed.lock()
    }

    /// Freeing the space takes a while. That comes with the last reference, and under no lock.
    pub fn remove(&self, id: SlabId) -> io::Result<()> {
        let Some(slab) = self.existing(id)? else { return Ok(()) };
        let mut table = self.table.lock();
        slab.mark_dropped();
        table.open.remove(&id);
        table.unsynced.remove(&id);
        table.named.remove(&id);
        table.rows.remove(&id);
        Slabs::find(id, |name| self.disk.remove(name)).map(drop)
    }

    pub fn damage(&self, slab: SlabId, row: u32, part: BlockPart) -> io::Result<()> {
        self.open(slab, false)?.damage(row, part)
    }
}

fn deleted() -> io::Error {
    io::Error::other("a slab file was deleted")
}

/// Pairs each span with the indices of its rows among those of all the spans.
fn placed(spans: &[Span]) -> impl Iterator<Item = (&Span, std::ops::Range<usize>)> {
    spans.iter().scan(0, |done, span| {
        let start = *done;
        *done += span.count as usize;
        Some((span, start..*done))
    })
}
